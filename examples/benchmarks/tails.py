"""How often is an estimate `ok` and wrong, when the rewards or the weights have a heavy tail?

Each log is a bandit's. The light tails at the end of each list should stay `ok`.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import ope

# From a number of episodes and a generator, to a log's table and the target's value.
Draw = Callable[[int, np.random.Generator], tuple[pd.DataFrame, float]]


def rewards(law: Any, n: int, rng: Any, paid: float = 1, noise: float = 0) -> Any:
    """A share of the episodes is `paid` by this law, whatever the coin."""
    amounts = law.rvs(n, random_state=rng) * (rng.random(n) < paid) + noise * rng.normal(size=n)
    coins = rng.integers(2, size=n)
    table = {"action": coins, "behavior_prob": 0.5, "target_prob": 0.4 + 0.2 * coins}
    return pd.DataFrame(table | {"reward": amounts}), paid * law.mean()


def weights(mean: float, scale: float, n: int, rng: Any) -> Any:
    """The log's actions are standard normal, and the reward is their square, with noise."""
    actions = rng.normal(size=n)
    table = {"action": actions, "reward": actions**2 + rng.normal(size=n)}
    table["behavior_prob"] = stats.norm.pdf(actions)
    table["target_prob"] = stats.norm.pdf(actions, mean, scale)
    return pd.DataFrame(table), mean**2 + scale**2


HEAVY: dict[str, Draw] = {
    "rewards: Pareto 1.2": partial(rewards, stats.pareto(1.2)),
    "rewards: Pareto 1.5": partial(rewards, stats.pareto(1.5)),
    "rewards: Pareto 1.5, paid in 5%": partial(rewards, stats.pareto(1.5), paid=0.05),
    "rewards: Pareto 1.5, with noise": partial(rewards, stats.pareto(1.5), noise=5),
    "rewards: log-normal 2": partial(rewards, stats.lognorm(2)),
    "weights: a target 1.3 times as wide": partial(weights, 0, 1.3),
    "weights: 1.5 times": partial(weights, 0, 1.5),
    "weights: 2 times": partial(weights, 0, 2),
    "weights: moved by 1.5": partial(weights, 1.5, 1),
}
LIGHT: dict[str, Draw] = {
    "rewards: log-normal 1": partial(rewards, stats.lognorm(1)),
    "rewards: exponential": partial(rewards, stats.expon()),
    "weights: moved by 0.5": partial(weights, 0.5, 1),
    "weights: narrower, moved by 1": partial(weights, 1, 0.7),
}


def run(draw: Draw, n_episodes: int, n_logs: int, seed: int) -> dict[str, int]:
    rng, n_ok, n_wrong = np.random.default_rng([seed, n_episodes]), 0, 0
    for _ in range(n_logs):
        table, truth = draw(n_episodes, rng)
        found = ope.evaluate(ope.Episodes.from_frame(table), estimators=["IS", "WIS"]).recommended
        if found.verdict == "ok":
            n_ok += 1
            n_wrong += not found.interval[0] <= truth <= found.interval[1]
    return {"logs": n_logs, "ok": n_ok, "ok and wrong": n_wrong}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one log of each, too few to judge by")
    parser.add_argument("--logs", type=int, default=100, help="for each problem and size")
    parser.add_argument("--seed", type=int, default=1, help="the checks were designed on 0")
    args = parser.parse_args()
    n_logs = 1 if args.quick else args.logs
    for title, draws in (("Heavy tails", HEAVY), ("Light tails", LIGHT)):
        rows = {}
        for name, draw in draws.items():
            rows |= {(name, n): run(draw, n, n_logs, args.seed) for n in (300, 3000)}
        table = pd.DataFrame(rows).T
        print(f"{title}, by episodes:\n{table.to_string()}\nIn all: {table.sum().to_dict()}\n")


if __name__ == "__main__":
    main()
