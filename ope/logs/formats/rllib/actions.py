"""From the actions and probabilities of RLlib's model to those that the environment met."""

from dataclasses import replace

import numpy as np
from gymnasium import spaces

from ope.errors import InputError, show
from ope.logs.formats.arrays.log import ArrayLog
from ope.logs.formats.arrays.replay_buffer import from_unit_scale
from ope.logs.table.actions import is_whole
from ope.logs.table.names import match_columns, option
from ope.spaces import Array, Space

# For a Gaussian, each factor's mean and then each one's log standard deviation.
DISTRIBUTION = "action_dist_inputs"
_PROB_COLUMNS = ("action_logp", "action_prob")
# The stored log-density was computed in float32.
_ROUNDING = 1e-3


def with_env_actions(log: ArrayLog, space: Space | None) -> ArrayLog:
    """The log with continuous actions on the environment's scale, and no false probabilities."""
    chosen = {name.stem for name in match_columns(list(log.arrays), log.columns).specified}
    prob_name = log.name_of("behavior_logprob") or log.name_of("behavior_prob")
    if prob_name not in _PROB_COLUMNS or chosen & {"behavior_prob", "behavior_logprob"}:
        prob_name = None
    if prob_name and not _log_probs(log, prob_name).any():
        log = _without_probabilities(
            log, prob_name, "it calls every action certain, as RLlib does even for random ones"
        )
        prob_name = None
    if "action" in chosen:
        return log

    actions = log.arrays["actions"]
    is_box = isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating)
    if actions.dtype.kind != "f" or (not is_box and (space is not None or is_whole(actions))):
        return log
    as_they_are = option("action", "actions")
    if not isinstance(space, spaces.Box):
        raise InputError(
            "RLlib stores continuous actions on a scale of -1 to 1, unless normalize_actions was "
            "False. To scale them back, give the environment's action_space (--actions LOW:HIGH). "
            f"To take them as they are, pass {as_they_are}."
        )
    actions = actions.reshape(len(actions), -1)
    if not space.is_bounded() or actions.shape[1] != space.low.size:
        return log  # RLlib does not scale the first, and the table's reader refuses the second
    log.cells("actions").require("actions", np.isfinite(actions), "Give finite numbers.")
    low, high = space.low.ravel(), space.high.ravel()
    log = replace(log, arrays=log.arrays | {"actions": from_unit_scale(actions, low, high)})
    log = log.noting(
        f"The actions were scaled from [-1, 1] to {space} and clipped, as RLlib does by default. "
        f"If normalize_actions was False, pass {as_they_are}."
    )
    if prob_name is None:
        return log
    return _with_env_probabilities(log, prob_name, actions, (high.astype(np.float64) - low) / 2)


def _log_probs(log: ArrayLog, name: str) -> Array:
    """(S,) from either of RLlib's columns."""
    cells = log.cells(name)
    values = cells.finite(name)
    if name == "action_logp":
        return values
    cells.require(name, values > 0, "The action was taken, so its probability is above 0.")
    return np.log(values)


def _with_env_probabilities(log: ArrayLog, name: str, actions: Array, stretch: Array) -> ArrayLog:
    """`actions` (S, D) are the model's, which the environment got times the (D,) `stretch`."""
    log_probs = _log_probs(log, name)
    clipped = np.abs(actions) >= 1
    if clipped.any():
        with_tails = _clipped_gaussian(log.arrays.get(DISTRIBUTION), actions, log_probs)
        if with_tails is None:
            why = "some actions were clipped, and the log does not give the probability of that"
            return _without_probabilities(log, name, why)
        log_probs = with_tails
    log_probs = log_probs - ~clipped @ np.log(stretch)
    values = log_probs if name == "action_logp" else np.exp(log_probs)
    return replace(log, arrays=log.arrays | {name: values})


def _clipped_gaussian(inputs: Array | None, actions: Array, log_densities: Array) -> Array | None:
    """(S,) log-probabilities that count the whole tail past a bound.

    None unless the (S, 2 D) `inputs` are those of a Gaussian with the (S,) `log_densities`.
    """
    from scipy.special import log_ndtr

    n_rows, n_factors = actions.shape
    if inputs is None or inputs.dtype.kind != "f" or inputs.shape != (n_rows, 2 * n_factors):
        return None
    means, log_stds = np.split(inputs.astype(np.float64), 2, axis=1)
    with np.errstate(all="ignore"):
        stds = np.exp(log_stds)
        by_factor = -0.5 * ((actions - means) / stds) ** 2 - log_stds - 0.5 * np.log(2 * np.pi)
    if not np.allclose(by_factor.sum(axis=1), log_densities, rtol=_ROUNDING, atol=_ROUNDING):
        return None
    by_factor = np.where(actions <= -1, log_ndtr((-1 - means) / stds), by_factor)
    by_factor = np.where(actions >= 1, log_ndtr((means - 1) / stds), by_factor)
    return np.asarray(by_factor.sum(axis=1))


def _without_probabilities(log: ArrayLog, name: str, why: str) -> ArrayLog:
    arrays = {other: values for other, values in log.arrays.items() if other != name}
    return replace(log, arrays=arrays).noting(f"{show(name)} was left out, as {why}.")
