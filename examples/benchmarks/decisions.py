"""How often picks among 20 policies are right, and how often gains' intervals cover the truth."""

import argparse

import gymnasium as gym
import numpy as np
import pandas as pd

import factored_envs  # noqa: F401 (registers the ids)
import ope

N_POLICIES, N_ARMS, N_EPISODES = 20, 21, 2000
GAMMA = 0.9


def arms_log(bonus: float, seed: int) -> ope.Episodes:
    """A bandit under uniform logging, whose rewards are skewed. Arm 0 alone pays the bonus."""
    rng = np.random.default_rng(seed)
    arms = rng.integers(N_ARMS, size=N_EPISODES)
    rewards = rng.gamma(4, 0.5, N_EPISODES) + bonus * (arms == 0)
    frame = pd.DataFrame({"action": arms, "reward": rewards, "behavior_prob": 1 / N_ARMS})
    return ope.Episodes.from_frame(frame)


def compared(bonus: float, seed: int, estimators: list[str] | None) -> ope.Comparison:
    """Each policy leans on an arm of its own, so their errors are nearly independent."""
    leaning = 0.5 * np.eye(N_ARMS) + 0.5 / N_ARMS
    policies = [ope.FactoredPolicy([probs]) for probs in leaning[:N_POLICIES]]
    return ope.compare(arms_log(bonus, seed), policies, estimators=estimators)


def false_winners(seeds: range, estimators: list[str] | None) -> None:
    named = pairwise = 0
    for seed in seeds:
        found = compared(0, seed, estimators)
        named += bool(found.better_than_logged) or len(found.contenders) == 1
        pairwise += any(d.second == "logged" and d.interval[0] > 0 for d in found.differences)
    print(
        f"Equal policies, {estimators or 'defaults'}: a winner in {named} of {len(seeds)} logs; "
        f"by pairwise intervals, in {pairwise}"
    )


def true_winners(seeds: range, estimators: list[str] | None) -> None:
    # The standard error of an arm's mean less the log's, where a reward's variance is 1.
    stderr = np.sqrt((N_ARMS - 1) / N_EPISODES)
    bonus = 5 * stderr * N_ARMS / (N_ARMS - 1)
    named = kept = 0
    for seed in seeds:
        named += "0" in compared(bonus, seed, estimators).better_than_logged
        kept += "0" in compared(bonus / 50, seed, estimators).contenders
    print(
        f"One better policy, {estimators or 'defaults'}: by 5 standard errors, it is named in "
        f"{named} of {len(seeds)} logs; by 0.1, it is a contender in {kept}"
    )


def factor_gains(n_logs: int, name: str, **size: int) -> None:
    """The structure is not declared, so each mixed policy's checks must find it."""
    envs = gym.make_vec(f"Factored{name}-v0", 1000, **size)
    behavior, target = list(envs.behavior_policy), list(envs.target_policy)
    logged = ope.true_value(envs, ope.FactoredPolicy(behavior), gamma=GAMMA)
    mixed = ope.FactoredPolicy([target[0], *behavior[1:]])
    truth = ope.true_value(envs, mixed, gamma=GAMMA) - logged
    tables = []
    for seed in range(n_logs):
        frame = ope.collect(envs, ope.FactoredPolicy(behavior), 1000, seed=seed).to_frame()
        frame.attrs = {}
        log = ope.Episodes.from_frame(frame)
        result = ope.evaluate(log, ope.FactoredPolicy(target), gamma=GAMMA, factor_gains=[0])
        tables.append(result.factor_gains)
    ok = pd.concat(tables).query("verdict == 'ok'")
    n_covered = ((ok["low"] <= truth) & (truth <= ok["high"])).sum()
    print(
        f"{name}: a gain of {truth:.2f}; {len(ok)} of {n_logs} ok, {n_covered} of which cover it; "
        f"median width {(ok['high'] - ok['low']).median():.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few logs")
    n_picks, n_gains = (2, 1) if parser.parse_args().quick else (300, 60)
    false_winners(range(n_picks), ["PDWIS"])
    false_winners(range(n_picks), None)
    true_winners(range(n_picks), ["PDWIS"])
    true_winners(range(n_picks // 10 + 1), None)
    factor_gains(n_gains, "Inventory", n_products=3)
    factor_gains(n_gains, "SysAdmin", n_machines=4)


if __name__ == "__main__":
    main()
