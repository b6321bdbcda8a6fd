"""HDF5 files of D4RL and d3rlpy, and .npz files."""

import json
import sys
import zipfile

import numpy as np
import pytest
from rich.progress import Progress
from typer.testing import CliRunner

import ope
from ope.cli.app import app
from tests.ope.logs.plain import (
    ARRAYS,
    FRAME,
    LIMIT,
    S,
    Trap,
    assert_same,
    by_hand,
    estimate,
    noted,
    without,
)
from tests.programs import ROOT

FOREIGN = ROOT / "tests" / "data" / "foreign"


@pytest.fixture
def h5py():
    return pytest.importorskip("h5py")


def write_hdf5(path, arrays):
    with pytest.importorskip("h5py").File(path, "w") as file:
        for name, values in arrays.items():
            file[name] = values
    return path


def write_npz(path, arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)
    return path


@pytest.fixture(params=[write_hdf5, write_npz])
def write(request, tmp_path):
    return lambda arrays: request.param(tmp_path / "log", arrays)


def test_a_file_gives_the_plain_log(write):
    path = write(ARRAYS)
    assert_same(ope.load(path), FRAME)
    assert estimate(path) == by_hand(FRAME)


@pytest.mark.parametrize("shape", [(S,), (S, 1)])
def test_d4rls_extras(write, shape):
    arrays = without(ARRAYS, "behavior_probs") | {
        "rewards": ARRAYS["rewards"].reshape(shape),
        "terminals": ARRAYS["terminals"].reshape(shape),
        "infos/action_log_probs": np.log(ARRAYS["behavior_probs"]).reshape(shape),
        "infos/qpos": np.zeros((S, 3)),
        "metadata/algorithm": b"SAC",
        "metadata/iteration": 7,
        "metadata/policy/fc0/weight": np.zeros((4, 2)),
    }
    path = write(arrays)
    log = ope.load(path)
    assert_same(log, FRAME)
    assert noted(log, "logarithm of the whole action's")
    assert ope.load(path, columns={"behavior_prob": None}).behavior is None
    assert ope.load(path, columns={"obs": "infos/qpos"}).obs.shape == (S, 3)


def test_groups_of_observations_and_further_columns(write):
    arrays = without(ARRAYS, "observations", "next_observations") | {
        "observations/x": ARRAYS["observations"][:, 0],
        "observations/camera/left": np.ones((S, 2, 2), np.uint8),
        "infos/user": FRAME["episode"].to_numpy() // 2,
    }
    log = ope.load(write(arrays), columns={"subject": "infos/user"})
    expected = {"x": arrays["observations/x"], "camera": {"left": np.ones((S, 2, 2))}}
    np.testing.assert_equal(log.obs, expected)
    np.testing.assert_array_equal(log.subjects, np.arange(40) // 2)


def test_a_time_limit_stands_in_for_timeouts(write):
    assert_same(ope.load(write(without(ARRAYS, "timeouts")), time_limit=LIMIT), FRAME)
    with pytest.raises(ope.InputError, match="no episode ends there"):
        ope.load(write(without(ARRAYS, "timeouts")), time_limit=LIMIT + 1)
    with pytest.raises(ope.InputError, match="'timeouts' already shows"):
        ope.load(write(ARRAYS), time_limit=LIMIT)


def test_an_old_d4rl_file_needs_the_time_limit(tmp_path):
    path = write_hdf5(tmp_path / "old.hdf5", without(ARRAYS, "timeouts", "next_observations"))
    with pytest.raises(ope.InputError, match="--time-limit"):
        ope.load(path)
    assert len(ope.load(path, columns={"truncated": None})) == FRAME["terminated"].sum()

    command = ["evaluate", str(path), "--policy", "uniform", "--actions", "2", "--json"]
    done = CliRunner().invoke(app, [*command, "--estimator", "IS", "--time-limit", str(LIMIT)])
    episodes = FRAME.assign(ratio=0.5 / FRAME["behavior_prob"]).groupby("episode")
    expected = (episodes["ratio"].prod() * episodes["reward"].sum()).mean()
    assert json.loads(done.stdout)["estimates"]["IS"]["value"] == pytest.approx(expected)


@pytest.mark.parametrize("limit", [0, 2.5, True, "6", 6])
def test_a_time_limit_is_a_count_and_not_for_tables(tmp_path, limit):
    ope.Episodes.from_frame(FRAME).save(tmp_path / "parquet.h5")
    assert_same(ope.load(tmp_path / "parquet.h5"), FRAME)
    with pytest.raises(ope.InputError, match="time_limit is"):
        estimate(tmp_path / "parquet.h5", load_options={"time_limit": limit})


def test_the_output_of_qlearning_dataset_is_refused(write):
    kept = ~ARRAYS["timeouts"]
    arrays = {name: values[kept] for name, values in without(ARRAYS, "timeouts").items()}
    with pytest.raises(ope.InputError, match="qlearning_dataset"):
        ope.load(write(arrays), time_limit=LIMIT)


def test_an_unmapped_flag_is_doubted(write):
    arrays = without(ARRAYS, "timeouts", "next_observations") | {"truncations": ARRAYS["timeouts"]}
    assert "'truncations'" in ope.load(write(arrays), time_limit=100).doubts[0]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (ARRAYS | {"rewards": ARRAYS["rewards"][1:]}, "differ in length.*'rewards'"),
        (without(ARRAYS, "terminals", "timeouts"), "nothing shows where its episodes end"),
        (without(ARRAYS, "rewards"), "no array 'rewards'"),
        ({"weights": np.zeros(3)}, "no array 'actions'.*It has 'weights'"),
        ({name: values[:0] for name, values in ARRAYS.items()}, r"has the shape \(0"),
    ],
)
def test_a_foreign_or_uneven_file_is_refused(write, arrays, message):
    with pytest.raises(ope.InputError, match=message):
        ope.load(write(arrays))


@pytest.mark.parametrize("share", [0.05, 0.5, 0.99])
def test_a_truncated_file_is_refused(write, share):
    path = write(ARRAYS)
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ope.InputError, match=r"not a whole (HDF5|\.npz) file"):
        ope.load(path)


def test_an_npz_is_never_unpickled(tmp_path):
    traps = np.array([Trap(tmp_path / "ran")] * S)
    assert_same(ope.load(write_npz(tmp_path / "a.npz", ARRAYS | {"infos": traps})), FRAME)
    with pytest.raises(ope.InputError, match=r"'observations' .* pickles"):
        ope.load(write_npz(tmp_path / "b.npz", ARRAYS | {"observations": traps}))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(("shape", "message"), [((10**9,), "OPE_MAX"), ((1, 10**9), "in a row")])
def test_an_npz_that_declares_huge_arrays_is_refused(tmp_path, shape, message):
    with zipfile.ZipFile(tmp_path / "log.npz", "w") as archive:
        for name in ("actions", "rewards", "terminals"):
            with archive.open(f"{name}.npy", "w") as stream:
                header = {"descr": "|u1", "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(stream, header)
    with pytest.raises(ope.InputError, match=message):
        ope.load(tmp_path / "log.npz")


@pytest.mark.parametrize(
    "declared", [{"shape": (10**9,)}, {"shape": (9,), "maxshape": (None,), "chunks": (10**9,)}]
)
def test_an_hdf5_file_that_declares_huge_arrays_is_refused(h5py, tmp_path, declared):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        for name in ("actions", "rewards", "terminals"):
            file.create_dataset(name, dtype="u1", **declared)
    with pytest.raises(ope.InputError, match="OPE_MAX_BYTES"):
        ope.load(tmp_path / "log.h5")


def test_too_many_arrays_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("ope.logs.formats.arrays.hdf5.MAX_HDF5_ARRAYS", 10)
    path = write_hdf5(tmp_path / "log.h5", ARRAYS | {f"infos/{i}": 0 for i in range(9)})
    with pytest.raises(ope.InputError, match="the limit is 10"):
        ope.load(path)


@pytest.mark.parametrize("way", ["link", "soft link to a link", "virtual", "raw storage"])
def test_hdf5_never_reads_another_file(h5py, tmp_path, way):
    other = str(write_hdf5(tmp_path / "other.h5", ARRAYS))
    path = write_hdf5(tmp_path / "log.h5", without(ARRAYS, "rewards"))
    with h5py.File(path, "a") as file:
        if way == "link":
            file["rewards"] = h5py.ExternalLink(other, "rewards")
        elif way == "soft link to a link":
            file["z/outside"] = h5py.ExternalLink(other, "/")
            file["rewards"] = h5py.SoftLink("/z/outside/rewards")
        elif way == "virtual":
            layout = h5py.VirtualLayout((S,), "f8")
            layout[:] = h5py.VirtualSource(other, "rewards", (S,))
            file.create_virtual_dataset("rewards", layout)
        else:
            file.create_dataset("rewards", (S,), "u1", external=[(other, 0, S)])
    with pytest.raises(ope.InputError, match="points to another file"):
        ope.load(path)


def test_links_within_a_file_are_followed_and_a_cycle_ends(h5py, tmp_path):
    path = write_hdf5(tmp_path / "log.h5", without(ARRAYS, "rewards") | {"a/r": ARRAYS["rewards"]})
    with h5py.File(path, "a") as file:
        file["rewards"] = h5py.SoftLink("/a/r")
        file["a/again"] = file["a"]
    assert_same(ope.load(path), FRAME)


def test_hdf5_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ope.InputError, match=r"factored-ope\[hdf5\]"):
        ope.load(FOREIGN / "d3rlpy.h5")


def test_d3rlpys_own_file_has_the_episodes_that_the_environment_saw(h5py):
    seen = json.loads((FOREIGN / "seen.json").read_text())["d3rlpy.h5"]
    log = ope.load(FOREIGN / "d3rlpy.h5")
    assert [log[n].actions[:, 0].tolist() for n in range(len(log))] == [a for a, _ in seen]
    assert log.terminated.tolist() == [terminated for _, terminated in seen]
    assert log.obs.shape == (log.n_steps, 4)
    assert noted(log, "left out: 1 of 13, with 4 steps")


def dumped(frame):
    arrays = {"num_episodes": frame["episode"].nunique(), "version": "2.1", "columns": [b"actions"]}
    for n, rows in frame.groupby("episode"):
        arrays[f"observations_{n}_0"] = np.stack(rows["obs"])
        arrays[f"observations_{n}_1"] = rows[["step"]].to_numpy()
        arrays[f"actions_{n}"] = rows[["action"]].to_numpy()
        arrays[f"rewards_{n}"] = rows[["reward"]].to_numpy()
        arrays[f"terminated_{n}"] = rows["terminated"].any()
    return arrays


def test_d3rlpy_gives_the_plain_estimate_from_tuple_observations(tmp_path):
    log = ope.load(write_hdf5(tmp_path / "log.h5", dumped(FRAME)))
    np.testing.assert_equal(log.obs, (ARRAYS["observations"], FRAME[["step"]].to_numpy()))
    table = log.to_frame().assign(behavior_prob=FRAME["behavior_prob"])
    assert estimate(ope.Episodes.from_frame(table)) == by_hand(FRAME)


def test_d3rlpys_unfinished_episodes_need_the_time_limit(tmp_path):
    row = FRAME["truncated"].argmax()
    path = write_hdf5(tmp_path / "log.h5", dumped(FRAME.drop(row)))
    assert noted(ope.load(path), "1 of 40 episodes timed out before")
    kept = ope.load(path, time_limit=LIMIT).ids
    assert set(range(40)) - set(kept) == {FRAME["episode"][row]}
    with pytest.raises(ope.InputError, match="has 6 steps"):
        ope.load(path, time_limit=LIMIT - 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"num_episodes": 10**12}, "lacks 'actions_3'"),
        ({"num_episodes": 0}, "holds no episode"),
        ({"rewards_1": np.zeros((9, 1))}, "differ in length.*'rewards_1' has 9"),
        ({"actions_1": np.zeros((9, 2))}, "'actions_1' has the shape"),
    ],
)
def test_a_broken_d3rlpy_file_is_refused(tmp_path, changes, message):
    with pytest.raises(ope.InputError, match=message):
        ope.load(write_hdf5(tmp_path / "log.h5", dumped(FRAME[FRAME["episode"] < 3]) | changes))


def test_d3rlpy_1_marks_every_end_in_episode_terminals(tmp_path):
    ends = {"episode_terminals": (ARRAYS["terminals"] | ARRAYS["timeouts"]).astype(np.float32)}
    arrays = without(ARRAYS, "timeouts") | ends | {"discrete_action": True}
    log = ope.load(write_hdf5(tmp_path / "log.h5", arrays))
    assert_same(log, FRAME)
    assert noted(log, "no 'version'")


def test_slow_readers_show_their_progress(h5py, tmp_path, monkeypatch):
    titles = set()

    def add_task(self, title, total):
        titles.add(title)
        return original(self, title, total=total)

    original = Progress.add_task
    monkeypatch.setattr(Progress, "add_task", add_task)
    monkeypatch.setattr("ope.progress._DELAY_SECONDS", 0)
    ope.load(ROOT / "tests" / "data" / "foreign" / "d3rlpy.h5")
    assert titles == {"Listing arrays", "Reading episodes"}

    monkeypatch.setattr("ope.logs.formats.jsonl._BLOCK", 500)
    FRAME.to_json(tmp_path / "log.jsonl", orient="records", lines=True, double_precision=15)
    assert estimate(ope.load(tmp_path / "log.jsonl")) == by_hand(FRAME)
    assert "Reading JSON" in titles
