"""Labels of states and actions mean the same after a log is written and read again."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from gymnasium import spaces
from sklearn.tree import DecisionTreeClassifier

import ope

LEVELS = ["low", "medium", "high", "never"]
DOSES = ["none", "some", "all"]
# Places among the labels. Each row is an episode, and each action has probability 1/2.
STATES = np.array([2, 0, 1, 2, 2, 0, 1, 2])
ACTIONS = np.array([1, 0, 1, 0, 1, 1, 0, 1])
REWARDS = 2.0 ** np.arange(8)
# Every policy here takes action 1 in state 2, and otherwise action 0.
VALUE = pytest.approx(np.mean(2 * REWARDS * ((STATES == 2) == ACTIONS)))
BY_PLACE = np.eye(3)[[0, 0, 1, 0]]


def table(levels=LEVELS, doses=DOSES):
    states = np.array(levels, object)[STATES]
    return pd.DataFrame(
        {
            "obs_severity": states,
            "obs_age": STATES[::-1] + 40,
            "abstraction_dose": states,
            "action_dose": np.array(doses, object)[ACTIONS],
            "reward": REWARDS,
            "behavior_prob": 0.5,
            "next_obs_severity": states[::-1],
            "next_obs_age": 50,
            "next_abstraction_dose": states[::-1],
        }
    )


def orders(levels=LEVELS, doses=DOSES):
    return {"obs_severity": levels, "abstraction_dose": levels, "dose": doses}


def labeled(levels=LEVELS, doses=DOSES, **options):
    return ope.Episodes.from_frame(table(levels, doses), labels=orders(levels, doses), **options)


def rule(obs):
    return "some" if obs["severity"] == "high" else "none"


def value(log, policy):
    return ope.evaluate(log, policy, estimators=["IS"])["IS"].value


def saved(log, path, **options):
    log.save(path)
    return ope.load(path, **options)


def exported(log, path, **options):
    log.to_frame().to_json(path, orient="records", lines=True)
    return ope.load(path, **options)


def as_csv(log, folder):
    log.save(folder / "log.csv")
    return pd.read_csv(folder / "log.csv")


def through(way, log, folder, **options):
    if way == "frame":
        return ope.Episodes.from_frame(log.to_frame(), **options)
    if way == "read_csv":
        return ope.Episodes.from_frame(as_csv(log, folder).dropna(), **options)
    return saved(log, folder / f"log.{way}", **options)


def assert_places(log):
    np.testing.assert_array_equal(log.obs["severity"], STATES)
    np.testing.assert_array_equal(log.final_obs["severity"], STATES[::-1])
    np.testing.assert_array_equal(log.abstractions[0], STATES)
    np.testing.assert_array_equal(log.final_abstractions[0], STATES[::-1])
    np.testing.assert_array_equal(log.actions[:, 0], ACTIONS)


def assert_every_policy_agrees(log):
    features = pd.DataFrame({"severity": STATES})
    classifier = DecisionTreeClassifier().fit(features, np.where(STATES == 2, "some", "none"))
    by_label = {"high": "some"}
    assert value(log, rule) == VALUE
    assert value(log, lambda obs: by_label.get(obs["severity"], 0)) == VALUE
    assert value(log, classifier) == VALUE
    assert value(log, ope.FactoredPolicy([BY_PLACE])) == VALUE


@pytest.mark.parametrize("way", ["csv", "tsv.gz", "parquet", "frame", "read_csv"])
def test_every_policy_keeps_its_value(way, tmp_path):
    log = through(way, labeled(), tmp_path)
    assert_places(log)
    assert_every_policy_agrees(log)
    assert list(log.traits["obs_severity"]) == list(table()["obs_severity"])
    assert not log.doubts
    assert not log.notes


ODD = [
    ["1", "NA", "", "x"],
    ["=1+1", "-", "@high", "'+1"],
    ["a,b", 'c, "d"', "é\n\t;", "[1, 2]"],
    [2, 1, 0, 3],
    [f"{name} " * 20 + "." for name in LEVELS],
]


@pytest.mark.parametrize("levels", ODD, ids=range(len(ODD)))
def test_odd_labels_stay_as_they_are(levels, tmp_path):
    original = labeled(levels, levels[:3])
    log = saved(original, tmp_path / "log.csv")
    assert_places(log)
    assert value(log, lambda obs: str(levels[int(obs["severity"] == levels[2])])) == VALUE
    assert_places(ope.load(tmp_path / "log.csv", labels=orders(levels, levels[:3])))
    cells = pd.read_csv(tmp_path / "log.csv", dtype=str, keep_default_na=False).to_numpy().ravel()
    assert not any(cell.startswith(("=", "+", "-", "@")) for cell in cells)


def test_the_table_still_holds_numbers(tmp_path):
    log = ope.Episodes.from_frame(table(doses=[0, 1]), labels=orders(doses=[0, 1]))
    np.testing.assert_array_equal(log.to_frame().astype(float)["obs_severity"], STATES)
    np.testing.assert_array_equal(as_csv(log, tmp_path)["obs_severity"], STATES)
    by_number = ope.load(tmp_path / "log.csv", labels={"obs_severity": range(3)})
    assert value(by_number, lambda obs: int(obs["severity"] == 2)) == VALUE


@pytest.mark.parametrize("way", ["csv", "parquet", "frame"])
def test_labels_follow_their_column_and_take_a_new_order(way, tmp_path):
    log = through(way, labeled(), tmp_path, columns={"obs": ["obs_age", "obs_severity"]})
    assert value(log, lambda obs: int(obs[1] == "high" and obs[0] >= 40)) == VALUE
    log = through(way, labeled(), tmp_path, labels={"obs_severity": LEVELS[::-1]})
    np.testing.assert_array_equal(log.obs["severity"], 3 - STATES)
    np.testing.assert_array_equal(log.final_obs["severity"], 3 - STATES[::-1])
    assert value(log, rule) == VALUE


def test_a_state_so_wide_that_it_is_written_as_lists(tmp_path):
    frame = table().assign(**{f"x{i}": i for i in range(40)})
    columns = {"obs": [*frame.filter(regex="^x"), "obs_severity"], "next_obs": None}
    log = ope.Episodes.from_frame(frame, columns=columns, labels=orders())
    assert value(saved(log, tmp_path / "log.csv"), lambda obs: int(obs[40] == "high")) == VALUE


def test_an_export_refuses_a_rule_until_it_has_the_labels(tmp_path):
    path = tmp_path / "log.jsonl"
    log = exported(labeled(), path, labels={"dose": DOSES})
    assert value(log, ope.FactoredPolicy([BY_PLACE])) == VALUE
    for lost in (log, saved(log, tmp_path / "log.csv"), saved(log, tmp_path / "log.parquet")):
        with pytest.raises(ope.InputError, match=r"labels=\{'obs_severity'"):
            value(lost, rule)
    assert value(ope.load(path, labels=orders()), rule) == VALUE
    with pytest.raises(ope.InputError, match="'obs_severity' stand for another list"):
        ope.load(path, labels=orders(LEVELS[::-1]))


def test_parquet_without_our_metadata_is_such_an_export(tmp_path):
    arrow = pa.Table.from_pandas(labeled().to_frame()).replace_schema_metadata()
    pq.write_table(arrow, tmp_path / "log.parquet")
    with pytest.raises(ope.InputError, match=r"labels=\{'obs_severity'"):
        value(ope.load(tmp_path / "log.parquet"), rule)
    assert value(ope.load(tmp_path / "log.parquet", labels=orders()), rule) == VALUE


def test_exported_actions_that_look_like_numbers_stay_labels(tmp_path):
    path = tmp_path / "log.jsonl"
    log = exported(labeled(doses=[1, 0, 2]), path)
    with pytest.raises(ope.InputError, match=r"labels=\{'dose'"):
        value(log, ope.FactoredPolicy([BY_PLACE]))
    assert (
        value(ope.load(path, labels={"dose": [1, 0, 2]}), ope.FactoredPolicy([BY_PLACE])) == VALUE
    )


def test_actions_that_start_at_1_are_not_counted_from_0(tmp_path):
    log = saved(labeled(action_space=spaces.Discrete(3, start=1)), tmp_path / "log.csv")
    assert value(log, rule) == VALUE
    with pytest.raises(ope.InputError, match=r"labels=\{'dose'"):
        value(log, lambda obs: 1)


def test_edits_of_the_table(tmp_path):
    frame = as_csv(labeled(), tmp_path)
    read = ope.Episodes.from_frame
    assert value(read(frame.iloc[::-1].assign(obs_new=1)), rule) == VALUE
    assert value(read(labeled().to_frame().drop(columns="obs_age")), rule) == VALUE
    assert value(read(frame.assign(obs_severity=table()["obs_severity"])), rule) == VALUE
    with pytest.raises(ope.InputError, match="no longer fit"):
        value(read(frame.assign(obs_severity=STATES + 5)), rule)
    renamed = frame.rename(columns={"obs_severity": "severity"})
    assert value(read(renamed, columns={"obs_severity": "severity"}), rule) == VALUE
    assert "labels of 'obs_severity' were left out" in read(renamed).notes[0]


def test_logs_with_different_labels_are_not_joined_in_silence(tmp_path):
    other = ope.Episodes.from_frame(table(), labels=orders(LEVELS[::-1]))
    frames = [as_csv(log, tmp_path) for log in (labeled(), other)]
    text = pd.concat(frames).assign(episode=range(16)).to_csv()
    log = ope.Episodes.from_frame(pd.read_csv(io.StringIO(text)))
    assert "'obs_severity' has several meanings" in log.doubts[0]


def test_text_that_would_come_back_as_numbers_gets_a_warning(tmp_path):
    log = ope.Episodes.from_frame(table(["a", "1", "b"]))
    log.save(tmp_path / "log.csv")
    with pytest.warns(UserWarning, match="text in '.*', such as '1'"):
        log[STATES == 1].save(tmp_path / "log.csv")


def test_a_rule_that_compares_bare_places_with_text_gets_a_warning():
    log = ope.Episodes.from_frame(table().assign(obs_severity=STATES, next_obs_severity=0))
    with pytest.warns(UserWarning, match="compares 'obs_severity' with the text 'high'"):
        value(log, rule)
    assert value(log, lambda obs: {2: "some"}.get(obs["severity"], "none")) == VALUE
    assert value(log, lambda obs: "none" if obs["severity"] != 2.0 else "some") == VALUE


def test_a_classifier_is_not_given_the_places_of_an_abstractions_numbers():
    log = labeled([10, 20, 30])
    classifier = DecisionTreeClassifier().fit(table([10, 20, 30])[["abstraction_dose"]], ACTIONS)
    with pytest.raises(ope.InputError, match="'abstraction_dose' are counted from 0"):
        value(log, classifier)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_minari_keeps_the_labels_and_the_order_of_columns(tmp_path, monkeypatch):
    pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    log = ope.load(labeled(action_space=spaces.Discrete(3)).to_minari("labeled-v0"))
    assert_places(log)
    assert_every_policy_agrees(log)
    unnamed = DecisionTreeClassifier().fit(np.c_[STATES, np.zeros(8)], STATES == 2)
    assert value(log, unnamed) == VALUE
    assert log.obs_columns == ("obs_severity", "obs_age")


def test_a_folder_whose_files_number_the_labels_differently_is_refused(tmp_path):
    def save(name, first_id, levels):
        frame = table().assign(episode=first_id + np.arange(8))
        ope.Episodes.from_frame(frame, labels=orders(levels)).save(tmp_path / name)

    save("a.parquet", 0, LEVELS)
    save("b.parquet", 8, LEVELS)
    assert ope.load(tmp_path).obs["severity"].tolist() == [*STATES, *STATES]
    save("b.parquet", 8, LEVELS[::-1])
    with pytest.raises(ope.InputError, match=r"a.parquet numbers .*'low'.*b.parquet as .?'never'"):
        ope.load(tmp_path)


def test_a_folder_whose_files_order_the_state_differently_is_refused(tmp_path):
    for i, state in enumerate([["age", "weight"], ["weight", "age"]]):
        frame = pd.DataFrame({"episode": [i], "age": 40, "weight": 70, "action": 0, "reward": 1})
        ope.Episodes.from_frame(frame, columns={"obs": state}).save(tmp_path / f"{i}.parquet")
    with pytest.raises(ope.InputError, match=r"from .?'age', 'weight'.*from .?'weight', 'age'"):
        ope.load(tmp_path)


def test_labels_that_only_some_files_of_a_folder_have_count_as_lost(tmp_path):
    frame = table().filter(regex="^(?!next|abs)")
    with_labels = {"obs_severity": LEVELS, "dose": DOSES}
    ope.Episodes.from_frame(frame, labels=with_labels).save(tmp_path / "a.parquet")
    places = frame.assign(obs_severity=STATES, episode=8 + np.arange(8))
    ope.Episodes.from_frame(places, labels={"dose": DOSES}).save(tmp_path / "b.parquet")
    with pytest.raises(ope.InputError, match="labels that the table has lost"):
        value(ope.load(tmp_path), rule)
    assert value(ope.load(tmp_path, labels=with_labels), rule) == VALUE


@pytest.mark.parametrize("n_jobs", [None, 1], ids=["loaded", "in blocks"])
def test_a_saved_csv_keeps_its_labels_when_it_is_converted_to_parquet(tmp_path, n_jobs):
    labeled().save(tmp_path / "log.csv")
    path = tmp_path / "log.parquet"
    pd.read_csv(tmp_path / "log.csv").to_parquet(path)
    for labels in (None, {"obs_severity": LEVELS[::-1]}):
        options = {"load_options": {"labels": labels}, "n_jobs": n_jobs}
        assert ope.evaluate(path, rule, estimators=["IS"], **options)["IS"].value == VALUE


def test_an_npz_export_is_refused_with_labels_in_another_order(tmp_path):
    frame = labeled().to_frame().assign(action_dose=ACTIONS)
    np.savez(tmp_path / "log.npz", **{name: frame[name].to_numpy() for name in frame})
    with pytest.raises(ope.InputError, match="stand for another list of labels"):
        ope.load(tmp_path / "log.npz", labels={"obs_severity": LEVELS[::-1]})


def test_some_of_the_saved_labels_may_be_listed_even_if_they_are_numbers(tmp_path):
    labeled([2, 1, 0, 9]).save(tmp_path / "log.csv")
    log = ope.load(tmp_path / "log.csv", labels={"obs_severity": [2, 1, 0]})
    assert value(log, lambda obs: "some" if obs["severity"] == 0 else "none") == VALUE


def test_doses_come_back_from_text_as_the_numbers_that_they_are(tmp_path):
    log = labeled(doses=[0, 10, 20])
    log.save(tmp_path / "saved.csv")
    log.to_frame().to_csv(tmp_path / "exported.csv", index=False)
    for path in tmp_path.iterdir():
        assert ope.load(path).actions[:, 0].tolist() == (10 * ACTIONS).tolist()
        assert ope.load(path, labels={"dose": [0, 10, 20]}).actions[:, 0].tolist() == [*ACTIONS]


def test_watching_for_text_does_not_change_a_rules_arithmetic():
    def in_single_precision(obs):
        return int(np.float32(0.1) * obs["n"] > 0.3)

    frame = pd.DataFrame({"obs_n": 3, "action": ACTIONS, "reward": REWARDS, "behavior_prob": 0.5})
    is_taken = in_single_precision({"n": 3}) == ACTIONS
    found = value(ope.Episodes.from_frame(frame), in_single_precision)
    assert found == pytest.approx(np.mean(2 * REWARDS * is_taken))
