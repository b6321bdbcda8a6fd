"""What printing shows: at most 20 lines of 80 columns, and no warning lost without a word."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from rich.cells import cell_len

import ope
from tests.logs import coins, walks

LONG = "This sentence goes on for a long while, as some reasons do. " * 3


@pytest.fixture(scope="module")
def log():
    frame = walks(400)[0].to_frame()
    return ope.Episodes.from_frame(frame.assign(site=frame["episode"] % 3))


@pytest.fixture(scope="module")
def result(log):
    estimators = ["IS", "WIS", "PDIS", "PDWIS", "DecPDIS", "DecPDWIS"]
    return ope.evaluate(log, coins(0.6, 0.6), estimators=estimators, by="site", factor_gains=True)


def assert_fits(answer):
    lines = str(answer).splitlines()
    assert len(lines) <= 20
    assert max(map(cell_len, lines)) <= 80
    assert html.escape(str(answer)) in answer._repr_html_()


def words(text):
    return " ".join(str(text).split())


def burdened(result, n_reasons, n_notes):
    reasons = tuple(f"Reason {i}. {LONG}" for i in range(n_reasons))
    best = replace(result.recommended, verdict="caution", reasons=reasons)
    notes = tuple(f"Note {i}. {LONG}" for i in range(n_notes))
    estimates = result.estimates | {best.name: best}
    return replace(result, recommended=best, estimates=estimates, notes=notes)


def test_a_plain_answer_and_its_details(result):
    plain = replace(result, subgroups=None, factor_gains=None)
    assert_fits(plain)
    assert str(plain).splitlines()[1].startswith(f"Gain +{result.gain.value:.2f}")
    assert not re.search("^IS ", str(plain), re.MULTILINE)
    assert all(re.search(f"^{name} ", plain.details(), re.MULTILINE) for name in result)


def test_a_note_is_routine_by_where_it_came_from_and_not_by_its_words(log):
    own_notes = ("Left out 12 episodes that never ended.", "IS is the name of a site.")
    frame = log.to_frame().drop(columns=["reward_x", "reward_y"])
    whole = replace(ope.Episodes.from_frame(frame), notes=own_notes)
    result = ope.evaluate(whole, coins(0.6, 0.6))
    assert all(f"Note: {note}" in str(result) for note in own_notes)
    assert "Left out DecIS" in result.details()
    assert "Left out DecIS" not in str(result)
    assert "--fit-behavior" in str(ope.evaluate(replace(whole, behavior=None), coins(0.6, 0.6)))


def test_checkpoints_that_differ_only_in_the_middle_are_told_apart(log):
    steps = [f"{i}00000" for i in range(1, 21)]
    policies = {
        f"checkpoints/run1/rl_model_{n}_steps.zip": coins(0.5, 0.4 + i / 100)
        for i, n in enumerate(steps)
    }
    comparison = ope.compare(log, policies, estimators=["PDWIS"])
    assert_fits(comparison)
    rows = str(comparison).partition("verdict\n")[2].partition("\nlogged ")[0].splitlines()
    assert len(rows) > 5
    for row, name in zip(rows, comparison.ranking, strict=False):
        assert f".{name.split('_')[2]}." in row.split()[0]


def test_unreliable_estimates_on_top_do_not_crowd_out_the_winner():
    rng = np.random.default_rng(0)
    taken = rng.integers(2, size=2000)
    frame = pd.DataFrame({"action_a": taken, "action_b": 0, "site": rng.integers(3, size=2000)})
    frame = frame.assign(reward=taken + rng.normal(size=2000), behavior_prob=0.5)
    policies = {f"wild{i}": coins(1 - i / 100, i / 20) for i in range(5, 19)}
    policies["x" * 400 + "sound"] = coins(0.7, 0)
    log = ope.Episodes.from_frame(frame)
    comparison = ope.compare(log, policies, estimators=["WIS"], by="site")
    assert comparison.better_than_logged == comparison.ranking[-1:]
    assert_fits(comparison)
    assert "sound earns more than the logging policy" in words(comparison)
    assert re.search(r"sound .* better .*\nlogged ", str(comparison))
    assert "sound: site" in str(comparison)


def test_tables_that_were_asked_for_are_shown(result):
    assert_fits(result)
    assert {"site", "0", "1", "2", "changing", "x", "y"} <= set(re.findall(r"\n(\w+)", str(result)))


@pytest.mark.parametrize("n_subgroups", [3, 48])
@pytest.mark.parametrize(("n_reasons", "n_notes"), [(1, 0), (2, 2), (4, 5), (9, 30)])
def test_every_warning_is_begun_or_counted(result, n_reasons, n_notes, n_subgroups):
    subgroups = pd.concat([result.subgroups] * (n_subgroups // 3)).assign(verdict="caution")
    result = replace(burdened(result, n_reasons, n_notes), subgroups=subgroups)
    assert_fits(result)
    assert words(result.recommended.reasons[0]) in words(result)
    counted = re.search(r"! (\d+) more warnings", str(result))
    begun = re.findall(r"(?:Reason|Note) \d+\.", str(result))
    assert len(begun) + int(counted[1] if counted else 0) == n_reasons + n_notes
    left_out = re.search(r"\((\d+) not ok\)", str(result))
    n_shown = len(re.findall(r"^\d .* caution$", str(result), re.MULTILINE))
    assert n_shown + int(left_out[1] if left_out else 0) == n_subgroups
    everything = [*result.notes, *result.recommended.reasons]
    assert all(words(text) in words(result.details()) for text in everything)


@pytest.mark.parametrize("name", ["runs/" * 60, "患者" * 70, "a\nb\x1b[2J" * 30], ids="abc")
def test_any_number_of_policies_with_any_names(log, name):
    policies = {f"{name}{i}": coins(0.5 + i / 24, 0.6) for i in range(12)}
    found = ope.compare(log, policies, estimators=["PDWIS"])
    assert_fits(found)
    assert "not every estimate can be trusted" in str(found)
    assert "\x1b" not in str(found)
    assert_fits(replace(found[found.ranking[0]], policy=name, notes=(name,)))
    results = {key: burdened(one, 3, 20) for key, one in found.results.items()}
    assert_fits(replace(found, results=results))
