"""What the command costs before it works, and what the first `evaluate` costs over a later one.

The command is compared with importing NumPy, typer and rich.
"""

import argparse
import subprocess
import sys
from functools import partial

import numpy as np
from _timing import best_seconds, in_new_process, seconds, show
from estimating import chain, six


def python(*arguments: str, code: int = 0) -> None:
    done = subprocess.run([sys.executable, *arguments], capture_output=True, check=False)
    assert done.returncode == code, done.stderr.decode()


def command(repeats: int) -> None:
    jobs = {
        "ope --help": partial(python, "-m", "ope", "--help"),
        "ope --version": partial(python, "-m", "ope", "--version"),
        "A mistyped flag": partial(python, "-m", "ope", "evaluate", "--gama", code=2),
    }
    imports = partial(python, "-c", "import numpy, typer, rich")
    base, *ours = best_seconds([imports, *jobs.values()], repeats)
    for what, took in zip(jobs, ours, strict=True):
        show(f"{what} ({took:.2f} s), over importing the libraries", took / base, "2 or less")


def first_and_later(n_episodes: int) -> tuple[float, float]:
    job = partial(six, chain(n_episodes, 1000))
    return seconds(job), best_seconds([job], 3)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small log, too small to judge by")
    quick = parser.parse_args().quick
    command(repeats=1 if quick else 7)
    n_episodes, n_processes = (100, 1) if quick else (10_000, 3)
    runs = [in_new_process(first_and_later, n_episodes) for _ in range(n_processes)]
    first, later = np.min(runs, axis=0)
    what = f"The first evaluate of {1000 * n_episodes:,} steps ({first:.2f} s), over a later one"
    show(what, first / later, "1.5 or less")


if __name__ == "__main__":
    main()
