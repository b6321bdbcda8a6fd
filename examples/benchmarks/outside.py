"""How close does the recommended estimate come to running the policy, on other people's problems?

Each ratio is a mean squared error, over that of on-policy sampling with as many episodes.
`ope.evaluate` runs with its defaults. The problems need:

    pip install --no-deps icu-sepsis && pip install popgym mpe2 minigrid
"""

import argparse
import time
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _outside import DEVELOPMENT, HELD_OUT, PROBLEMS
from _outside_problem import Problem
from joblib import Parallel, delayed

import ope

HALVES = {"dev": DEVELOPMENT, "held-out": HELD_OUT}
# A ratio counts as at least this, so that one easy problem cannot pay for the hard ones.
FLOOR = 0.25
# These are also run without the behavior's probabilities.
FITTED = ("icu-flat", "icu-5x5")
QUICK_EPISODES = 50


def run(name: str, problem: Problem, seed: int, fitted: bool) -> pd.DataFrame:
    """One log's estimates, a row each."""
    log = problem.log_without_probabilities(seed) if fitted else problem.log(seed)
    target, truth = problem.target, problem.truth.value
    start = time.process_time()
    result = ope.evaluate(log, target, gamma=problem.gamma, fit_behavior=fitted)
    seconds = time.process_time() - start
    rows = [
        {
            "estimator": estimate.name,
            "recommended": estimate.name == result.recommended.name,
            "value": estimate.value,
            "ratio": problem.ratio(estimate.value),
            "verdict": estimate.verdict,
            "covers": estimate.interval[0] <= truth <= estimate.interval[1],
        }
        for estimate in (result.estimates | {result.recommended.name: result.recommended}).values()
    ]
    return pd.DataFrame(rows).assign(problem=name, seed=seed, fitted=fitted, seconds=seconds)


def summarize(runs: pd.DataFrame) -> dict[str, Any]:
    """One problem's figures. Only an estimator that answered on every log can be the best."""
    chosen = runs[runs["recommended"]]
    ok = chosen[chosen["verdict"] == "ok"]
    ratios = runs.pivot(index="seed", columns="estimator", values="ratio").mean(skipna=False)
    return {
        "recommended": chosen["ratio"].mean(skipna=False),
        "mostly": chosen["estimator"].mode()[0],
        "best": ratios.idxmin(),
        "its ratio": ratios.min(),
        "ok": len(ok) / len(chosen),
        "ok covers": ok["covers"].mean(),
        "seconds": chosen["seconds"].mean(),
    }


def by_problem(runs: pd.DataFrame) -> pd.DataFrame:
    rows = {name: summarize(own) for name, own in runs.groupby("problem", sort=False)}
    return pd.DataFrame.from_dict(rows, orient="index")


def report(title: str, runs: pd.DataFrame, with_table: bool = True) -> None:
    table = by_problem(runs)
    print(f"\n{title}")
    if with_table:
        print(table.to_string(float_format="{:,.2f}".format, na_rep="-"))
    floored = table[["recommended", "its ratio"]].clip(lower=FLOOR)
    recommended, best = np.exp(np.log(floored).mean(skipna=False))
    print(
        f"Geometric mean, each ratio counted as at least {FLOOR}: recommended {recommended:.2f}, "
        f"best in hindsight {best:.2f}, so {recommended / best:.2f} times that."
    )
    chosen = runs[runs["recommended"]]
    ok = chosen[chosen["verdict"] == "ok"]
    print(f"{len(ok)} of {len(chosen)} runs are ok, and {ok['covers'].sum()} of those cover.")


def compare_forms(known: pd.DataFrame, fitted: pd.DataFrame) -> None:
    """The same episodes with factored and flat actions, and with true and fitted probabilities."""
    ratios = by_problem(known)["recommended"]
    if {"icu-flat", "icu-5x5"} <= set(ratios.index):
        print(f"\nICU-Sepsis as 5 x 5: {ratios['icu-5x5']:.2f}; flat: {ratios['icu-flat']:.2f}.")
    if fitted.empty:
        return
    table = by_problem(fitted)
    table["with true probabilities"] = ratios
    table["RMSE over that"] = np.sqrt(table["recommended"] / ratios)
    print("\nWith fitted behavior")
    print(table.to_string(float_format="{:,.2f}".format, na_rep="-"))


def chosen_problems(args: argparse.Namespace) -> dict[str, Problem]:
    if args.only:
        problems = {name: PROBLEMS[name] for name in args.only}
    else:
        problems = PROBLEMS if args.half == "both" else HALVES[args.half]
    if not args.quick:
        return problems
    return {
        name: replace(problem, n_episodes=QUICK_EPISODES)
        for name, problem in problems.items()
        if problem.package == "gymnasium" and problem.solve
    }


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    add = parser.add_argument
    add("--half", choices=[*HALVES, "both"], default="dev")
    add("--only", action="append", choices=PROBLEMS, metavar="NAME", help=", ".join(PROBLEMS))
    add("--logs", type=int, default=5, help="for each problem")
    add("--first-seed", type=int, default=0)
    add("--fitted", choices=["icu", "all", "none"], default="icu", help="rerun with fit_behavior")
    add("--jobs", type=int, default=1, help="processes")
    add("--quick", action="store_true", help="one tiny log of each text game that has tables")
    add("--out", type=Path, default=Path("results/outside.csv"), metavar="FILE")
    args = parser.parse_args()
    problems = chosen_problems(args)
    if not problems or args.logs < 1:
        parser.error("Nothing is left to run. --quick takes only text games, such as taxi.")
    missing = {problem.package for problem in problems.values() if not find_spec(problem.package)}
    if missing:
        parser.error(f"{', '.join(sorted(missing))} must be installed: see --help.")

    seeds = range(args.first_seed, args.first_seed + (1 if args.quick else args.logs))
    refitted = {"icu": FITTED, "all": PROBLEMS, "none": ()}[args.fitted]
    jobs = []
    for name, problem in problems.items():
        # Finding the truth here keeps the processes from each finding it.
        print(f"{name} is worth {problem.truth.value:.4g}", flush=True)
        jobs += [delayed(run)(name, problem, seed, False) for seed in seeds]
        if name in refitted:
            jobs += [delayed(run)(name, problem, seed, True) for seed in seeds]
    runs = pd.concat(Parallel(args.jobs)(jobs), ignore_index=True)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    runs.to_csv(args.out, index=False)

    known = runs[~runs["fitted"]]
    halves = {half: known[known["problem"].isin(list(names))] for half, names in HALVES.items()}
    for half, own in halves.items():
        if not own.empty:
            report(f"The {half} half", own)
    if not any(own.empty for own in halves.values()):
        report("Both halves", known, with_table=False)
    compare_forms(known, runs[runs["fitted"]])


if __name__ == "__main__":
    main()
