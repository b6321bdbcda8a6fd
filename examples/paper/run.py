"""Reproduce "Leveraging Factored Action Spaces for Off-Policy Evaluation" (arXiv 2307.07014).

Writes results.csv and the figures. Given the published numbers, it also writes comparison.csv,
and fails if a row with light-tailed weights disagrees.
"""

import argparse
import os
import sys
from pathlib import Path

from _experiments import Size, run_all
from _figures import draw_all
from _findings import findings
from _published import compare, summary

QUICK = Size(max_episodes=1000, max_horizon=10, repeats=20, trials=2)


def parse() -> argparse.Namespace:
    folder = os.environ.get("OPE_REFERENCE_DATA")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small logs and few repeats")
    parser.add_argument("--out", type=Path, default=Path("results/paper"), metavar="FOLDER")
    parser.add_argument("--n-jobs", type=int, help="processes (default: 2, or 1 if quick)")
    parser.add_argument(
        "--published",
        type=Path,
        default=Path(folder, "published-figures.csv") if folder else None,
        metavar="CSV",
        help="default: published-figures.csv in the folder OPE_REFERENCE_DATA, if that is set",
    )
    options = parser.parse_args()
    if options.published and not options.published.is_file():
        parser.error(f"There is no file {options.published}.")
    return options


def main() -> None:
    options = parse()
    size = QUICK if options.quick else Size()
    options.out.mkdir(parents=True, exist_ok=True)
    # By default glibc hands each log's memory back to the system, and fetching it again takes
    # a third of the time. The workers inherit these settings.
    os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
    os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**29))

    results = run_all(size, options.n_jobs or (1 if options.quick else 2))
    results.to_csv(options.out / "results.csv", index=False)
    draw_all(results, options.out)
    print(f"\nWrote results.csv and the figures to {options.out}\n")
    print(*findings(results, size), sep="\n")

    if options.published:
        rows = compare(results, size, options.published)
        rows.to_csv(options.out / "comparison.csv", index=False)
        print("", *summary(rows), sep="\n")
        if not (rows["agrees"] | rows["heavy_tails"]).all():
            sys.exit(f"Rows with light tails disagree: see {options.out / 'comparison.csv'}.")


if __name__ == "__main__":
    main()
