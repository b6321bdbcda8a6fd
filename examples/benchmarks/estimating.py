"""How fast `ope.evaluate` is, and how its time and memory grow.

Times are the least of several runs, on a log that has been checked once.
"""

import argparse
import tracemalloc
from functools import partial

import gymnasium as gym
import numpy as np
from _timing import best_seconds, show

import factored_envs  # noqa: F401 (registers the ids)
import ope

SIX = ["IS", "PDIS", "PDWIS", "DecIS", "DecPDIS", "DecPDWIS"]
GAMMA = 0.999
# Each factor's probabilities of its two sub-actions, in each of its two states.
TARGET = np.array([[0.48, 0.52], [0.52, 0.48]])


def chain(n_episodes: int, horizon: int, n_factors: int = 2) -> ope.Episodes:
    n_envs = min(n_episodes, 10_000)
    env = gym.make_vec("FactoredChain-v0", n_envs, horizon=horizon, n_factors=n_factors)
    return ope.collect(env, ope.UniformPolicy(env.single_action_space), n_episodes, seed=0)


def uneven(lengths: np.ndarray) -> ope.Episodes:
    """One-step episodes of the chain, joined into episodes of these lengths."""
    frame = chain(int(lengths.sum()), 1).to_frame()
    frame = frame[[c for c in frame if not c.startswith(("step", "next", "term", "trunc"))]]
    frame["episode"] = np.repeat(np.arange(len(lengths)), lengths)
    return ope.Episodes.from_frame(frame)


def six(logs: ope.Episodes) -> ope.Result:
    policy = ope.FactoredPolicy([TARGET] * len(logs.factors))
    return ope.evaluate(logs, policy, gamma=GAMMA, estimators=SIX)


def plain_numpy(behavior: np.ndarray, target: np.ndarray, rewards: np.ndarray) -> list[float]:
    """The six values alone, from (episode, step, factor) arrays."""
    discounts = GAMMA ** np.arange(rewards.shape[1])
    weights = np.cumprod(target / behavior, axis=1)
    joint = weights.prod(axis=2, keepdims=True), rewards.sum(axis=2, keepdims=True)
    values = []
    for w, r in (joint, (weights, rewards)):
        r = r * discounts[:, None]
        by_step = (w * r).mean(axis=0)
        values += [
            (w[:, -1] * r.sum(axis=1)).mean(axis=0).sum(),
            by_step.sum(),
            (by_step / w.mean(axis=0)).sum(),
        ]
    return values


def peak_bytes(logs: ope.Episodes) -> int:
    six(logs)
    tracemalloc.start()
    six(logs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def costs(logs: ope.Episodes, base: ope.Episodes) -> dict[str, float]:
    """Of one log, over those of another."""
    ours, theirs = best_seconds([partial(six, logs), partial(six, base)])
    return {"Time": ours / theirs, "Memory": peak_bytes(logs) / peak_bytes(base)}


def against_numpy(n_episodes: int, horizon: int) -> None:
    logs = chain(n_episodes, horizon)
    frame = logs.to_frame()

    def array(stem: str) -> np.ndarray:
        columns = frame[[f"{stem}_{name}" for name in logs.factors]].to_numpy()
        return np.ascontiguousarray(columns).reshape(n_episodes, horizon, -1)

    arrays = array("behavior_prob"), TARGET[array("abstraction"), array("action")], array("reward")
    np.testing.assert_allclose([six(logs)[name].value for name in SIX], plain_numpy(*arrays))
    ours, theirs = best_seconds([partial(six, logs), partial(plain_numpy, *arrays)])
    print(f"{n_episodes:,} episodes of {horizon:,} steps: {ours:.3f} s; NumPy {theirs:.3f} s")
    show("Time with intervals and verdicts, over NumPy's values alone", ours / theirs, "1 or less")


def check(n_episodes: int, horizon: int) -> None:
    logs = chain(n_episodes, horizon)
    # A selection is a new log, which has not been checked.
    first, later = best_seconds([lambda: six(logs[:]), partial(six, logs)], 4)
    what = f"The check of {n_episodes:,} x {horizon:,} steps, over the six estimators"
    show(what, first / later - 1, "5 or less")


def growth(n_episodes: int, horizon: int) -> None:
    base = chain(n_episodes, horizon)
    larger = {
        "episodes": (10 * n_episodes, horizon, 2),
        "horizon": (n_episodes, 10 * horizon, 2),
        "factors": (n_episodes, horizon, 20),
    }
    for what, size in larger.items():
        for measure, ratio in costs(chain(*size), base).items():
            show(f"{measure} at ten times the {what}", ratio, "about 10 or less")


def shapes(n_steps: int) -> None:
    even = chain(n_steps // 100, 100)
    spread = np.exp(np.random.default_rng(0).uniform(0, np.log(1000), n_steps // 145)).astype(int)
    makers = {
        "one-step episodes": partial(chain, n_steps, 1),
        "lengths from 1 to 1,000": partial(uneven, spread),
        "half in one episode, half one-step": partial(
            uneven, np.append(np.ones(n_steps // 2, int), n_steps // 2)
        ),
    }
    for what, make in makers.items():
        logs = make()
        for measure, ratio in costs(logs, even).items():
            show(f"{measure} per step, {what}", ratio * n_steps / logs.n_steps, "3 or less")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small logs, too small to judge by")
    shrink = 20 if parser.parse_args().quick else 1
    for n_episodes, horizon in ((4000, 1000), (100_000, 10)):
        against_numpy(n_episodes // shrink, horizon)
    for n_episodes, horizon in ((10_000, 10), (10_000, 100), (4000, 1000)):
        check(n_episodes // shrink, horizon)
    growth(4000 // shrink, 100)
    shapes(1_000_000 // shrink)


if __name__ == "__main__":
    main()
