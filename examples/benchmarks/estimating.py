"""How fast `ope.evaluate` is, and how its time and memory grow.

Times are the least CPU time of several runs, on a log that has been checked once.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import gymnasium as gym
import numpy as np

import factored_envs  # noqa: F401 (registers the ids)
import ope

SIX = ["IS", "PDIS", "PDWIS", "DecIS", "DecPDIS", "DecPDWIS"]
GAMMA = 0.999
# Each factor's probabilities of its two sub-actions, in each of its two states.
TARGET = np.array([[0.48, 0.52], [0.52, 0.48]])


def chain(n_episodes: int, horizon: int, n_factors: int = 2) -> ope.Episodes:
    lanes = min(n_episodes, 10_000)
    env = gym.make_vec("FactoredChain-v0", lanes, horizon=horizon, n_factors=n_factors)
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


def seconds(run: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        run()
        times.append(time.process_time() - start)
    return min(times)


def cost(logs: ope.Episodes) -> np.ndarray:
    """Seconds, and peak bytes beyond the log's own."""
    six(logs)
    tracemalloc.start()
    six(logs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds(partial(six, logs)), peak])


def show(what: str, ratio: float, target: str) -> None:
    print(f"{what:<62}{ratio:6.2f}   target: {target}", flush=True)


def against_numpy(n_episodes: int, horizon: int) -> None:
    logs = chain(n_episodes, horizon)
    frame = logs.to_frame()

    def array(stem: str) -> np.ndarray:
        columns = frame[[f"{stem}_{name}" for name in logs.factors]].to_numpy()
        return np.ascontiguousarray(columns).reshape(n_episodes, horizon, -1)

    arrays = array("behavior_prob"), TARGET[array("abstraction"), array("action")], array("reward")
    first = seconds(partial(six, logs), repeats=1)
    np.testing.assert_allclose([six(logs)[name].value for name in SIX], plain_numpy(*arrays))
    ours, theirs = seconds(partial(six, logs)), seconds(partial(plain_numpy, *arrays))
    print(f"{n_episodes:,} episodes of {horizon:,} steps: {ours:.3f} s; NumPy {theirs:.3f} s")
    show("Speed with errors and verdicts, over NumPy's values alone", theirs / ours, "1.2 or more")
    show("The log's one check, over the six estimators", first / ours - 1, "5 or less")


def check_of_a_small_log(n_episodes: int, horizon: int) -> None:
    first = min(seconds(partial(six, chain(n_episodes, horizon)), repeats=1) for _ in range(3))
    ratio = first / cost(chain(n_episodes, horizon))[0] - 1
    show(f"The same on {n_episodes:,} episodes of {horizon} steps", ratio, "5 or less")


def growth(n_episodes: int, horizon: int) -> None:
    base = cost(chain(n_episodes, horizon))
    larger = {
        "episodes": (10 * n_episodes, horizon, 2),
        "horizon": (n_episodes, 10 * horizon, 2),
        "factors": (n_episodes, horizon, 20),
    }
    for what, size in larger.items():
        for measure, ratio in zip(("Time", "Memory"), cost(chain(*size)) / base, strict=True):
            show(f"{measure} at ten times the {what}", ratio, "about 10 or less")


def shapes(n_steps: int) -> None:
    even = cost(chain(n_steps // 100, 100)) / n_steps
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
        ratios = cost(logs) / logs.n_steps / even
        for measure, ratio in zip(("Time", "Memory"), ratios, strict=True):
            show(f"{measure} per step, {what}", ratio, "3 or less")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small logs, too small to judge by")
    shrink = 20 if parser.parse_args().quick else 1
    against_numpy(4000 // shrink, 1000)
    check_of_a_small_log(10_000 // shrink, 10)
    check_of_a_small_log(10_000 // shrink, 100)
    growth(4000 // shrink, 100)
    shapes(1_000_000 // shrink)


if __name__ == "__main__":
    main()
