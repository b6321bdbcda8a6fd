"""From a clinic's CSV and three candidate protocols to a decision and a report."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import ope

N_DAYS = 4
DRUGS = ("antibiotic", "steroid")


def write_records(path: Path, n_patients: int) -> None:
    """Made-up records. Each drug has a symptom of its own, and the steroid harms older patients."""
    rng = np.random.default_rng(0)
    is_older = rng.random(n_patients) < 0.3
    symptoms = rng.integers(2, size=(n_patients, 2))
    days = []
    for day in range(N_DAYS):
        chances = np.where(symptoms, 0.5, 0.3)  # of giving each drug, under today's practice
        given = rng.random(symptoms.shape) < chances
        costs = np.column_stack([np.full(n_patients, 0.2), np.where(is_older, 2.0, 0.1)])
        rewards = given * (symptoms - costs) - symptoms + rng.normal(0, 0.5, symptoms.shape)
        columns = {
            "patient": [f"P{i:05}" for i in range(n_patients)],
            "day": day,
            "age_group": np.where(is_older, "75 and over", "under 75"),
        }
        for d, drug in enumerate(DRUGS):
            columns[f"abstraction_{drug}"] = symptoms[:, d]
            columns[f"action_{drug}"] = given[:, d].astype(int)
            columns[f"behavior_prob_{drug}"] = np.where(given, chances, 1 - chances)[:, d]
            columns[f"reward_{drug}"] = rewards[:, d].round(2)
        days.append(pd.DataFrame(columns))
        stays = 0.3 + 0.4 * symptoms - 0.2 * given
        symptoms = (rng.random(symptoms.shape) < stays).astype(int)
    pd.concat(days).to_csv(path, index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer patients")
    parser.add_argument("--out", type=Path, default=Path("results/decide"), metavar="FOLDER")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    write_records(args.out / "records.csv", 1000 if args.quick else 5000)

    # A drug's rule has a row for each state of its symptom: the chances of not giving and giving.
    if_needed = [[0.9, 0.1], [0.1, 0.9]]
    seldom, mostly = [[0.9, 0.1], [0.8, 0.2]], [[0.2, 0.8], [0.2, 0.8]]
    candidates = {
        "both if needed": ope.FactoredPolicy([if_needed, if_needed]),
        "spare the steroid": ope.FactoredPolicy([if_needed, seldom]),
        "both for most": ope.FactoredPolicy([mostly, mostly]),
    }

    logs = ope.load(args.out / "records.csv", columns={"episode": "patient", "step": "day"})
    comparison = ope.compare(logs, candidates, by="age_group", factor_gains=True)
    comparison.save_report(args.out / "report.html")
    print(comparison)
    print(f"The records and report.html are in {args.out}.")


if __name__ == "__main__":
    main()
