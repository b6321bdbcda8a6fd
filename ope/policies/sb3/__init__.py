"""Stable-Baselines3 models as policies. Nothing here loads torch until a model is given."""

from ope.policies.sb3.policy import SB3Policy

__all__ = ["SB3Policy"]
