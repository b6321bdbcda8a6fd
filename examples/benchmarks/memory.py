"""Fitted estimators where part of the state is hidden, and where none is, against exact values.

For each problem: how often a window was added, how often the recommended estimate was `ok` and how
often such an interval held the truth, how often `Model` or `DM` was told that the state is not
Markov, and the root mean squared error of the recommended estimate and of `PDWIS`.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import ope

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests import pomdps


def with_leaning_target(problem, chance=0.85):
    target = pomdps.leaning(problem, chance)
    return problem, target, problem.value_of(target)


def problems():
    """By name: the problem, the target and its value."""
    ring = pomdps.ring()
    turning = pomdps.ByObservation(np.array([[0.8, 0.2]] + [[0.1, 0.9]] + [[0.9, 0.1]] * 4))
    found = {
        "actions act 1 step late": with_leaning_target(pomdps.delayed(1)),
        "actions act 4 steps late": with_leaning_target(pomdps.delayed(4)),
        "hidden direction": (ring, turning, ring.value_of(turning)),
        "recall a cue after 4 steps": pomdps.cues(4),
    }
    for strength in (0.1, 0.2, 0.3, 0.6):
        found[f"hidden wear of {strength}"] = with_leaning_target(pomdps.wear(strength))
    markov = {
        "few states": pomdps.markov(5, 2),
        "sparse cells": pomdps.markov(300, 5),
        "states that stay, early ends": pomdps.markov(300, 3, stay=0.9, ends=0.05),
        "rare rewards, early ends": pomdps.markov(30, 3, rare=True, ends=0.1),
        "too sparse for a table": pomdps.markov(300, 12, stay=0.3, ends=0.05),
    }
    return found | {
        f"Markov, {name}": with_leaning_target(one, 0.6) for name, one in markov.items()
    }


def measure(problem, target, truth, seed):
    result = ope.evaluate(problem.log(1000, seed), target)
    best = result.recommended
    reasons = [reason for name in ("Model", "DM") for reason in result[name].reasons]
    is_ok = best.verdict == "ok"
    return {
        "window": any("added to the logged state" in note for note in result.notes),
        "ok": is_ok,
        "ok and covers": is_ok and best.interval[0] <= truth <= best.interval[1],
        "not Markov": any("not Markov" in reason for reason in reasons),
        "error": (best.value - truth) ** 2,
        "PDWIS error": (result["PDWIS"].value - truth) ** 2,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two problems, one log each")
    parser.add_argument("--logs", type=int, default=20)
    parser.add_argument("--only", default="", help="problems whose name has this in it")
    options = parser.parse_args()
    chosen = {name: one for name, one in problems().items() if options.only in name}
    names = list(chosen)[:2] if options.quick else list(chosen)
    seeds = range(1 if options.quick else options.logs)
    means = {}
    for name in names:
        means[name] = pd.DataFrame([measure(*chosen[name], seed) for seed in seeds]).mean()
    table = pd.DataFrame(means).T
    table[["error", "PDWIS error"]] **= 0.5
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
