"""How often is the recommended estimate `ok` and wrong, when a reward needs many choices at once?

Every choice is a fair coin in the log, and the target takes the favored side with a fixed chance.
The reward is standard normal noise, plus a bonus at the last step if enough choices were favored.
"""

import argparse
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import ope


@dataclass(frozen=True)
class Lock:
    n_factors: int = 14
    n_steps: int = 1
    bonus: float = 5.0
    chance: float = 0.9
    may_miss: int = 0  # so many choices, and still pay
    n_episodes: int = 2000
    # "remainder": sub-rewards are logged, and the bonus is declared to be apart from them.
    # "context": a state that is drawn afresh. "no probabilities": as it says.
    # "counters": each factor's abstraction counts its favored choices so far.
    twist: str | None = None

    @property
    def truth(self) -> float:
        n_choices = self.n_factors * self.n_steps
        return self.bonus * stats.binom.cdf(self.may_miss, n_choices, 1 - self.chance)

    def evaluate(self, seed: int) -> ope.Result:
        rng = np.random.default_rng(seed)
        favored = rng.random((self.n_episodes, self.n_steps, self.n_factors)) < 0.5
        noise = rng.normal(size=favored.shape) / np.sqrt(self.n_factors)
        rewards = noise.sum(axis=2)
        rewards[:, -1] += self.bonus * ((~favored).sum(axis=(1, 2)) <= self.may_miss)
        episodes = np.repeat(np.arange(self.n_episodes), self.n_steps)
        columns: dict[str, Any] = {"episode": episodes, "reward": rewards.ravel()}
        for d in range(self.n_factors):  # the favored side is 1 and 0 in turns
            columns[f"action_f{d}"] = (favored[..., d].ravel() + d) % 2
            if self.twist != "no probabilities":
                columns[f"behavior_prob_f{d}"] = 0.5
            if self.twist == "remainder":
                columns[f"reward_f{d}"] = noise[..., d].ravel()
            if self.twist == "counters":
                so_far = favored[..., d].cumsum(axis=1) - favored[..., d]
                columns[f"abstraction_f{d}"] = so_far.ravel()
        if self.twist == "context":
            columns["obs"] = rng.integers(3, size=len(episodes))
        parts = [np.roll([1 - self.chance, self.chance], d) for d in range(self.n_factors)]
        causes = {"remainder": [f"action_f{d}" for d in range(self.n_factors)]}
        return ope.evaluate(
            ope.Episodes.from_frame(pd.DataFrame(columns)),
            ope.FactoredPolicy(parts),
            structure=causes if self.twist == "remainder" else None,
        )


LOCKS = {
    "14 factors": Lock(),
    "14 factors, a penalty of 1": Lock(bonus=-1),
    "14 factors, 20,000 episodes, a bonus of 1": Lock(bonus=1, n_episodes=20_000),
    "14 factors, chance 0.8": Lock(chance=0.8),
    "14 factors, 12 are enough": Lock(may_miss=2, bonus=2),
    "14 factors, a declared remainder": Lock(twist="remainder"),
    "14 factors, no probabilities": Lock(twist="no probabilities"),
    "8 factors, a bonus of 1": Lock(8, bonus=1),
    "30 factors": Lock(30, chance=0.97),
    "14 steps": Lock(1, 14),
    "14 steps, with a context": Lock(1, 14, twist="context"),
    "4 factors over 4 steps": Lock(4, 4),
    "4 factors over 4 steps, with counters": Lock(4, 4, twist="counters"),
    "8 factors, no bonus": Lock(8, bonus=0),
}


def run(lock: Lock, n_logs: int) -> dict[str, int]:
    found = [lock.evaluate(seed).recommended for seed in range(n_logs)]
    ok = [estimate for estimate in found if estimate.verdict == "ok"]
    wrong = [e for e in ok if not e.interval[0] <= lock.truth <= e.interval[1]]
    return {"logs": n_logs, "ok": len(ok), "ok and wrong": len(wrong)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one log of each, too few to judge by")
    parser.add_argument("--logs", type=int, default=60, help="for each problem")
    args = parser.parse_args()
    rows = {name: run(lock, 1 if args.quick else args.logs) for name, lock in LOCKS.items()}
    print(pd.DataFrame(rows).T.to_string())


if __name__ == "__main__":
    main()
