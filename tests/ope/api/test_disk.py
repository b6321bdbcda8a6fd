"""A log that is read in blocks must give what it gives in memory."""

import json
import os
import re
import signal
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ope
from ope.api import disk
from ope.cli import main
from ope.cli.output import json_text
from ope.estimators.catalog import ESTIMATORS
from ope.estimators.importance import ImportanceSampling
from ope.logs.formats.parquet_part import Part
from ope.logs.streaming import source
from ope.logs.streaming.workers import Workers
from tests.logs import coins, errors, logged, table, target_of

NAMES = [name for name, one in ESTIMATORS.items() if isinstance(one, ImportanceSampling)]


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(source, "BLOCK_ROWS", 1000)
    monkeypatch.setattr(source, "SAMPLE_ROWS", 1000)


def write(frame, folder, n_files=1, row_group_size=333):
    folder.mkdir(exist_ok=True)
    for i, rows in enumerate(np.array_split(np.arange(len(frame)), n_files)):
        frame.iloc[rows].to_parquet(folder / f"part-{i}.parquet", row_group_size=row_group_size)
    return folder


def assert_same(streamed, loaded):
    assert list(streamed) == list(loaded)
    for name in loaded:
        ours, theirs = streamed[name], loaded[name]
        numbers = [[e.value, e.stderr, e.ess, *e.interval] for e in (ours, theirs)]
        np.testing.assert_allclose(*numbers, rtol=1e-9, atol=1e-12, err_msg=name)
        assert ours.by_factor == pytest.approx(theirs.by_factor, rel=1e-9, abs=1e-12)
    assert (streamed.n_episodes, streamed.n_steps) == (loaded.n_episodes, loaded.n_steps)
    assert streamed.logged_stderr == pytest.approx(loaded.logged_stderr)


@pytest.mark.parametrize(("n_files", "row_group_size"), [(1, 333), (7, 333), (1, 10**6)])
def test_episodes_that_span_files_and_row_groups_are_joined(tmp_path, n_files, row_group_size):
    env, log = logged("SysAdmin", 1000, n_machines=3, horizon=7)
    frame = log.to_frame().drop(columns=["terminated", "truncated"])
    frame = frame[frame["step"] <= frame["episode"] % 7]
    folder = write(frame, tmp_path, n_files, row_group_size)
    options = {"gamma": 0.9, "estimators": NAMES}
    streamed = ope.evaluate(folder, target_of(env), n_jobs=2, **options)
    loaded = ope.evaluate(ope.load(folder), target_of(env), **options)
    assert_same(streamed, loaded)
    pd.testing.assert_frame_equal(streamed.weights, loaded.weights)
    assert any("blocks" in note and "sample" in note for note in streamed.notes)


def test_a_large_log_is_streamed_unasked_and_fits_use_a_sample(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "STREAM_FROM", 0)
    env, log = logged("Inventory", 1000, n_products=2)
    log.save(tmp_path / "log.parquet")
    result = ope.evaluate(tmp_path / "log.parquet", target_of(env))
    assert result["DecPDIS"].value == pytest.approx(
        ope.evaluate(log, target_of(env))["DecPDIS"].value
    )
    assert any("Model" in note and "used a sample" in note for note in result.notes)
    truth = ope.true_value(env, target_of(env))
    assert abs(result["Model"].value - truth) < 4 * result["Model"].stderr


@pytest.mark.parametrize("ids", [["episode"], []])
def test_the_sample_is_drawn_from_the_whole_log(tmp_path, monkeypatch, ids):
    monkeypatch.setattr(source, "BLOCK_ROWS", 10_000)
    monkeypatch.setattr(source, "SAMPLE_ROWS", 3200)
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=8000)
    reward = rng.random(8000) < np.repeat([0.02, 0.6], 4000) * action
    frame = table(reward[:, None], action=action, obs=0)
    folder = write(frame[[*ids, "obs", "action", "reward", "behavior_prob"]], tmp_path, 2, 10**6)
    estimate = ope.evaluate(folder, coins(0.9), estimators=["Model"], n_jobs=1)["Model"]
    assert estimate.verdict == "ok"
    assert errors(estimate, 0.279) < 3


def test_long_episodes_are_sampled_whole_and_no_more_often_than_short_ones(tmp_path):
    frame = table([np.ones(n) for n in [1, 9] * 1000])
    sample = source.open_log(write(frame, tmp_path), {}, Workers(1)).sample
    assert (sample.lengths == 1 + 8 * (sample.ids % 2)).all()
    assert abs(np.mean(sample.lengths == 9) - 0.5) < 3 * 0.5 / np.sqrt(len(sample))


def test_only_the_episode_that_the_sample_missed_is_added_to_it(tmp_path):
    frame = table(np.arange(5000)[:, None])
    opened = source.open_log(write(frame, tmp_path), {}, Workers(1))
    missed = np.setdiff1d(np.arange(100), opened.sample.rewards)[0]
    larger = opened.sampling(opened.blocks[0], lambda log: missed in log.rewards)
    assert np.setdiff1d(larger.sample.rewards, opened.sample.rewards).tolist() == [missed]


def test_unmapped_columns_are_checked_from_disk_too(tmp_path):
    frame = table(np.ones((1000, 4)))
    late_end = (frame["episode"] > 800) & (frame["step"] == 1)
    best = ope.evaluate(write(frame.assign(done=late_end), tmp_path, 2), n_jobs=1).recommended
    assert best.verdict == "unreliable"
    assert re.search(r"'done' has True in row \d+ of .*part-1", best.reasons[0])
    steps = frame.drop(columns="episode").rename(columns={"step": "turn"})
    best = ope.evaluate(write(steps, tmp_path, 2), n_jobs=1).recommended
    assert best.verdict == "unreliable"
    assert "'turn' is a sign of episodes" in best.reasons[0]


def test_a_bandit_log_with_its_own_column_names(tmp_path):
    rng = np.random.default_rng(0)
    frame = table(rng.random((5000, 1)), target=rng.uniform(0.3, 0.7, 5000))
    folder = write(
        frame.drop(columns=["episode", "step"]).rename(columns={"reward": "y"}), tmp_path
    )
    options, names = {"columns": {"reward": "y"}}, ["IS", "WIS"]
    streamed = ope.evaluate(folder, estimators=names, load_options=options, n_jobs=1)
    assert_same(streamed, ope.evaluate(ope.load(folder, **options), estimators=names))


def test_a_remainder_that_the_sample_missed_still_counts(tmp_path):
    log = logged("Chain", 3000, horizon=3)[1]
    rewards = log.rewards + 50 * (np.arange(log.n_steps) == 4800)
    folder = write(replace(log, rewards=rewards).to_frame(), tmp_path)
    options = {"estimators": ["PDIS", "DecPDIS", "GraphPDIS"]}
    streamed = ope.evaluate(folder, coins(0.6, 0.6), n_jobs=2, **options)
    assert_same(streamed, ope.evaluate(ope.load(folder), coins(0.6, 0.6), **options))
    assert streamed["DecPDIS"].verdict == "unreliable"


def test_a_factor_that_earns_only_outside_the_sample_can_still_be_cut_short(tmp_path):
    frame = logged("Chain", 6000, horizon=3)[1].to_frame()
    stops = frame["action_horizontal"]
    frame = frame[stops.groupby(frame["episode"]).cumsum() == stops].filter(regex="^(?!next|t)")
    earned = 1.0 * ((frame["episode"] // 20 == 160) & (frame["step"] == 1))
    frame = frame.assign(reward_vertical=earned, reward=frame["reward_horizontal"] + earned)
    folder, options = write(frame, tmp_path), {"estimators": ["DecPDIS", "GraphPDIS"]}
    streamed = ope.evaluate(folder, coins(0.6, 0.6), n_jobs=2, **options)
    assert_same(streamed, ope.evaluate(ope.load(folder), coins(0.6, 0.6), **options))
    assert streamed["DecPDIS"].verdict == "unreliable"


@pytest.mark.parametrize(
    ("estimator", "keep_bytes", "n_reads"),
    [("PDIS", 0, 2), ("PDIS", 10**6, 1), ("GraphPDIS", 0, 3), ("GraphPDIS", 10**6, 2)],
)
def test_columns_are_read_no_more_often_than_needed(
    tmp_path, monkeypatch, estimator, keep_bytes, n_reads
):
    """`Graph` learns its weights from the sample, which must therefore be drawn first."""
    monkeypatch.setattr(disk, "KEEP_BYTES", keep_bytes)
    log = logged("Chain", 1000, horizon=10)[1]
    folder, rows, batches = write(log.to_frame(), tmp_path, 1, 1000), {}, Part.batches

    def counted(self, columns, *more):
        for batch in batches(self, columns, *more):
            rows.update({name: rows.get(name, 0) + len(batch) for name in columns})
            yield batch

    monkeypatch.setattr(Part, "batches", counted)
    ope.evaluate(folder, coins(0.6, 0.6), estimators=[estimator], n_jobs=1)
    assert rows["reward"] // log.n_steps == n_reads
    assert {n // log.n_steps for name, n in rows.items() if "obs" in name} == {1}


@pytest.mark.parametrize("rows_with_remainder", [[], [0], [4800], range(9000)])
def test_the_answer_is_the_same_whenever_the_sample_is_drawn(tmp_path, rows_with_remainder):
    log = logged("Chain", 3000, horizon=3)[1]
    rewards = log.rewards + 50 * np.isin(np.arange(log.n_steps), rows_with_remainder)
    folder = write(replace(log, rewards=rewards).to_frame(), tmp_path)
    drawn_first = source.open_log(folder, {}, Workers(1))
    assert len(drawn_first.sample) < len(log)
    options = {"estimators": ["PDIS", "DecPDWIS"], "n_jobs": 1}
    on_the_way = ope.evaluate(folder, coins(0.6, 0.6), **options)
    assert json_text(on_the_way) == json_text(ope.evaluate(drawn_first, coins(0.6, 0.6), **options))
    loaded = ope.evaluate(ope.load(folder), coins(0.6, 0.6), estimators=options["estimators"])
    assert_same(on_the_way, loaded)


@pytest.mark.parametrize("keep_bytes", [0, 65_000, 10**6])
def test_blocks_give_the_same_whether_kept_or_read_again(tmp_path, monkeypatch, keep_bytes):
    """Whole numbers take less room, so the middle budget keeps just the blocks that have them."""
    monkeypatch.setattr(disk, "KEEP_BYTES", keep_bytes)
    rng = np.random.default_rng(0)
    rewards = np.concatenate([rng.integers(9, size=(500, 5)), rng.normal(size=(500, 5))])
    folder = write(table(rewards, target=rng.uniform(0.2, 0.8, rewards.size)), tmp_path)
    options = {"gamma": 0.9, "estimators": ["PDIS", "PDWIS"]}
    streamed = ope.evaluate(folder, n_jobs=2, **options)
    assert_same(streamed, ope.evaluate(ope.load(folder), **options))


@pytest.mark.parametrize("as_id", [int, "id{}".format])
def test_an_episode_in_two_places_is_refused(tmp_path, as_id):
    frame = logged("Chain", 1000, horizon=4)[1].to_frame()
    frame["episode"] = frame["episode"].map(as_id)
    folder = write(frame, tmp_path)
    assert ope.evaluate(folder, coins(0.5, 0.5), estimators=["IS"], n_jobs=1).n_episodes == 1000
    write(pd.concat([frame.drop(index=[2, 3]), frame.loc[[2, 3]]]), tmp_path)
    with pytest.raises(ope.InputError, match=f"Episode '?{as_id(0)}'? has rows in several places"):
        ope.evaluate(folder, coins(0.5, 0.5), n_jobs=1)


def test_a_bad_cell_is_named_by_its_file_and_row(tmp_path):
    frame = logged("Chain", 1000, horizon=4)[1].to_frame()
    frame.loc[3950, "reward"] = np.nan
    with pytest.raises(ope.InputError, match=r"row 1950 of .*part-1.parquet"):
        ope.evaluate(write(frame, tmp_path, 2), coins(0.5, 0.5), n_jobs=2)


def test_a_streamed_comparison_is_not_paired_and_says_so(tmp_path):
    folder = write(logged("Chain", 1000, horizon=4)[1].to_frame(), tmp_path)
    policies, options = [coins(0.6, 0.6), coins(0.4, 0.4)], {"estimators": ["PDIS"]}
    streamed = ope.compare(folder, policies, n_jobs=1, **options)
    paired = ope.compare(folder, policies, **options).differences[0]
    assert streamed.differences[0].value == pytest.approx(paired.value)
    assert streamed.differences[0].stderr >= paired.stderr
    assert "not paired" in streamed.notes[-1]


def test_a_dask_cluster_gives_the_same_even_if_a_worker_is_killed(tmp_path, capsys):
    from dask.distributed import Client, LocalCluster

    folder, mark = write(logged("Chain", 2000)[1].to_frame(), tmp_path / "log"), tmp_path / "mark"
    options = {"gamma": 0.9, "estimators": ["WIS", "PDWIS", "DecPDWIS"]}
    loaded, driver = ope.evaluate(ope.load(folder), coins(0.6, 0.6), **options), os.getpid()

    class Fatal:
        """Kills the first worker that reaches it."""

        def distribution(self, batch):
            if os.getpid() != driver and not mark.exists():
                mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return [[0.4, 0.6]] * 2

    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        assert_same(ope.evaluate(folder, coins(0.6, 0.6), client=client, **options), loaded)
        assert_same(ope.evaluate(folder, Fatal(), client=client, **options), loaded)
        assert mark.exists()
        flags = ["--policy", "uniform", "--json", "--scheduler", cluster.scheduler_address]
        assert main(["evaluate", str(folder), "--gamma", "0.9", *flags]) == 0
    found = json.loads(capsys.readouterr().out)["estimates"]["PDIS"]["value"]
    assert found == pytest.approx(loaded.logged_value)


@pytest.mark.parametrize("as_id", [int, lambda n: -n, "id{}".format])
def test_the_sample_holds_the_same_episodes_whatever_their_ids(tmp_path, as_id):
    frame = table([np.full(1 + n % 4, n) for n in range(1500)])
    plain = source.open_log(write(frame, tmp_path / "plain"), {}, Workers(1)).sample
    frame["episode"] = frame["episode"].map(as_id)
    renamed = source.open_log(write(frame, tmp_path / "renamed"), {}, Workers(1)).sample
    assert 0 < len(plain) < 1500
    assert (plain.lengths == 1 + plain.ids % 4).all()
    np.testing.assert_array_equal(renamed.rewards, plain.rewards)


def test_end_flags_are_read_from_any_bit_of_a_byte(tmp_path):
    lengths = 1 + np.arange(900) % 5
    frame = table([np.ones(n) for n in lengths])
    is_last = frame["episode"] != frame["episode"].shift(-1)
    frame = frame.assign(terminated=is_last & (frame["episode"] % 3 == 0))
    frame = frame.assign(truncated=is_last & ~frame["terminated"])
    opened = source.open_log(write(frame, tmp_path, row_group_size=10**6), {}, Workers(1))
    assert any(block.start % 8 for block in opened.blocks)
    logs = list(opened.reader.episodes(opened.rows, opened.blocks))
    terminated = np.concatenate([log.terminated for log in logs])
    np.testing.assert_array_equal(terminated, np.arange(900) % 3 == 0)


@pytest.mark.parametrize("edited", [3, -1, 1.5])
def test_a_state_that_its_labels_do_not_fit_is_refused_outside_the_sample_too(tmp_path, edited):
    levels = ["low", "medium", "high"]
    frame = table(np.ones((3000, 1)), obs_severity=np.resize(levels, 3000))
    ope.Episodes.from_frame(frame, labels={"obs_severity": levels}).save(tmp_path / "log.csv")
    saved = pd.read_csv(tmp_path / "log.csv").astype({"obs_severity": float})
    folder = write(saved, tmp_path / "log")
    options = {"estimators": ["IS"], "n_jobs": 1}

    def rule(obs):
        return int(obs["severity"] == "high")

    loaded = ope.evaluate(ope.load(folder), rule, estimators=["IS"])
    assert_same(ope.evaluate(folder, rule, **options), loaded)
    sampled = source.open_log(folder, {}, Workers(1)).sample.ids
    saved.loc[np.setdiff1d(np.arange(3000), sampled)[-1], "obs_severity"] = edited
    with pytest.raises(ope.InputError, match="no longer fit"):
        ope.evaluate(write(saved, folder), rule, **options)
