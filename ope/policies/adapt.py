"""Turn what users pass as a policy into one that follows the protocol."""

from typing import Any

from ope.errors import InputError
from ope.policies.protocol import Policy
from ope.policies.sb3.policy import SB3Policy, is_model_or_path


def as_policy(policy: Any) -> Policy:
    """A policy as it is; a Stable-Baselines3 model, or the path of its zip, as an `SB3Policy`."""
    if callable(getattr(policy, "distribution", None)):
        return policy
    if is_model_or_path(policy):
        return SB3Policy(policy)
    raise InputError(
        f"{policy!r} is not a policy. Pass a UniformPolicy, a FactoredPolicy, a Stable-Baselines3 "
        "model, or an object with a distribution(batch) method."
    )
