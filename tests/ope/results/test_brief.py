"""What printing shows: at most 20 lines of 80 columns, and no warning lost without a word."""

import html
import re
from dataclasses import replace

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


def test_only_notes_on_other_estimators_wait_for_the_details(result):
    name = result.recommended.name
    notes = ("IS had to guess.", "Left out DM, as it is slow.", f"{name} had to guess.", "Odd.")
    printed = str(replace(result, notes=notes))
    assert [f"Note: {note}" in printed for note in notes] == [False, False, True, True]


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
