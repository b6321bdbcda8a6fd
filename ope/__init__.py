"""Off-policy evaluation: learn what a policy is worth from logs, without running it."""

from ope.errors import InputError
from ope.logs.collect import collect
from ope.logs.episodes import Episodes
from ope.policies.protocol import Batch, Policy
from ope.policies.simple import FactoredPolicy, UniformPolicy

__all__ = [
    "Batch",
    "Episodes",
    "FactoredPolicy",
    "InputError",
    "Policy",
    "UniformPolicy",
    "collect",
]
