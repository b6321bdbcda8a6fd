"""How long `ope.evaluate` takes with its defaults, on 10,000 episodes of 10 steps, 4 factors."""

import argparse
import time

from _problems import Random, Registered

import ope

PROBLEMS = {
    "Inventory": Registered("FactoredInventory-v0"),
    "SysAdmin": Registered("FactoredSysAdmin-v0", {"n_machines": 4}),
    "discrete, only a total reward": Random(0, total_only=True),
    "continuous": Random(0, continuous=True),
    "continuous, only a total reward": Random(0, continuous=True, total_only=True),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="500 episodes")
    n_episodes = 500 if parser.parse_args().quick else 10_000
    for name, problem in PROBLEMS.items():
        log, start = problem.log(n_episodes, 0), time.perf_counter()
        result = ope.evaluate(log, problem.target, gamma=problem.gamma)
        took = time.perf_counter() - start
        print(f"{name:<33}{len(result):3} estimators {took:5.1f} s   target: under 5")


if __name__ == "__main__":
    main()
