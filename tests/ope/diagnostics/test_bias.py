"""How a measured bias widens an interval."""

import pytest
from scipy.stats import norm

from ope.diagnostics.intervals import Margins, allowing_for_bias


@pytest.mark.parametrize("bias", [0.3, 1.0, 4.0, 30.0])
def test_margins_that_allow_for_a_bias_keep_their_confidence(bias):
    z = norm.ppf(0.975)
    reach = allowing_for_bias(Margins(2 * z, 2 * z), 2 * bias, 2.0, 0.95).above / 2
    assert norm.cdf(reach - bias) - norm.cdf(-reach - bias) == pytest.approx(0.95)
