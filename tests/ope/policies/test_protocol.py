from types import SimpleNamespace

import numpy as np
import pytest
from gymnasium import spaces
from scipy import stats

import ope
from ope.policies.fit import actions_fit, observations_fit
from ope.spaces import ActionLayout
from tests.ope.policies.asking import choose

PAIR = spaces.MultiDiscrete([2, 3])
BOX = spaces.Box(-1, 1, (1,))


def answering(answer):
    return SimpleNamespace(distribution=lambda batch: answer)


def test_float32_probabilities_that_miss_one_are_accepted():
    probs = np.array([[0.300001, 0.7]], np.float32)
    assert probs.sum() > 1
    (marginal,) = choose(answering([probs]), spaces.Discrete(2), 1).marginals
    assert marginal.probs.sum() == pytest.approx(1, abs=1e-15)
    assert marginal.probs[0, 1] == pytest.approx(0.7, abs=1e-5)


def test_positions_count_from_the_start():
    layout = ActionLayout.of(spaces.MultiDiscrete([2, 10], start=[0, 25]))
    assert layout.positions(np.array([[1, 30]])).tolist() == [[1, 5]]


@pytest.mark.parametrize(
    "shape", [lambda p: p, lambda p: p.reshape(1, 2, 3), lambda p: [p], lambda p: [p[0]]]
)
def test_a_joint_table_is_row_major(shape):
    choice = choose(answering(shape(np.array([[0, 0.1, 0.2, 0.3, 0.4, 0]]))), PAIR, 1)
    np.testing.assert_allclose(choice.marginals[0].probs, [[0.3, 0.7]])
    np.testing.assert_allclose(choice.marginals[1].probs, [[0.3, 0.5, 0.2]])
    np.testing.assert_allclose(np.exp(choice.group_log_prob(np.array([[1, 0]]), (0, 1))), 0.3)


def test_a_flat_policy_gets_joint_masks():
    masks = np.array([[True, True, False, True]])
    flat = ope.UniformPolicy(spaces.Discrete(4))
    choice = choose(flat, spaces.MultiDiscrete([2, 2]), 1, masks=masks)
    np.testing.assert_allclose(choice.joint, [[[0, 0.5], [0, 0.5]]])


@pytest.mark.parametrize("order", "CF")
def test_each_row_has_its_own_probabilities(order):
    probs = np.array([[0.1, 0.2, 0.7], [0.5, 0.4, 0.1]], order=order)
    (marginal,) = choose(answering([probs]), spaces.Discrete(3), 2).marginals
    np.testing.assert_allclose(np.exp(marginal.log_prob(np.array([2, 1]))), [0.7, 0.4])


def test_samples_follow_the_probabilities():
    probs, n = [0, 0.2, 0, 0.8, 0], 10_000
    choice = choose(answering([probs]), spaces.Discrete(5), n)
    counts = np.bincount(choice.sample(np.random.default_rng(0), n)[:, 0], minlength=5)
    assert counts[[0, 2, 4]].sum() == 0
    assert counts[1] / n == pytest.approx(0.2, abs=4 * np.sqrt(0.16 / n))
    assert choice.marginals[0].quantile(np.zeros(n))[0] == 1


def test_rounding_does_not_put_a_draw_on_a_bound():
    (marginal,) = choose(ope.UniformPolicy(BOX), BOX, 2).marginals
    assert (np.abs(marginal.quantile(np.array([0, 1 - 2.0**-53]))) < 1).all()


@pytest.mark.parametrize(
    ("answer", "space", "message"),
    [
        ([[0.5, 0.5]] * 3, PAIR, "chooses 3 sub-actions"),
        ([[0.5, 0.5]] * 2, PAIR, r"factor 1 has shape \(2, 2\)"),
        ([[0.5, 0.5], [[1, 0, 0], [0.5, 0.6, 0]]], PAIR, "in row 1"),
        ([[1.5, -0.5], [1, 0, 0]], PAIR, "at least 0"),
        ([[np.nan, 1], [1, 0, 0]], PAIR, "nan"),
        (["left", "up"], PAIR, "array of probabilities"),
        (np.full((2, 5), 0.2), PAIR, "return a list"),
        ([stats.norm()] * 2, PAIR, "Return probabilities"),
        ([[0.5, 0.5]], BOX, "Return a density"),
        ([stats.norm(np.zeros((2, 1)))], BOX, r"shape \(2, 1\)"),
        ([stats.norm(0, -1)], BOX, "scale above 0"),
    ],
)
def test_faulty_answers(answer, space, message):
    with pytest.raises(ope.InputError, match=message):
        choose(answering(answer), space, 2)


@pytest.mark.parametrize("name", ["obs", "abstractions"])
def test_reading_what_the_log_lacks(name):
    with pytest.raises(ope.InputError, match=f"'{name[:-1]}"):
        getattr(ope.Batch(np.zeros(1), np.zeros(1)), name)


@pytest.mark.parametrize(
    ("own", "other", "fits"),
    [
        (spaces.Discrete(6), PAIR, True),
        (PAIR, spaces.Discrete(6), False),
        (PAIR, spaces.MultiDiscrete([2, 3], start=[1, 1]), False),
        (spaces.MultiDiscrete([6]), PAIR, False),
        (spaces.MultiBinary(2), spaces.MultiDiscrete([2, 2]), True),
        (BOX, spaces.Box(-2, 2, (1,)), False),
        (BOX, spaces.Box(-1, 1, (1,), np.float64), True),
        (BOX, spaces.Discrete(3, start=-1), False),
    ],
)
def test_which_action_spaces_fit(own, other, fits):
    assert actions_fit(own, other) == fits


@pytest.mark.parametrize(
    ("own", "other", "fits"),
    [
        (BOX, spaces.Box(-9, 9, (1,)), True),
        (BOX, spaces.Box(-1, 1, (2,)), False),
        (PAIR, spaces.MultiDiscrete([2, 3], np.int32), True),
        (PAIR, spaces.MultiDiscrete([2, 4]), False),
        (PAIR, spaces.Box(0, 2, (2,)), False),
        (spaces.Box(0, 255, (3, 8, 8), np.uint8), spaces.Box(0, 1, (3, 8, 8)), False),
        (spaces.Dict(a=BOX), spaces.Dict(b=BOX), False),
        (spaces.Tuple([BOX, PAIR]), spaces.Tuple([BOX, PAIR]), True),
        (spaces.Discrete(3), spaces.Discrete(3, start=1), False),
    ],
)
def test_which_observation_spaces_fit(own, other, fits):
    assert observations_fit(own, other) == fits
