import numpy as np
import pytest

from ope.logs.tape import Tape

EDGES = [sign * 2**bits + shift for bits in (7, 15, 31) for sign in (1, -1) for shift in (-1, 0, 1)]


@pytest.mark.parametrize("later", [*EDGES, 2**63 - 1, -(2**63), 0.5, np.uint8(200), True])
@pytest.mark.parametrize("layout", ["C", "F"])
def test_wide_steps_come_back_with_their_values_and_type(later, layout):
    small = np.arange(20_000).reshape(-1, 2) % 100
    steps = [small, np.full(small.shape, later), small]
    tape = Tape()
    for step in steps:
        tape.append({"x": step}, len(step))
    whole = np.concatenate(steps)
    places = np.random.default_rng(0).permutation(len(whole))
    taken = tape.take(["x"], places, layout)["x"]
    np.testing.assert_array_equal(taken, whole[places], strict=True)
