"""The deterministic version of a discrete policy."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np

from ope.errors import InputError
from ope.policies.adapt import as_policy
from ope.policies.distributions import Categorical
from ope.policies.protocol import Batch, Policy, as_probabilities, describe, has_memory
from ope.policies.sb3 import SB3Policy
from ope.policies.simple import FactoredPolicy
from ope.spaces import ActionLayout, Array

_NO_DENSITY = (
    "A deterministic policy on continuous actions has no density, so no logged action can be "
    "weighted for it. Keep some noise: for a model, ope.SB3Policy(model, noise=0.1) or --noise "
    "0.1 is its deterministic action plus Gaussian noise."
)


def deterministic(policy: Any) -> Policy:
    """The policy that always takes the most probable action, or the first of several.

    For a model, this is the policy of `predict(obs, deterministic=True)`.
    """
    policy = as_policy(policy)
    space = getattr(policy, "action_space", None)
    if space is not None and not ActionLayout.of(space).discrete:
        raise InputError(_NO_DENSITY)
    if isinstance(policy, SB3Policy) and policy.epsilon is not None:
        policy = copy(policy)
        policy.epsilon = None
    if type(policy) is not FactoredPolicy:
        return _Deterministic(policy)
    factored = FactoredPolicy([_after(p) if callable(p) else _one_hot(p) for p in policy.parts])
    factored.description = _description(policy)
    return factored


class _Deterministic:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self.description = _description(policy)
        self.has_memory = has_memory(policy)
        self.action_space = getattr(policy, "action_space", None)
        self.observation_space = getattr(policy, "observation_space", None)
        self.inputs = getattr(policy, "inputs", None)

    def distribution(self, batch: Batch) -> Any:
        answer = self._policy.distribution(batch)
        if isinstance(answer, np.ndarray) and answer.ndim > 1:  # a joint distribution
            return _mode(answer.reshape(len(answer), -1)).reshape(answer.shape)
        return [_mode(e) for e in answer] if isinstance(answer, list | tuple) else _mode(answer)


def _description(policy: Policy) -> str:
    text = describe(policy)
    if ", stochastic" in text:
        return text.replace(", stochastic", ", deterministic")
    return text if ", greedy" in text or ", deterministic" in text else f"{text}, deterministic"


def _after(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    return lambda view: _mode(function(view))


def _mode(entry: Any) -> Any:
    if hasattr(entry, "logpdf"):
        raise InputError(_NO_DENSITY)
    if isinstance(entry, Categorical):
        return Categorical(_one_hot(entry.table), entry.rows)
    return _one_hot(as_probabilities(entry, "The policy's answer"))


def _one_hot(probs: Array) -> Array:
    return np.asarray(np.arange(probs.shape[-1]) == probs.argmax(axis=-1)[..., None], np.float64)
