"""Do the intervals of `ok` estimates cover the truth, and are enough estimates `ok`?

The checks were designed on the problems of seeds 0 and 1. The default seed gives other ones.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _problems import FAR, FLAWS, NEAR, STRONG, WEAK, Random, Registered, coins
from joblib import Parallel, delayed

import ope

SCOPES = {
    "standard": ["IS", "WIS", "PDIS", "PDWIS"],
    "Dec": ["DecIS", "DecWIS", "DecPDIS", "DecPDWIS"],
    "Graph": ["GraphPDIS", "GraphPDWIS"],
    "PI": ["PI"],
    "Model": ["Model"],
    "DM, MIS": ["DM", "MIS", "DecDM", "DecMIS"],
    "DR, WDR": ["DR", "WDR", "DecDR", "DecWDR"],
    "recommended": ["recommended"],
}
SUITE = [
    Registered("FactoredBandit-v0", {"beta": beta}, behavior=coins(0.5), policy=coins(0.8))
    for beta in (0, 0.2)
] + [
    Registered("FactoredChain-v0", behavior=coins(0.5), policy=coins(0.6)),
    Registered("FactoredChain-v0", {"horizon": 100}, behavior=coins(0.5), policy=coins(0.8)),
    Registered("FactoredInventory-v0"),
    Registered("FactoredInventory-v0", {"delivery_fee": 0.5, "horizon": 3}),
    Registered("FactoredSysAdmin-v0"),
    Registered("FactoredSysAdmin-v0", {"coupling": 0.05, "n_machines": 3}),
    Registered("FactoredSepsis-v0", gamma=1),
]
EASY_ESS = 200
# Steps times factors in one log, which keeps the whole run to minutes.
MAX_CELLS = 200_000


def cases(n_rounds: int, seed: int) -> Iterator[tuple[str, Any, int]]:
    """The condition that is broken, a problem, and a number of episodes."""
    rng = np.random.default_rng(seed)
    for round_ in range(n_rounds):
        yield "suite", SUITE[round_ % len(SUITE)], int(rng.choice([100, 1000, 3000]))
        broken = [(flaw, strength) for flaw in FLAWS for strength in (WEAK, STRONG)]
        for flaw, strength in [(None, 0)] * 6 + broken:
            sizes = np.inf, np.inf, np.inf
            while np.prod(sizes) > MAX_CELLS or (sizes[1] == 1 and flaw in FLAWS[2:4] + FLAWS[6:]):
                choices = [2, 2, 3, 4, 8, 16], [1, 3, 5, 10, 30, 100], [100, 300, 1000, 3000, 10000]
                sizes = tuple(int(rng.choice(options)) for options in choices)
            problem = Random(
                int(rng.integers(2**31)),
                n_factors=sizes[0],
                horizon=sizes[1],
                gamma=rng.choice([0.9, 1]),
                distance=rng.choice([NEAR, NEAR, 0.3, FAR]),
                flaw=flaw,
                strength=strength,
                continuous=rng.random() < 0.2,
                total_only=rng.random() < 0.2,
            )
            yield flaw or "none", problem, sizes[2]


def run(case: int, flaw: str, problem: Any, n_episodes: int, n_logs: int) -> list[dict[str, Any]]:
    """A row for each estimate on each log. Every other log comes with its structure declared."""
    truth, rows = problem.truth(40 * n_episodes).value, []
    for i in range(n_logs):
        log, structure = (
            problem.log(n_episodes, case * n_logs + i),
            problem.structure if i % 2 else None,
        )
        result = ope.evaluate(log, problem.target, gamma=problem.gamma, structure=structure)
        for name, e in (result.estimates | {"recommended": result.recommended}).items():
            rows.append({
                "case": case, "flaw": flaw, "strong": getattr(problem, "strength", 0) == STRONG,
                "problem": repr(problem), "episodes": n_episodes, "declared": bool(i % 2),
                "estimator": name, "source": e.name, "error": e.value - truth, "stderr": e.stderr,
                "covers": e.interval[0] - 1e-9 <= truth <= e.interval[1] + 1e-9,
                "half_width": (e.interval[1] - e.interval[0]) / 2,
                "ess": e.ess, "ok": e.verdict == "ok", "reasons": " ".join(e.reasons),
            })  # fmt: skip
    return rows


def summarize(rows: pd.DataFrame) -> None:
    scope_of = {name: scope for scope, names in SCOPES.items() for name in names}
    rows["scope"] = pd.Categorical(rows["estimator"].map(scope_of), list(SCOPES))
    ok = rows[rows["ok"]]
    coverage = ok.pivot_table("covers", "scope", "flaw", margins=True, observed=True)
    counts = ok.pivot_table("covers", "scope", "flaw", "count", margins=True, observed=True)
    print("Coverage of 95% intervals among ok estimates, by the condition that is broken:")
    print(coverage.to_string(float_format="{:.1%}".format, na_rep="-"))
    print("\nHow many estimates were ok:")
    print(counts.to_string(float_format="{:.0f}".format, na_rep="0"))

    easy = rows[(rows["flaw"] == "none") & (rows["ess"] >= EASY_ESS)].copy()
    # With few logs a problem, errors are pooled over problems, each in its own half-widths.
    widths = easy.groupby(["case", "estimator"])["half_width"].transform("median")
    easy["squared"] = ((easy["error"] / widths) ** 2).where(easy["ok"])
    by_scope = easy.groupby("scope", observed=True)
    table = by_scope["ok"].agg(estimates="size", ok="mean")
    table["half-width / needed"] = 1 / (1.96 * by_scope["squared"].mean() ** 0.5)
    print(f"\nEasy problems (all conditions hold, effective sample size {EASY_ESS} or more):")
    print(table.to_string(float_format="{:.2f}".format))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few problems, too few to judge by")
    parser.add_argument("--rounds", type=int, default=18, help="each has 21 problems")
    parser.add_argument("--logs", type=int, default=4, help="for each problem")
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("results/intervals.csv"), metavar="FILE")
    args = parser.parse_args()
    chosen = list(cases(args.rounds, args.seed))[: 8 if args.quick else None]
    n_logs = 1 if args.quick else args.logs
    jobs = (delayed(run)(i, *case, n_logs) for i, case in enumerate(chosen))
    rows = pd.DataFrame([row for found in Parallel(-1)(jobs) for row in found])
    args.out.parent.mkdir(parents=True, exist_ok=True)
    rows.to_csv(args.out, index=False)
    print(f"{len(chosen)} problems, {len(chosen) * n_logs} logs\n")
    summarize(rows)


if __name__ == "__main__":
    main()
