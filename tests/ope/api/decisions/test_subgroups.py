import numpy as np
import pandas as pd
import pytest

import ope
from factored_envs import TabularEnv
from tests.logs import coins

QUICK = {"estimators": ["PDWIS"]}


def clinic(n=1500, seed=0):
    """Three doses each. A dose earns 1 at one site and -1 at the other."""
    rng = np.random.default_rng(seed)
    north = rng.random(n) < 0.5
    doses = rng.integers(2, size=(n, 3))
    rewards = np.where(north, 1, -1)[:, None] * doses + rng.normal(size=doses.shape)
    traits = {
        "episode": np.arange(n),
        "site": np.where(north, "north", "south"),
        "age": rng.integers(20, 90, n),
        "status": rewards.sum(axis=1) > 0,
        "outcome": rng.integers(2, size=n),
        "prior_outcome": rng.integers(2, size=n),
        "name": [f"patient {i}" for i in range(n)],
    }
    frame = pd.DataFrame({name: np.repeat(values, 3) for name, values in traits.items()})
    frame = frame.assign(step=np.tile(range(3), n), action=doses.ravel(), reward=rewards.ravel())
    return frame.assign(behavior_prob=0.5, pulse=rng.normal(size=3 * n))


def subgroups(frame, by, **options):
    log = ope.Episodes.from_frame(frame, **options)
    return ope.evaluate(log, coins(0.8), by=by, **QUICK).subgroups.set_index("subgroup")


@pytest.mark.parametrize("file", ["log.csv", "log.parquet"])
def test_a_column_of_the_file_in_any_order_of_rows(file, tmp_path):
    frame = clinic().sample(frac=1, random_state=0)
    frame.to_csv(tmp_path / file) if file.endswith("csv") else frame.to_parquet(tmp_path / file)
    found = ope.evaluate(tmp_path / file, coins(0.8), by="site", **QUICK).subgroups
    assert list(found["subgroup"]) == ["north", "south"]
    assert (abs(found["gain"] - [0.9, -0.9]) < 4 * found["gain_stderr"]).all()
    assert found["gain_high"][1] < 0 < found["gain_low"][0]


def test_subgroups_by_the_first_state_match_exact_values():
    rng = np.random.default_rng(0)
    transitions = rng.dirichlet([1, 1], size=(2, 2, 2))
    rewards = rng.normal(size=(2, 2, 2))

    def starting_with(start):
        return TabularEnv(transitions, rewards, [start, [0.5, 0.5]], horizon=4)

    behavior, target = coins(0.5, 0.5), coins(0.8, 0.3)
    log = ope.collect(starting_with([0.4, 0.6]), behavior, 1000, seed=0)
    found = ope.evaluate(log, target, gamma=0.9, by="obs_0").subgroups
    assert list(found["verdict"]) == ["ok", "ok"]
    for row, start in zip(found.itertuples(), np.eye(2), strict=True):
        value = ope.true_value(starting_with(start), target, gamma=0.9)
        gain = value - ope.true_value(starting_with(start), behavior, gamma=0.9)
        assert abs(row.value - value) < row.high - row.low
        assert abs(row.gain - gain) < 4 * row.gain_stderr


def test_a_selection_keeps_its_columns():
    frame = clinic(300)
    log = ope.Episodes.from_frame(frame)[(frame["site"] == "south").to_numpy()[::3]]
    found = ope.evaluate(log, coins(0.8), by="site", **QUICK)
    assert list(found.subgroups["subgroup"]) == ["south"]
    assert found.subgroups["value"][0] == pytest.approx(found.recommended.value)


def test_measurements_are_cut_at_their_quartiles_and_blanks_stand_apart():
    frame = clinic(101)
    frame["age"] = frame["episode"].where((frame["episode"] > 0) & (frame["step"] == 0))
    found = subgroups(frame, "age")
    assert list(found.index) == ["1 to 25", "26 to 50", "51 to 75", "76 to 100", "(blank)"]
    assert list(found["n_episodes"]) == [25, 25, 25, 25, 1]
    assert found["verdict"]["(blank)"] == "unreliable"


def test_a_state_goes_by_the_tables_name_and_labels_and_by_its_first_step():
    frame = clinic(300)
    first_sites = frame["site"][::3].value_counts()
    frame.loc[frame["step"] > 0, "site"] = "north"
    options = {"columns": {"obs": ["pulse", "site"]}, "labels": {"site": ["south", "north"]}}
    assert subgroups(frame, "site", **options)["n_episodes"].to_dict() == first_sites.to_dict()


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("outcome", "named like an outcome"),
        ("status", "more frequent than the behavior's probabilities allow"),
        ("pulse", "changes within episodes"),
        ("reward", "actions could have changed"),
        ("action", "actions could have changed"),
        ("name", "1,500 values"),
        ("sit", "Did you mean 'site'"),
        (["site"], "one column"),
    ],
)
def test_what_is_refused(by, message):
    frame = clinic()
    frame["status"] &= frame["site"] == "north"
    with pytest.raises(ope.InputError, match=message):
        subgroups(frame, by)


def test_a_column_that_the_behavior_read_is_no_outcome():
    frame = clinic(4000)
    chance = np.where(frame["prior_outcome"], 1.0, 0.2)
    frame["action"] = (np.random.default_rng(1).random(len(frame)) < chance).astype(int)
    frame["behavior_prob"] = np.where(frame["action"], chance, 1 - chance)
    found = subgroups(frame, "prior_outcome")
    assert found["verdict"]["1"] == "unreliable"
    assert "never takes" in found["reasons"]["1"]


def test_the_printout_says_what_a_column_beside_the_state_must_be():
    log = ope.Episodes.from_frame(clinic(200), columns={"obs": "age"})
    proviso = "was fixed before the first action"
    assert proviso in str(ope.evaluate(log, coins(0.8), by="site", **QUICK))
    assert proviso not in str(ope.evaluate(log, coins(0.8), by="age", **QUICK))


def test_without_probabilities_only_subgroups_of_the_state_can_be_ok():
    frame = clinic(600).drop(columns="behavior_prob")
    log = ope.Episodes.from_frame(frame, columns={"obs": "site"})
    assert set(ope.evaluate(log, coins(0.8), by="site").subgroups["verdict"]) == {"ok"}
    untested = ope.evaluate(log, coins(0.8), by="prior_outcome").subgroups
    assert set(untested["verdict"]) == {"caution"}
    assert untested["reasons"].str.contains("fixed before the first action").all()
