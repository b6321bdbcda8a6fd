"""Mix uniform actions into a policy. Axes: B states, A actions, D factors."""

import math
from functools import reduce

import numpy as np
from gymnasium import spaces
from scipy.linalg import khatri_rao

from ope.errors import InputError
from ope.policies.answers import Answer, as_distribution, entries_of
from ope.policies.distributions import Categorical, Distribution, is_density
from ope.policies.protocol import Batch, Policy, ask, describe, has_memory
from ope.policies.simple import UniformPolicy
from ope.policies.source import Source, suited_to
from ope.spaces import ActionLayout, Array, Space

# Replacing the whole action ties the factors together, so every joint action must be listed.
MAX_JOINT_ACTIONS = 256
UNCOUNTED = (
    "epsilon needs the number of actions. Load the log with action_space=... (--actions), or list "
    "every label in labels=... (--labels)."
)
_CONTINUOUS = (
    "epsilon is for discrete actions, and these are continuous. To explore, give the policy a "
    "density, as ope.SB3Policy(model, noise=0.1) does."
)


class EpsilonPolicy:
    """With probability `epsilon` a uniform action among those allowed, else the policy's.

    With `by_factor`, each factor makes that draw by itself.
    """

    def __init__(
        self, policy: Policy, epsilon: float, space: Space | None, by_factor: bool = False
    ) -> None:
        self._policy = policy
        self._epsilon = epsilon
        self._by_factor = by_factor
        own_space = getattr(policy, "action_space", None)
        self.action_space = space if own_space is None else own_space
        if self.action_space is not None:
            self._check(ActionLayout.of(self.action_space))
        self.has_memory = has_memory(policy)
        self.observation_space = getattr(policy, "observation_space", None)
        self.inputs = getattr(policy, "inputs", None)
        self.doubts = getattr(policy, "doubts", ())
        self._action_labels = getattr(policy, "_action_labels", None)
        what = "each factor" if by_factor else "the action"
        self.description = f"{describe(policy)}, with {what} uniform at ε = {epsilon:g}"

    def _suited_to(self, source: Source) -> Policy:
        policy = suited_to(self._policy, source)
        if source.action_space is None and source.actions is not None:
            if (source.actions != np.rint(source.actions)).any():
                raise InputError(_CONTINUOUS)
            if not getattr(policy, "counts_actions", True):
                raise InputError(UNCOUNTED)
        return EpsilonPolicy(policy, self._epsilon, source.action_space, self._by_factor)

    def _check(self, layout: ActionLayout) -> None:
        if not layout.discrete:
            raise InputError(_CONTINUOUS)
        n_joint = math.prod(layout.sizes)
        if len(layout) > 1 and not self._by_factor and n_joint > MAX_JOINT_ACTIONS:
            raise InputError(
                f"epsilon replaces the whole action, and {layout.space} has {n_joint:,} of those: "
                f"the limit is {MAX_JOINT_ACTIONS}. In a list of one policy per factor, or a "
                "FactoredPolicy, each factor explores by itself, at any size."
            )

    def distribution(self, batch: Batch) -> Answer:
        if self.action_space is None:
            answer = self._policy.distribution(batch)
            layout = _implied_layout(answer)
            self._check(layout)
            choice = as_distribution(answer, len(batch), layout)
        else:
            layout = ActionLayout.of(self.action_space)
            choice = ask(self._policy, batch, layout)
        uniform = ask(UniformPolicy(layout.space), batch, layout)
        if self._by_factor or len(layout) == 1:
            pairs = zip(choice.marginals, uniform.marginals, strict=True)
            return [self._mixed_factor(own, other) for own, other in pairs]
        mixed = self._mixed(_joint(choice), _joint(uniform))
        return mixed.reshape(len(batch), *layout.sizes)

    def _mixed_factor(self, own: Answer, uniform: Answer) -> Categorical:
        if len(uniform.table) == 1:  # without masks, states that shared a row still do
            return Categorical(self._mixed(own.table, uniform.table), own.rows)
        return Categorical.of(self._mixed(own.probs, uniform.probs))

    def _mixed(self, own: Array, uniform: Array) -> Array:
        return (1 - self._epsilon) * own + self._epsilon * uniform


def _joint(choice: Distribution) -> Array:
    """(B, joint actions), in row-major order."""
    if choice.joint is not None:
        return choice.joint.reshape(len(choice.joint), -1)
    by_factor = [np.asarray(marginal).T for marginal in choice.marginals]  # (A, B) each
    return np.asarray(reduce(khatri_rao, by_factor).T)


def _implied_layout(answer: Answer) -> ActionLayout:
    """From the widths of a policy's probabilities, where nothing declares the actions."""
    if isinstance(answer, np.ndarray):
        sizes = list(answer.shape[1:] or answer.shape)
    elif any(map(is_density, entries_of(answer))):
        raise InputError(_CONTINUOUS)
    else:
        sizes = [np.atleast_1d(entry).shape[-1] for entry in entries_of(answer)]
    return ActionLayout.of(spaces.MultiDiscrete(sizes))
