"""RLlib's JSON and Parquet: its own files, and the plain log written as it would."""

import base64
import gzip
import json
import pickle

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from gymnasium import spaces
from scipy import stats

import ope
from tests.ope.logs.plain import Trap, assert_same, by_hand, estimate, noted, plain_frame
from tests.programs import ROOT

FOREIGN = ROOT / "tests" / "data" / "foreign"
SEEN = json.loads((FOREIGN / "seen.json").read_text())
FRAME = plain_frame()
TORQUE = spaces.Box(-2, 2, (1,))
NAMES = {
    "episode": "eps_id",
    "step": "t",
    "action": "actions",
    "reward": "rewards",
    "next_obs": "new_obs",
    "terminated": "terminateds",
    "truncated": "truncateds",
    "behavior_prob": "action_prob",
}
ROWS = FRAME.rename(columns=NAMES).assign(action_logp=np.log(FRAME["behavior_prob"]))


def batches(rows, size=25):
    """Episodes go on from one to the next."""
    tables = pa.Table.from_pandas(rows, preserve_index=False).to_batches(size)
    return [{"type": "SampleBatch", **table.to_pydict()} for table in tables]


def write_json(folder, records, name="output-2026-01-01_00-00-00_worker-0_0.json"):
    (folder / name).write_text("".join(json.dumps(record) + "\n" for record in records))
    return folder / name


def write_parquet(folder, writes):
    for i, rows in enumerate(writes):
        path = folder / "env" / f"run-000001-{i + 1:05}" / "0_000000_000000-0.parquet"
        path.parent.mkdir(parents=True)
        pq.write_table(pa.Table.from_pandas(rows.drop(columns="t"), preserve_index=False), path)
    return folder


def episodes_of(log):
    actions = [log[n].actions.ravel().round(5).tolist() for n in range(len(log))]
    return sorted(zip(actions, log.terminated.tolist(), strict=True))


@pytest.mark.parametrize(
    ("name", "space"),
    [("rllib-cartpole.json.gz", None), ("rllib-parquet", None), ("rllib-pendulum.json.gz", TORQUE)],
)
def test_rllibs_own_files_have_the_episodes_that_the_environment_saw(name, space):
    log = ope.load(FOREIGN / name, action_space=space)
    seen = [(np.ravel(actions).round(5).tolist(), ended) for actions, ended in SEEN[name]]
    assert episodes_of(log) == sorted(seen)
    assert len(log.obs) == len(log.behavior.total()) == log.n_steps
    assert noted(log, "left out: 2 of 6")


def test_clipped_actions_get_the_mass_of_their_tail():
    log = ope.load(FOREIGN / "rllib-pendulum.json.gz", action_space=TORQUE)
    gaussians = {}
    for line in gzip.decompress((FOREIGN / "rllib-pendulum.json.gz").read_bytes()).splitlines():
        batch = json.loads(line)["policy_batches"]["default_policy"]
        gaussians |= zip(map(tuple, batch["obs"]), batch["action_dist_inputs"], strict=True)
    means, log_stds = np.array([gaussians[tuple(state)] for state in log.obs]).T
    torque = stats.norm(2 * means, 2 * np.exp(log_stds))
    actions = log.actions[:, 0]
    tails = [torque.logcdf(-2), torque.logsf(2)]
    expected = np.select([actions == -2, actions == 2], tails, torque.logpdf(actions))
    assert {-2, 2} < set(actions)
    np.testing.assert_allclose(log.behavior.total(), expected, atol=1e-5)


def test_continuous_actions_are_not_guessed(tmp_path):
    rows = ROWS.assign(actions=np.linspace(-0.9, 0.9, len(ROWS)))
    path = write_json(tmp_path, batches(rows))
    with pytest.raises(ope.InputError, match="normalize_actions"):
        ope.load(path)
    as_they_are = ope.load(path, columns={"action": "actions"}, action_space=TORQUE)
    scaled = ope.load(path, action_space=TORQUE)
    np.testing.assert_allclose(as_they_are.actions[:, 0], rows["actions"])
    np.testing.assert_allclose(scaled.actions[:, 0], 2 * rows["actions"], atol=1e-12)
    np.testing.assert_allclose(np.exp(scaled.behavior.total()), rows["action_prob"] / 2)

    path = write_json(tmp_path, batches(rows.assign(actions=2 * rows["actions"])))
    clipped = ope.load(path, action_space=TORQUE)
    assert clipped.behavior is None
    assert noted(clipped, "some actions were clipped")


def test_both_formats_give_the_plain_log(tmp_path):
    (tmp_path / "json").mkdir()
    records = batches(ROWS)
    for i in (2, 10):  # by number, not by letter
        half = records[:3] if i == 2 else records[3:]
        write_json(tmp_path / "json", half, f"output-2026-01-01_00-00-00_worker-1_{i}.json")
    write_parquet(tmp_path / "parquet", [ROWS[:50], ROWS[50:100], ROWS[100:]])
    for folder in (tmp_path / "json", tmp_path / "parquet"):
        assert_same(ope.load(folder), FRAME)
        assert estimate(folder) == by_hand(FRAME)
        with pytest.raises(ope.InputError, match="in parallel"):
            estimate(folder, n_jobs=2)


def test_environments_may_take_turns(tmp_path):
    in_turns = ROWS.sort_values(["t", "eps_id"])
    assert_same(ope.load(write_json(tmp_path, batches(in_turns))), FRAME)
    assert_same(ope.load(write_parquet(tmp_path / "parquet", [in_turns])), FRAME)


@pytest.mark.parametrize(
    ("encoding", "gap"),
    [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n"), ("cp1252", "\r\r \r")],
)
def test_other_encodings_line_ends_and_blank_lines(tmp_path, encoding, gap):
    lines = [json.dumps(record, sort_keys=True) for record in batches(ROWS)]
    (tmp_path / "log").write_bytes((gap + gap.join(lines) + gap).encode(encoding))
    assert_same(ope.load(tmp_path / "log"), FRAME)


def test_an_older_file_has_dones_and_plain_probabilities(tmp_path):
    rows = ROWS.assign(dones=ROWS["terminateds"] | ROWS["truncateds"])
    rows = rows.drop(columns=["terminateds", "truncateds", "action_logp"])
    log = ope.load(write_json(tmp_path, batches(rows)))
    assert log.terminated is None
    assert estimate(log) == by_hand(FRAME)
    no_ends = ope.load(write_json(tmp_path, batches(rows.drop(columns="dones"))))
    assert noted(no_ends, "every episode counts as whole")


def test_episodes_that_lack_their_start_or_end_are_left_out(tmp_path):
    first, second = FRAME["episode"][FRAME["truncated"]][:2]
    lost = (ROWS["eps_id"] == first) & (ROWS["t"] == 0)
    lost |= (ROWS["eps_id"] == second) & ROWS["truncateds"]
    log = ope.load(write_json(tmp_path, batches(ROWS[~lost])))
    assert_same(log, FRAME[~FRAME["episode"].isin([first, second])])
    assert noted(log, "left out: 2 of 40, with 10 steps")


def test_probabilities_that_are_all_1_are_left_out(tmp_path):
    log = ope.load(write_json(tmp_path, batches(ROWS.assign(action_logp=0.0, action_prob=1.0))))
    assert log.behavior is None
    assert noted(log, "calls every action certain")


def test_dict_observations(tmp_path):
    records = batches(ROWS.drop(columns="new_obs"))
    write_json(tmp_path, [record | {"obs": {"at": record["obs"]}} for record in records])
    structs = ROWS.drop(columns="new_obs").assign(obs=[{"at": state} for state in ROWS["obs"]])
    for folder in (tmp_path, write_parquet(tmp_path / "parquet", [structs])):
        np.testing.assert_equal(ope.load(folder).obs, {"at": np.stack(FRAME["obs"])})


def test_rllibs_own_compressed_columns_are_left_out():
    log = ope.load(FOREIGN / "rllib-compressed.json.gz")
    assert episodes_of(log) == sorted(map(tuple, SEEN["rllib-cartpole.json.gz"]))
    assert log.obs is None
    assert noted(log, "compressed 'obs' and 'new_obs'")
    with pytest.raises(ope.InputError, match="'obs' into a pickle"):
        ope.load(FOREIGN / "rllib-compressed.json.gz", columns={"obs": "obs"})


def test_nothing_is_unpickled(tmp_path):
    trap = pickle.dumps(Trap(tmp_path / "ran"))
    packed = base64.b64encode(b"\x04\x22\x4d\x18" + trap).decode()
    log = ope.load(
        write_parquet(tmp_path / "a", [ROWS.assign(obs=packed, new_obs=[trap] * len(ROWS))])
    )
    assert log.obs is None
    assert estimate(log) == by_hand(FRAME)
    with pytest.raises(ope.InputError, match="'actions' into a pickle"):
        ope.load(write_parquet(tmp_path / "b", [ROWS.assign(actions=packed)]))
    with pytest.raises(ope.InputError, match="'rewards' into a pickle"):
        ope.load(write_json(tmp_path, [batch | {"rewards": packed} for batch in batches(ROWS)]))
    pq.write_table(pa.table({"item": [trap]}), tmp_path / "episodes.parquet")
    with pytest.raises(ope.InputError, match="output_write_episodes=False"):
        estimate(tmp_path / "episodes.parquet")
    assert not (tmp_path / "ran").exists()


def test_writes_that_repeat_the_earlier_ones_count_once(tmp_path):
    log = ope.load(write_parquet(tmp_path, [ROWS[:50], ROWS[:100], ROWS, ROWS]))
    assert_same(log, FRAME)
    assert noted(log, "3 files were left out")


def test_ids_that_repeat_across_files_are_refused(tmp_path):
    other = ROWS.assign(rewards=0.0)
    with pytest.raises(ope.InputError, match="Two episodes have the 'eps_id' 0"):
        ope.load(write_parquet(tmp_path / "parquet", [ROWS, other]))
    write_json(tmp_path, batches(ROWS))
    write_json(tmp_path, batches(other), "output-2026-01-01_00-00-00_worker-2_0.json")
    with pytest.raises(ope.InputError, match=r"Two episodes .*worker-0.*worker-2"):
        ope.load(tmp_path)


def test_a_later_write_alone_and_a_lost_one_are_refused(tmp_path):
    row = FRAME["truncated"].argmax()
    write_parquet(tmp_path, [ROWS[: row - 1], ROWS[row:]])
    with pytest.raises(ope.InputError, match="may have begun in an earlier file"):
        ope.load(tmp_path / "env" / "run-000001-00002")
    with pytest.raises(ope.InputError, match="Rows are missing"):
        ope.load(tmp_path)


def test_a_mapped_parquet_file_is_a_plain_table(tmp_path):
    ROWS.to_parquet(tmp_path / "log.parquet")
    log = ope.load(tmp_path / "log.parquet", columns=NAMES)
    assert_same(log, FRAME)
    assert not noted(log, "RLlib")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rewards": [0.0] * 24}, "line 2 differ in length: 'rewards' has 24"),
        ({"rewards": [None] * 25}, "'rewards' is empty in entry 0 of line 2"),
        ({"rewards": 3}, "line 2 has no list 'rewards'"),
        ({"obs": [[0.0]] * 25}, r"'obs' has entries of the shape \(1,\) in line 2"),
        ({"obs": [[0.0], [0.0, 1.0]]}, "'obs' in line 2 is not one array"),
        ({"obs": [[0.0, "n/a"]] * 25}, "'obs' in line 2 has 'n/a'"),
        ({"type": "Metrics"}, "line 2 is no batch of RLlib's"),
        ({"type": "MultiAgentBatch", "policy_batches": {"a": {}, "b": {}}}, "several agents"),
        ({"agent_index": [1] * 25}, "several agents"),
    ],
)
def test_a_bad_batch_is_refused_by_its_line(tmp_path, changes, message):
    records = batches(ROWS.assign(agent_index=0))
    records[1] |= changes
    with pytest.raises(ope.InputError, match=message):
        ope.load(write_json(tmp_path, records))


def test_a_truncated_or_oversized_folder_is_refused(tmp_path, monkeypatch):
    path = write_json(tmp_path, batches(ROWS)[:2])
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ope.InputError, match=r"worker-0_0\.json: Line 2 is not whole JSON"):
        ope.load(tmp_path)
    monkeypatch.setenv("OPE_MAX_BYTES", "1000")
    for folder in (tmp_path, FOREIGN / "rllib-parquet"):
        with pytest.raises(ope.InputError, match="OPE_MAX_BYTES"):
            ope.load(folder)


@pytest.mark.parametrize("padding", ["", "x", "xx"])
def test_an_imported_ray_is_never_handed_the_metadata_of_its_types(tmp_path, padding):
    handed = []

    class Tensor(pa.ExtensionType):
        """Registered as Ray's is, some of whose releases unpickle what they are handed."""

        def __init__(self):
            super().__init__(pa.large_list(pa.float32()), "ray.data.arrow_tensor_v2")

        def __arrow_ext_serialize__(self):
            return b"[2]"

        @classmethod
        def __arrow_ext_deserialize__(cls, storage_type, serialized):
            handed.append(serialized)
            return cls()

    table = pa.Table.from_pandas(ROWS, preserve_index=False).drop_columns("obs")
    states = pa.ExtensionArray.from_storage(Tensor(), pa.array(ROWS["obs"], Tensor().storage_type))
    # The padding moves the type's name through the alignments of base64.
    table = table.append_column("obs", states).replace_schema_metadata({"pad": padding * 4})
    pq.write_table(table, tmp_path / "log.parquet")
    pa.register_extension_type(Tensor())
    try:
        handed.clear()
        assert_same(ope.load(tmp_path / "log.parquet"), FRAME)
        assert not handed
        pq.read_table(tmp_path / "log.parquet")
        assert handed
    finally:
        pa.unregister_extension_type("ray.data.arrow_tensor_v2")


def test_timeouts_that_have_no_flag_are_not_lost_quietly(tmp_path):
    path = write_json(tmp_path, batches(ROWS.drop(columns="truncateds")))
    [doubt] = ope.load(path).doubts
    assert f"{FRAME['truncated'].sum()} episodes stop after 6 steps" in doubt
    whole = ope.load(path, columns={"terminated": None})
    assert not whole.doubts
    assert estimate(whole) == by_hand(FRAME)


def test_a_folder_of_renamed_files_is_told_by_its_content(tmp_path):
    records = batches(ROWS)
    write_json(tmp_path, records[:2], "output-1.json")
    write_json(tmp_path, records[2:], "output-2.json")
    assert_same(ope.load(tmp_path), FRAME)

    (tmp_path / "table").mkdir()
    FRAME.to_parquet(tmp_path / "table" / "log.parquet")
    write_json(tmp_path / "table", [{"n_rows": len(FRAME)}], "output-stats.json")
    assert_same(ope.load(tmp_path / "table"), FRAME)
