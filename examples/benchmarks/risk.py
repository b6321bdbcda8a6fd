"""Do the `ok` intervals of `ope.return_distribution` cover the truth, and are most of them `ok`?

The truth is from running each target. Axes: N episodes, D factors.
"""

import argparse
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import factored_envs  # noqa: F401 (registers the ids)
import ope

SHARES = (0.05, 0.1, 0.25)
TRUTH_SEED = 2**31
# The method was designed on logs of lower seeds.
FIRST_SEED = 100


@dataclass(frozen=True)
class Registered:
    """An environment's published policies. With `greedy`, the target never explores."""

    id: str
    n_episodes: int
    gamma: float = 1.0
    greedy: bool = False
    has_final_states: bool = True

    @property
    def target(self) -> ope.FactoredPolicy:
        parts = gym.make(self.id).unwrapped.target_policy
        if self.greedy:
            parts = [np.eye(len(part[0]))[np.argmax(part, axis=1)] for part in parts]
        return ope.FactoredPolicy(parts)

    def log(self, n_episodes: int, seed: int, on_policy: bool = False) -> ope.Episodes:
        behavior = ope.FactoredPolicy(gym.make(self.id).unwrapped.behavior_policy)
        envs = gym.make_vec(self.id, num_envs=min(n_episodes, 2000))
        log = ope.collect(envs, self.target if on_policy else behavior, n_episodes, seed=seed)
        if self.has_final_states or on_policy:
            return log
        frame = log.to_frame()
        frame = frame.drop(columns=[name for name in frame if name.startswith("next_")])
        return ope.Episodes.from_frame(frame, action_space=log.action_space)


@dataclass(frozen=True)
class Market:
    """Three assets with continuous trends. Each step, each is held (1) or not (0).

    A skewed shock hits the rewards of all that are held, and moves their next trends too. The
    behavior holds each with probability one half, and the target follows its trend by `boldness`.
    """

    boldness: float
    n_episodes: int = 1000
    gamma: float = 0.95
    horizon: int = 8
    allows_model: bool = True

    @property
    def target(self) -> "Market":
        return self

    def distribution(self, batch: ope.Batch) -> list[np.ndarray]:
        chances = expit(self.boldness * np.array(batch.abstractions))  # (D, N)
        return list(np.stack([1 - chances, chances], axis=-1))

    def log(self, n_episodes: int, seed: int, on_policy: bool = False) -> ope.Episodes:
        rng, shape = np.random.default_rng(seed), (n_episodes, 3)
        trends, frames = rng.normal(size=shape), []
        for step in range(self.horizon):
            chances = expit(self.boldness * trends * on_policy)
            held = rng.random(shape) < chances
            shock = 1 - rng.exponential(size=(n_episodes, 1))
            columns = {
                "abstraction": trends,
                "action": held.astype(int),
                "behavior_prob": np.where(held, chances, 1 - chances),
                "reward": held * (0.5 * trends + shock) + 0.3 * rng.normal(size=shape),
            }
            table = {"episode": np.arange(n_episodes), "step": step}
            for role, values in columns.items():
                table |= {f"{role}_asset{d}": x for d, x in enumerate(values.T)}
            frames.append(pd.DataFrame(table))
            trends = 0.7 * trends + 0.2 * shock + 0.6 * rng.normal(size=shape)
        space = gym.spaces.MultiDiscrete([2] * 3)
        log = ope.Episodes.from_frame(pd.concat(frames, ignore_index=True), action_space=space)
        if self.allows_model or on_policy:
            return log
        return replace(log, obs=np.zeros((log.n_steps, 300), np.uint8))  # too wide for a model


SYSADMIN = Registered("FactoredSysAdmin-v0", 1000)
INVENTORY = Registered("FactoredInventory-v0", 1000, gamma=0.9)
TASKS = {
    "SysAdmin": SYSADMIN,
    "SysAdmin, greedy": replace(SYSADMIN, greedy=True),
    "Inventory": INVENTORY,
    "Inventory, greedy, no final states": replace(INVENTORY, greedy=True, has_final_states=False),
    "Sepsis": Registered("FactoredSepsis-v0", 5000),
    "Market": Market(3.0),
    "Market, weights only": Market(0.6, n_episodes=3000, allows_model=False),
}
# It takes networks, and so far longer.
IRRIGATION = {"Irrigation": Registered("FactoredIrrigation-v0", 500, gamma=0.99)}


class Question(NamedTuple):
    method: str  # of `ReturnDistribution`
    argument: float
    truth: float


def questions(task: Any, n_rollouts: int) -> Iterator[Question]:
    """The chances are those of a return below each quantile, which is often an atom."""
    batches = []
    for i in range(0, n_rollouts, 20_000):
        log = task.log(min(n_rollouts, 20_000), TRUTH_SEED + i, on_policy=True)
        batches.append(np.add.reduceat(log.rewards * task.gamma**log.row_steps, log.starts))
    returns = np.sort(np.concatenate(batches)).round(9)
    thresholds = set()
    for share in SHARES:
        worst = returns[: round(share * len(returns))]
        yield Question("quantile", share, worst[-1])
        yield Question("cvar", share, worst.mean())
        # Nothing is below the least return, so the next stands in.
        thresholds.add(max(worst[-1], returns[returns > returns[0]][0]))
    for x in sorted(thresholds):
        yield Question("probability_below", x, np.mean(returns < x))


def run(name: str, task: Any, asked: list[Question], seed: int) -> list[dict[str, Any]]:
    log, target = task.log(task.n_episodes, seed), task.target
    started = time.process_time()
    distribution = ope.return_distribution(log, target, gamma=task.gamma)
    seconds = time.process_time() - started
    rows = []
    for method, argument, truth in asked:
        e = getattr(distribution, method)(argument)
        rows.append({
            "task": name, "seed": seed, "measure": method, "at": argument, "truth": truth,
            "value": e.value, "low": e.interval[0], "high": e.interval[1],
            "covers": e.interval[0] - 1e-9 <= truth <= e.interval[1] + 1e-9,
            "ok": e.verdict == "ok", "by model": distribution.method == "Model",
            "weights' ESS": distribution.result["WIS"].ess, "seconds": seconds,
            "reasons": " ".join(e.reasons),
        })  # fmt: skip
    return rows


def summarize(rows: pd.DataFrame) -> None:
    by_task = rows.groupby("task", sort=False)
    table = by_task[["weights' ESS", "seconds"]].median().join(by_task[["by model", "ok"]].mean())
    print(table.to_string(float_format="{:.2f}".format))
    ok = rows[rows["ok"]]
    if len(ok):
        print(f"\nCoverage of the {len(ok)} ok intervals among {len(rows)}, at 95%:")
        coverage = ok.pivot_table("covers", "task", "measure", margins=True, sort=False)
        print(coverage.to_string(float_format="{:.1%}".format, na_rep="-"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small log, too few to judge by")
    parser.add_argument("--tasks", nargs="+", choices=[*TASKS, *IRRIGATION], default=list(TASKS))
    parser.add_argument("--logs", type=int, default=20, help="for each task")
    parser.add_argument("--rollouts", type=int, default=200_000, help="for each truth")
    parser.add_argument("--seed", type=int, default=FIRST_SEED, help="of the first log")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", type=Path, default=Path("results/risk.csv"), metavar="FILE")
    args = parser.parse_args()
    tasks = {name: (TASKS | IRRIGATION)[name] for name in args.tasks}
    if args.quick:
        tasks = {"SysAdmin": replace(SYSADMIN, n_episodes=200)}
        args.logs, args.rollouts, args.jobs = 1, 2000, 1

    jobs = []
    for name, task in tasks.items():
        asked = list(questions(task, args.rollouts))
        jobs += [delayed(run)(name, task, asked, args.seed + i) for i in range(args.logs)]
    rows = pd.DataFrame([row for found in Parallel(args.jobs)(jobs) for row in found])
    args.out.parent.mkdir(parents=True, exist_ok=True)
    rows.to_csv(args.out, index=False)
    summarize(rows)


if __name__ == "__main__":
    main()
