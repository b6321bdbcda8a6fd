"""The Markov check: once a child's parents are known, does the episode's past still help?"""

from collections.abc import Iterable

import numpy as np

from ope.spaces import Array
from ope.structure.parents import Family, Rows, bar_for
from ope.structure.variables import STEP, Frame, Key, Variable, previous, running_score, variable

FALSE_ALARMS = 0.02


def remembers(family: Family, rows: Rows, watched: Iterable[Key], n_children: int) -> bool:
    """Whether the child's own earlier surprises, or earlier `watched` variables, predict it."""
    starts = np.flatnonzero(np.diff(rows.episodes, prepend=-1))
    if not family.features or len(starts) == len(rows):
        return False
    steps = np.arange(len(rows)) - np.repeat(starts, np.diff(starts, append=len(rows)))
    surprises = family.features[0].residuals
    past: Frame = {
        Key("last surprise"): previous(_quartiles(surprises)),
        Key("surprises"): running_score(surprises, steps),
    }
    for key in dict.fromkeys(watched):
        if key != STEP:
            past[key.as_("earlier")] = previous(rows.frame[key])
            past[key.as_("all earlier")] = running_score(rows.frame[key].numbers, steps)
    return _any_helps(family, rows, past, n_children)


def is_confounded(family: Family, rows: Rows, log_probs: Iterable[Array], n_children: int) -> bool:
    """Whether the behavior knew something about the child that the log does not show."""
    knowledge = {Key("behavior", d): variable(x.round(6)) for d, x in enumerate(log_probs)}
    return _any_helps(family, rows, knowledge, n_children)


def _quartiles(values: Array) -> Variable:
    edge = 0.7 * values.std()
    return Variable((values > -edge).astype(np.intp) + (values > 0) + (values > edge), 4)


def _any_helps(family: Family, rows: Rows, extra: Frame, n_children: int) -> bool:
    bar = bar_for(FALSE_ALARMS, n_children * len(extra))
    return bool(Rows(extra, rows.episodes).weigh(family.features, [(k,) for k in extra], bar))
