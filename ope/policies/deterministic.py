"""The deterministic version of a policy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from ope.errors import InputError
from ope.policies.adapt import as_policy, is_policy
from ope.policies.answers import Answer, as_probabilities
from ope.policies.distributions import Categorical, is_density, one_hot_mode
from ope.policies.protocol import Batch, Policy, describe, has_memory
from ope.policies.sb3.policy import SB3Policy, is_model_or_path
from ope.policies.simple import FactoredPolicy
from ope.policies.source import Source, suited_to
from ope.spaces import ActionLayout, Array


def deterministic(policy: object) -> Policy:
    """The policy that always takes the most probable action, or the first of several.

    Of a density it takes the median, clipped to the bounds: for a Gaussian, that is the mode.
    For a model, this is the policy of `predict(obs, deterministic=True)`.
    """
    if is_model_or_path(policy) and not is_policy(policy):
        return SB3Policy(policy, deterministic=True)
    policy = as_policy(policy)
    if isinstance(policy, SB3Policy):
        policy = policy._without_randomness()
    if type(policy) in (SB3Policy, _Deterministic):  # a subclass may add randomness of its own
        return policy
    if type(policy) is FactoredPolicy:
        return _factored(policy)
    return _Deterministic(policy)


class _Deterministic:
    """Another policy, with the mode or the median in place of each of its distributions."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self.description = _description(policy)
        self.has_memory = has_memory(policy)
        self.action_space = getattr(policy, "action_space", None)
        self.observation_space = getattr(policy, "observation_space", None)
        self.inputs = getattr(policy, "inputs", None)
        self.doubts = getattr(policy, "doubts", ())
        self._action_labels = getattr(policy, "_action_labels", None)
        self.counts_actions = getattr(policy, "counts_actions", True)

    def _suited_to(self, source: Source) -> Policy:
        suited = suited_to(self._policy, source)
        return self if suited is self._policy else _Deterministic(suited)

    def distribution(self, batch: Batch) -> Answer:
        answer = self._policy.distribution(batch)
        if isinstance(answer, Mapping):
            return self._choose_by_key(answer, len(batch))
        if isinstance(answer, list | tuple):
            return [self._choose(entry, len(batch)) for entry in answer]
        if isinstance(answer, np.ndarray) and answer.ndim > 1:  # a joint distribution
            flat = answer.reshape(len(answer), -1)
            return self._choose(flat, len(batch)).reshape(answer.shape)
        return self._choose(answer, len(batch))

    def _choose_by_key(self, part: Answer, n_states: int) -> Answer:
        if isinstance(part, Mapping):
            return {key: self._choose_by_key(inner, n_states) for key, inner in part.items()}
        if isinstance(part, list | tuple) and not all(isinstance(entry, Real) for entry in part):
            return [self._choose(entry, n_states) for entry in part]
        return self._choose(part, n_states)

    def _choose(self, entry: Answer, n_states: int) -> Answer:
        space = self.action_space
        continuous = space is not None and not ActionLayout.of(space).discrete
        if continuous and not is_density(entry):  # the actions themselves
            return entry
        return _mode_or_median(entry, n_states)


@dataclass(frozen=True)
class _DeterministicPart:
    """The deterministic version of a function among the parts of a `FactoredPolicy`."""

    function: Callable[[Array], Answer]

    def __call__(self, abstractions: Array) -> Array | Categorical:
        return _mode_or_median(self.function(abstractions), len(abstractions))


def _factored(policy: FactoredPolicy) -> FactoredPolicy:
    """It stays a `FactoredPolicy`, which is known to read only each factor's abstraction."""
    parts: list[Array | _DeterministicPart] = []
    for part in policy.parts:
        if isinstance(part, _DeterministicPart):
            parts.append(part)
        elif callable(part):
            parts.append(_DeterministicPart(part))
        else:
            parts.append(one_hot_mode(part))
    factored = FactoredPolicy(parts)
    factored.description = _description(policy)
    return factored


def _mode_or_median(entry: Answer, n_states: int) -> Array | Categorical:
    """One-hot probabilities in place of probabilities, and (B,) medians in place of a density."""
    if is_density(entry):
        medians = np.asarray(entry.ppf(np.float64(0.5)))
        shared = medians.shape in ((), (1,))
        return np.full(n_states, medians) if shared else medians
    if isinstance(entry, Categorical):
        return entry.greedy()
    try:
        return one_hot_mode(as_probabilities(entry, "The policy's answer"))
    except InputError as error:
        raise InputError(
            f"{error} A policy that returns its actions is deterministic already: leave out "
            "ope.deterministic."
        ) from None


def _description(policy: Policy) -> str:
    text = describe(policy)
    if ", stochastic" in text:
        return text.replace(", stochastic", ", deterministic")
    if ", greedy" in text or ", deterministic" in text:
        return text
    return f"{text}, deterministic"
