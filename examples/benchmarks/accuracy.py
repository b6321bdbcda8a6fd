"""How close does the recommended estimate come to running the policy?

Each figure is a mean squared error, over that of on-policy sampling with as many episodes. No
structure is declared, and `ope.evaluate` runs with its defaults.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _problems import WEAK, Random, Registered, coins
from joblib import Parallel, delayed
from stable_baselines3 import PPO

import ope

SHOWN = ["recommended", "PDWIS", "DecPDWIS"]
# A ratio counts as at least this, so that one easy problem cannot pay for the hard ones.
FLOOR = 0.25


def problems(quick: bool) -> dict[str, tuple[Any, int]]:
    """Each problem by name, with its number of episodes."""
    sepsis = Registered("FactoredSepsis-v0", gamma=1)
    uniform = ope.UniformPolicy(sepsis.env.action_space)
    stationary = ope.FactoredPolicy(sepsis.env.noisy_policy(0))
    inventory, sysadmin = Registered("FactoredInventory-v0"), Registered("FactoredSysAdmin-v0")
    chain = Registered("FactoredChain-v0", {"horizon": 1000}, 0.9999, coins(0.5), coins(0.6))

    def trained(problem: Registered) -> Registered:
        model = PPO("MlpPolicy", problem.env, seed=0, device="cpu")
        return replace(problem, policy=ope.SB3Policy(model.learn(2048 if quick else 20_000)))

    return {
        "Random, 4 factors": (Random(101), 1000),
        "Random, 8 factors, 20 steps": (Random(102, 8, 20, gamma=1), 1000),
        "Random, with a remainder": (Random(103, flaw="remainder"), 1000),
        "Random, coupled transitions": (Random(104, flaw="transition"), 1000),
        "Random, weakly coupled rewards": (Random(105, flaw="reward", strength=WEAK), 1000),
        "Random, one factor ends episodes": (Random(106, flaw="termination"), 1000),
        "Continuous states": (Random(107, continuous=True), 1000),
        "Only a total reward, 6 factors": (Random(108, 6, total_only=True), 1000),
        "Part of the state not logged": (Random(109, distance=0.2, flaw="hidden"), 1000),
        "Inventory": (inventory, 1000),
        "Inventory, trained PPO": (trained(inventory), 1000),
        "SysAdmin": (sysadmin, 1000),
        "SysAdmin, trained PPO": (trained(sysadmin), 1000),
        "Sepsis, uniform logging": (
            replace(sepsis, behavior=uniform, policy=stationary),
            10_000,
        ),
        "MDP-2, 1,000 steps": (chain, 1000),
    }


def run(problem: Any, n_episodes: int, n_logs: int) -> dict[str, Any]:
    truth, errors, chosen = problem.truth(200 * n_episodes), [], []
    for seed in range(n_logs):
        result = ope.evaluate(problem.log(n_episodes, seed), problem.target, gamma=problem.gamma)
        found = result.estimates | {"recommended": result.recommended}
        errors.append([found[k].value - truth.value if k in found else np.nan for k in SHOWN])
        chosen.append(result.recommended)
    ratios = np.mean(np.square(errors), axis=0) / (truth.variance / n_episodes)
    return dict(zip(SHOWN, ratios, strict=True)) | {
        "ok": np.mean([estimate.verdict == "ok" for estimate in chosen]),
        "mostly": pd.Series([estimate.name for estimate in chosen]).mode()[0],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny logs, too small to judge by")
    parser.add_argument("--logs", type=int, default=20, help="for each problem")
    parser.add_argument("--out", type=Path, default=Path("results/accuracy.csv"), metavar="FILE")
    args = parser.parse_args()
    named = problems(args.quick)
    sizes = [(p, n // 20, 1) if args.quick else (p, n, args.logs) for p, n in named.values()]
    table = pd.DataFrame(Parallel(-1)(delayed(run)(*size) for size in sizes), index=list(named))
    args.out.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(args.out)
    print(table.to_string(float_format="{:,.2f}".format, na_rep="-"))
    means = np.exp(np.log(table[SHOWN].clip(lower=FLOOR)).mean())
    print(f"\nGeometric means, each ratio counted as at least {FLOOR}: {means.round(2).to_dict()}")
    worst = table.loc[table["ok"] > 0.5, "recommended"].max()
    print(f"The worst problem among those that are usually ok: {worst:.2f}")


if __name__ == "__main__":
    main()
