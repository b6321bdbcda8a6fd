"""Evaluate 100 million steps from Parquet, and compare the time with reading plus arithmetic.

The files repeat one log of a million steps under new ids. They take about 250 MB.
"""

import argparse
import multiprocessing
import tempfile
from collections.abc import Callable
from pathlib import Path

import gymnasium as gym
import pyarrow.compute as pc
import pyarrow.parquet as pq
from _timing import best_seconds

import factored_envs  # noqa: F401 (registers the ids)
import ope

NAMES = [scope + form for scope in ("", "Dec") for form in ("IS", "WIS", "PDIS", "PDWIS")]
TARGET = ope.FactoredPolicy([[[0.48, 0.52], [0.52, 0.48]]] * 2)
HORIZON = 100


def write(folder: Path, n_episodes: int, n_files: int) -> list[Path]:
    env = gym.make_vec("FactoredChain-v0", n_episodes, horizon=HORIZON)
    files = [folder / f"part-{i}.parquet" for i in range(n_files)]
    ope.collect(env, ope.UniformPolicy(env.single_action_space), n_episodes, seed=0).save(files[0])
    table = pq.read_table(files[0])
    for i, file in enumerate(files):
        ids = pc.add(table["episode"], i * n_episodes)
        pq.write_table(table.set_column(0, "episode", ids), file, row_group_size=5000 * HORIZON)
    return files


def seconds(run: Callable[[], object]) -> float:
    return best_seconds([run], 1)[0]


def streamed(folder: Path) -> tuple[float, float]:
    """Seconds, and this process's peak resident memory in GB."""
    took = seconds(lambda: ope.evaluate(folder, TARGET, estimators=NAMES, n_jobs=2))
    status = Path("/proc/self/status").read_text()
    return took, int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a million steps")
    n_episodes, n_files = (1000, 10) if parser.parse_args().quick else (10_000, 100)
    with tempfile.TemporaryDirectory() as name:
        files = write(Path(name), n_episodes, n_files)
        needed = [c for c in pq.read_schema(files[0]).names if not c.startswith(("obs", "next"))]
        reading = sum(seconds(lambda f=f: pq.read_table(f, columns=needed)) for f in files)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            took, peak = pool.apply(streamed, [Path(name)])
        # All would not fit in memory, so a tenth is timed, once it has been checked.
        for file in files[n_files // 10 :]:
            file.unlink()
        tenth = ope.load(name)
        runs = [seconds(lambda: ope.evaluate(tenth, TARGET, estimators=NAMES)) for _ in range(3)]
    allowed = 3 * reading + 10 * min(runs)
    print(f"{n_files * n_episodes * HORIZON:,} steps")
    print(f"pyarrow reads the columns in {reading:.1f} s; in memory takes {10 * min(runs):.1f} s")
    print(f"From disk: {took:.1f} s (target: {allowed:.1f} s), {peak:.2f} GB (target: under 1)")


if __name__ == "__main__":
    main()
