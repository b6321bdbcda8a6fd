"""Evaluate 10 and 100 million steps from Parquet, beside reading them and evaluating in memory.

The files repeat one log of a million steps under new ids. They take about 250 MB. A hundred
million steps would not fit in memory, so there the times in memory are ten times those of a tenth.
"""

import argparse
import shutil
import tempfile
from functools import partial
from pathlib import Path

import gymnasium as gym
import pyarrow.compute as pc
import pyarrow.parquet as pq
from _timing import best_seconds, in_new_process, peak_gigabytes, seconds, show

import factored_envs  # noqa: F401 (registers the ids)
import ope

NAMES = [scope + form for scope in ("", "Dec") for form in ("IS", "WIS", "PDIS", "PDWIS")]
TARGET = ope.FactoredPolicy([[[0.48, 0.52], [0.52, 0.48]]] * 2)
HORIZON = 100


def write(folder: Path, n_episodes: int, n_files: int) -> None:
    folder.mkdir()
    env = gym.make_vec("FactoredChain-v0", n_episodes, horizon=HORIZON)
    files = [folder / f"part-{i}.parquet" for i in range(n_files)]
    ope.collect(env, ope.UniformPolicy(env.single_action_space), n_episodes, seed=0).save(files[0])
    table = pq.read_table(files[0])
    for i, file in enumerate(files):
        ids = pc.add(table["episode"], i * n_episodes)
        pq.write_table(table.set_column(0, "episode", ids), file, row_group_size=5000 * HORIZON)


def streamed(folder: Path) -> tuple[float, float]:
    """Seconds, and the process's peak memory in GB."""
    evaluate = partial(ope.evaluate, folder, TARGET, estimators=NAMES, n_jobs=2)
    return seconds(evaluate), peak_gigabytes()


def in_memory(folder: Path) -> dict[str, float]:
    """The least seconds for pyarrow to decode the columns, to load the log, and to evaluate it."""
    files = sorted(folder.iterdir())
    needed = [c for c in pq.read_schema(files[0]).names if not c.startswith(("obs", "next"))]
    log = ope.load(folder)
    jobs = {
        "pyarrow": lambda: [len(pq.read_table(file, columns=needed)) for file in files],
        "ope.load": partial(ope.load, folder),
        # A selection is a new log, which must be checked as one from disk is.
        "evaluate": lambda: ope.evaluate(log[:], TARGET, estimators=NAMES),
    }
    return dict(zip(jobs, best_seconds(list(jobs.values()), 3), strict=True))


def report(folder: Path, n_steps: int, times: dict[str, float], repeats: int) -> None:
    took, peak = min(in_new_process(streamed, folder) for _ in range(repeats))
    parts = ", ".join(f"{what} {part:.1f} s" for what, part in times.items())
    print(f"{n_steps:,} steps: from disk {took:.1f} s; {parts}")
    for reader in ("ope.load", "pyarrow"):
        ratio = took / (times[reader] + times["evaluate"])
        show(f"From disk, over {reader} and evaluate", ratio, "1.3 or less")
    show("GB from disk", peak, "under 1")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small logs, too small to judge by")
    parser.add_argument("--tenth", action="store_true", help="leave out the larger log")
    options = parser.parse_args()
    n_episodes, n_files = (500, 1) if options.quick else (10_000, 10)
    n_steps = n_files * n_episodes * HORIZON
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "log")
        write(folder, n_episodes, n_files)
        times = in_new_process(in_memory, folder)
        report(folder, n_steps, times, repeats=1 if options.quick else 3)
        if not options.tenth:
            shutil.rmtree(folder)
            write(folder, n_episodes, 10 * n_files)
            tenfold = {what: 10 * part for what, part in times.items()}
            report(folder, 10 * n_steps, tenfold, repeats=1)


if __name__ == "__main__":
    main()
