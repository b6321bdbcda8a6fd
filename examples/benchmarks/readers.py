"""The time and memory of each reader of logs, for ten times the rows.

python examples/benchmarks/readers.py [--quick] [--rows N]

Time is the least CPU time of a few reads. Memory is the peak that NumPy and Python allocate, plus
Arrow's peak. It leaves out the HDF5 library's caches, and whatever Polars allocates itself.
"""

import argparse
import json
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer

import ope

LENGTH = 100
WIDTH = 4
N_ENVS = 4

Arrays = dict[str, np.ndarray]
Read = Callable[[], ope.Episodes]
# Arrow's buffers may outlive a measurement, and must not outlive their pool.
POOLS = []


def make_arrays(n_rows: int) -> Arrays:
    rng = np.random.default_rng(0)
    states = rng.normal(size=(n_rows // LENGTH, LENGTH + 1, WIDTH)).astype(np.float32)
    return {
        "observations": states[:, :-1].reshape(n_rows, WIDTH),
        "next_observations": states[:, 1:].reshape(n_rows, WIDTH),
        "actions": rng.integers(2, size=n_rows),
        "rewards": rng.normal(size=n_rows),
        "terminals": np.zeros(n_rows, bool),
        "timeouts": np.arange(n_rows) % LENGTH == LENGTH - 1,
    }


def make_table(
    arrays: Arrays, names: str = "episode obs next_obs action reward truncated"
) -> pa.Table:
    states = [arrays["observations"], arrays["next_observations"]]
    lists = [pa.FixedSizeListArray.from_arrays(values.ravel(), WIDTH) for values in states]
    episodes = np.arange(len(arrays["rewards"])) // LENGTH
    columns = [episodes, *lists, arrays["actions"], arrays["rewards"], arrays["timeouts"]]
    return pa.table(columns, names.split())


def make_rllib_table(arrays: Arrays) -> pa.Table:
    return make_table(arrays, "eps_id obs new_obs actions rewards truncateds")


def in_memory(arrays: Arrays, path: Path) -> Read:
    return partial(ope.Episodes.from_arrays, **arrays)


def arrow(arrays: Arrays, path: Path) -> Read:
    return partial(ope.Episodes.from_frame, make_table(arrays))


def polars(arrays: Arrays, path: Path) -> Read:
    return partial(ope.Episodes.from_frame, pl.from_arrow(make_table(arrays)))


def replay_buffer(arrays: Arrays, path: Path) -> Read:
    n_rows = len(arrays["rewards"])
    states = spaces.Box(-np.inf, np.inf, (WIDTH,))
    buffer = ReplayBuffer(n_rows + N_ENVS, states, spaces.Discrete(2), "cpu", n_envs=N_ENVS)
    buffer.pos = n_rows // N_ENVS
    for name, values in (arrays | {"dones": arrays["timeouts"]}).items():
        if name != "terminals":
            slots = getattr(buffer, name)[: buffer.pos].swapaxes(0, 1)
            slots[:] = values.reshape(slots.shape)
    return partial(ope.Episodes.from_replay_buffer, buffer)


def npz(arrays: Arrays, path: Path) -> Read:
    with path.open("wb") as file:
        np.savez(file, **arrays)
    return partial(ope.load, path)


def d4rl(arrays: Arrays, path: Path) -> Read:
    with h5py.File(path, "w") as file:
        file.update(arrays)
    return partial(ope.load, path)


def d3rlpy(arrays: Arrays, path: Path) -> Read:
    n_episodes = len(arrays["rewards"]) // LENGTH
    with h5py.File(path, "w") as file:
        file.update(num_episodes=n_episodes, columns=[b"observations"], version="2.1")
        for n in range(n_episodes):
            file[f"terminated_{n}"] = False
            for name in ("observations", "actions", "rewards"):
                file[f"{name}_{n}"] = arrays[name][n * LENGTH :][:LENGTH].reshape(LENGTH, -1)
    return partial(ope.load, path)


def json_lines(arrays: Arrays, path: Path) -> Read:
    path.write_text("\n".join(map(json.dumps, make_table(arrays).to_pylist())))
    return partial(ope.load, path)


def rllib_json(arrays: Arrays, path: Path) -> Read:
    batches = make_rllib_table(arrays).to_batches(250)
    records = ({"type": "SampleBatch", **batch.to_pydict()} for batch in batches)
    path.write_text("\n".join(map(json.dumps, records)))
    return partial(ope.load, path)


def rllib_parquet(arrays: Arrays, path: Path) -> Read:
    for i, batch in enumerate(make_rllib_table(arrays).to_batches(4000)):
        folder = path / f"run-000001-{i + 1:05}"
        folder.mkdir(parents=True)
        pq.write_table(pa.table(batch), folder / "0.parquet")
    return partial(ope.load, path)


READERS = {
    "from_arrays": in_memory,
    "Arrow table": arrow,
    "Polars frame": polars,
    "replay buffer": replay_buffer,
    ".npz": npz,
    "D4RL": d4rl,
    "d3rlpy": d3rlpy,
    "JSON Lines": json_lines,
    "RLlib JSON": rllib_json,
    "RLlib Parquet": rllib_parquet,
}


# The others get ten times the rows, or their fixed costs would hide how they grow.
SLOW_READERS = (d3rlpy, json_lines, rllib_json)


def least_seconds(reads: list[Read], repeats: int) -> np.ndarray:
    """The reads take turns, so that a busy spell falls on all alike."""
    times = np.empty((repeats, len(reads)))
    for repeat, i in np.ndindex(times.shape):
        start = time.process_time()
        reads[i]()
        times[repeat, i] = time.process_time() - start
    return times.min(axis=0)


def peak_megabytes(read: Read, n_rows: int) -> float:
    usual = pa.default_memory_pool()
    POOLS.append(pa.proxy_memory_pool(usual))
    pa.set_memory_pool(POOLS[-1])
    tracemalloc.start()
    log = read()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    pa.set_memory_pool(usual)
    assert log.n_steps == n_rows
    return (peak + POOLS[-1].max_memory()) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--rows", type=int, default=10_000, help="the smallest size")
    options = parser.parse_args()
    step = LENGTH * N_ENVS
    small = step if options.quick else max(options.rows // step, 1) * step
    print("| reader | rows | seconds | times a tenth's | MB | times a tenth's |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, prepare in READERS.items():
        tenth = small if prepare in SLOW_READERS else 10 * small
        sizes = [tenth, 10 * tenth]
        with tempfile.TemporaryDirectory() as folder:
            reads = [prepare(make_arrays(size), Path(folder, str(size))) for size in sizes]
            seconds = least_seconds(reads, repeats=1 if options.quick else 3)
            memory = [peak_megabytes(*pair) for pair in zip(reads, sizes, strict=True)]
        print(
            f"| {name} | {sizes[1]:,} | {seconds[1]:.2f} | {seconds[1] / seconds[0]:.1f} | "
            f"{memory[1]:.0f} | {memory[1] / memory[0]:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
