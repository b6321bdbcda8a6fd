"""What a policy is, and how to ask one for its choice."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Protocol

from scipy.linalg import khatri_rao

from ope.errors import InputError
from ope.policies.answers import Answer, as_distribution, refuse_joint_probabilities
from ope.policies.by_key import check_keys
from ope.policies.distributions import Distribution
from ope.spaces import ActionLayout, Array, Tree


@dataclass(frozen=True, eq=False)
class Batch:
    """B states in which a policy is asked to choose."""

    steps: Array  # (B,) the step within the episode, from 0
    episodes: Array  # (B,) an integer that the rows of one episode share
    masks: Array | None = None  # (B, sum of the factors' sizes) True where allowed
    _obs: Tree = None
    _abstractions: tuple[Array, ...] | None = None

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def obs(self) -> Tree:
        """(B, ...) observations: an array, or a dict or tuple of arrays as in the space."""
        if self._obs is None:
            raise InputError(
                "The policy reads observations, but the log has no 'obs' or 'obs_<name>' column. "
                "Add it, or name yours with columns={'obs': ...}."
            )
        return self._obs

    @property
    def abstractions(self) -> tuple[Array, ...]:
        """Each factor's view of the state, (B,) or (B, k)."""
        if self._abstractions is None:
            raise InputError(
                "The policy reads abstractions, but there are none. A log needs an "
                "'abstraction_<factor>' column per factor, and an environment "
                "info['state_abstractions']."
            )
        return self._abstractions


class Policy(Protocol):
    """Anything with a `distribution` method is a policy.

    Optional attributes:
        action_space, observation_space: checked against the log's, or lent to a log without.
        description: how results name the policy.
        has_memory: True if the choice depends on earlier steps. Such a policy is shown each
            episode's steps once and in order, and an episode that is missing from a batch is over.
    """

    def distribution(self, batch: Batch) -> Answer:
        """Return a list with one entry per factor, or one array for all D factors.

        For discrete actions, an entry is probabilities, (B, A) or (A,), and the one array is the
        joint distribution (B, A_1, ..., A_D).

        For a `Box`, an entry is a frozen `scipy.stats` distribution or the actions (B,), and the
        one array is the actions (B, D). Draws and actions are clipped to the bounds.

        For a `Dict`, the answer may be a dict with the same keys. A key with several factors
        takes a list of entries.
        """


def describe(policy: Policy) -> str:
    return str(getattr(policy, "description", type(policy).__name__))


def has_memory(policy: Policy) -> bool:
    return bool(getattr(policy, "has_memory", False))


def ask(policy: Policy, batch: Batch, layout: ActionLayout) -> Distribution:
    """Call the policy, and check its answer against the action space."""
    check_keys(getattr(policy, "action_space", None), layout)
    if batch.masks is not None and _numbers_joint_actions(policy, layout):
        batch = replace(batch, masks=_joint_masks(batch.masks, layout))
    answer = policy.distribution(batch)
    if not layout.discrete and getattr(policy, "action_space", None) is None:
        refuse_joint_probabilities(answer, layout)
    return as_distribution(answer, len(batch), layout)


def _numbers_joint_actions(policy: Policy, layout: ActionLayout) -> bool:
    """Whether the policy sees the layout's several factors as one, as a DQN must."""
    own_space = getattr(policy, "action_space", None)
    if len(layout) == 1 or own_space is None:
        return False
    return len(ActionLayout.of(own_space)) == 1


def _joint_masks(masks: Array, layout: ActionLayout) -> Array:
    """(B, number of joint actions) True where every sub-action is allowed, in row-major order."""
    factor_masks = [mask.T for mask in layout.split_by_factor(masks)]  # (A, B) each
    return reduce(khatri_rao, factor_masks).T
