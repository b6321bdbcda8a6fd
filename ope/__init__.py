"""Off-policy evaluation: learn what a policy is worth from logs, without running it."""

import importlib
import importlib.util
from typing import TYPE_CHECKING

__all__ = [
    "Batch",
    "Comparison",
    "Difference",
    "Episodes",
    "Estimate",
    "FactoredPolicy",
    "InputError",
    "Policy",
    "Result",
    "ReturnDistribution",
    "SB3Policy",
    "StructureCheck",
    "UniformPolicy",
    "as_policy",
    "check",
    "collect",
    "compare",
    "deterministic",
    "evaluate",
    "load",
    "plot_study",
    "policy_divergence",
    "return_distribution",
    "study",
    "true_value",
]

if TYPE_CHECKING:
    from ope._public import *  # noqa: F403
else:
    # NumPy, pandas and SciPy take a second to import, which `ope --help` should not wait for.
    def __getattr__(name: str) -> object:
        if name in __all__:
            public = importlib.import_module("ope._public")
            globals()[name] = getattr(public, name)
            return globals()[name]
        if name.isidentifier() and importlib.util.find_spec(f"ope.{name}"):
            return importlib.import_module(f"ope.{name}")
        raise AttributeError(f"module 'ope' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__, "estimators", "learners"})
