"""Turn what users pass as a policy into one that follows the protocol."""

import os
import sys
from typing import Any

from ope.errors import InputError
from ope.policies.protocol import Policy
from ope.policies.sb3 import SB3Policy


def as_policy(policy: Any) -> Policy:
    """A policy as it is; a Stable-Baselines3 model, or the path of its zip, as an `SB3Policy`."""
    if callable(getattr(policy, "distribution", None)):
        return policy
    # Whoever holds a model has imported its library, so there is no need to.
    sb3 = sys.modules.get("stable_baselines3.common.base_class")
    if isinstance(policy, str | os.PathLike) or (sb3 and isinstance(policy, sb3.BaseAlgorithm)):
        return SB3Policy(policy)
    raise InputError(
        f"{policy!r} is not a policy. Pass a UniformPolicy, a FactoredPolicy, a Stable-Baselines3 "
        "model, or an object with a distribution(batch) method."
    )
