"""How the default call's time grows with factors and state variables, and its memory with steps.

Each time is of the first call on a log of 200 episodes of 10 steps, and so includes the checks.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import pandas as pd
from _problems import Random, Registered, coins
from _timing import best_seconds, in_new_process, peak_gigabytes, show
from estimating import chain

import ope

N_EPISODES, HORIZON = 200, 10


class Case(NamedTuple):
    log: ope.Episodes
    target: Any

    def evaluate(self) -> None:
        ope.evaluate(self.log[:], self.target, gamma=0.9)  # a selection has not been checked


def random_factors(n_factors: int) -> Case:
    problem = Random(0, n_factors, HORIZON)
    return Case(problem.log(N_EPISODES, 0), problem.target)


def products(n_factors: int) -> Case:
    problem = Registered("FactoredInventory-v0", {"n_products": n_factors})
    return Case(problem.log(N_EPISODES, 0), problem.target)


def variables(n_variables: int, continuous: bool) -> Case:
    """Two factors, and a state whose variables each follow their own past."""
    rng = np.random.default_rng(0)
    shape = (HORIZON, N_EPISODES, n_variables)
    states = rng.normal(size=shape) if continuous else rng.integers(3, size=shape)
    for t in range(1, HORIZON):
        if continuous:
            states[t] = 0.7 * (states[t - 1] + states[t])
        else:
            states[t] = np.where(rng.random(shape[1:]) < 0.7, states[t - 1], states[t])
    obs = states.swapaxes(0, 1).reshape(-1, n_variables)
    first, second = rng.integers(2, size=(2, len(obs)))
    columns = {
        "episode": np.arange(len(obs)) // HORIZON,
        "action_a": first,
        "action_b": second,
        "behavior_prob_a": 0.5,
        "behavior_prob_b": 0.5,
        "reward": obs[:, 0] * first + obs[:, 1] - second + rng.normal(size=len(obs)),
    }
    frame = pd.DataFrame(columns | {f"obs_{k}": column for k, column in enumerate(obs.T)})
    space = gym.spaces.MultiDiscrete([2, 2])
    return Case(ope.Episodes.from_frame(frame, action_space=space), coins(0.6))


def growth(what: str, make: Callable[[int], Case], sizes: list[int], repeats: int) -> None:
    times = best_seconds([make(size).evaluate for size in sizes], repeats)
    for (few, short), (many, long) in pairwise(zip(sizes, times, strict=True)):
        show(f"{many} {what} ({long:.2f} s), over {few}", long / short, "12 or less")


def seconds_in(checkout: Path, n_factors: int) -> float:
    """The time for the random factors, with the `ope` of this checkout."""
    program = (
        "import _timing, ope, scaling; "
        f"print(_timing.seconds(scaling.random_factors({n_factors}).evaluate), ope.__file__)"
    )
    env = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    here = Path(__file__).parent
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=here, env=env, text=True)
    took, file = printed.split(maxsplit=1)
    if not Path(file).is_relative_to(checkout.resolve()):
        sys.exit(f"{checkout} holds no ope. Give the root of a checkout.")
    return float(took)


def gigabytes(n_episodes: int) -> float:
    ope.evaluate(chain(n_episodes, HORIZON), coins(0.55), gamma=0.9)
    return peak_gigabytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", nargs="?", type=Path, help="a checkout to compare the time with")
    parser.add_argument("--quick", action="store_true", help="small logs, too small to judge by")
    options = parser.parse_args()
    quick = options.quick
    factors, widths, repeats = ([2, 3], [2, 3], 1) if quick else ([9, 90, 900], [20, 200], 2)

    growth("random factors", random_factors, factors, repeats)
    growth("products", products, factors, repeats)
    growth("discrete variables", partial(variables, continuous=False), widths, repeats)
    growth("continuous variables", partial(variables, continuous=True), widths, repeats)
    if options.earlier:
        ours = seconds_in(Path(ope.__file__).parents[1], factors[-1])
        theirs = seconds_in(options.earlier, factors[-1])
        what = f"Speed with {factors[-1]} factors, over the earlier checkout's ({theirs:.1f} s)"
        show(what, theirs / ours, "4 or more")
    n_episodes = 1000 if quick else 100_000
    what = f"GB for {n_episodes * HORIZON:,} steps, with Python and the log"
    show(what, in_new_process(gigabytes, n_episodes), "0.65 or less")


if __name__ == "__main__":
    main()
