"""Turn what users pass as a policy into one that follows the protocol."""

from typing import Any

from ope.errors import InputError
from ope.policies.protocol import Policy


def as_policy(policy: Any) -> Policy:
    if callable(getattr(policy, "distribution", None)):
        return policy
    raise InputError(
        f"{policy!r} is not a policy. Pass a UniformPolicy, a FactoredPolicy, a Stable-Baselines3 "
        "model, or an object with a distribution(batch) method."
    )
