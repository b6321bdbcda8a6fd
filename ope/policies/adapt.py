"""Turn what users pass as a policy into one that follows the protocol."""

from collections.abc import Mapping
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from ope.errors import InputError, show
from ope.policies.epsilon import EpsilonPolicy
from ope.policies.plain.classifiers import classes_by_output
from ope.policies.plain.policy import PerFactorPolicy, PlainPolicy
from ope.policies.protocol import Policy
from ope.policies.sb3.policy import SB3Policy, is_model_or_path
from ope.policies.simple import FactoredPolicy


def is_policy(value: object) -> TypeGuard[Policy]:
    return callable(getattr(value, "distribution", None))


def as_policy(source: Any, *, epsilon: float = 0.0) -> Policy:
    """The policy that `source` stands for. Whatever takes a policy calls this itself.

    Args:
        source: a deterministic function from one observation to an action; an array of
            probabilities (S, A) or of actions (S,) by discrete state; an object with
            `predict_proba` and `classes_`; a list or dict with one of these per factor; a
            Stable-Baselines3 model or its zip; or a policy.
        epsilon: the probability of taking a uniform action instead, among those allowed. In a
            list, a dict or a `FactoredPolicy`, each factor does so by itself.
    """
    is_number = isinstance(epsilon, int | float | np.number) and not isinstance(epsilon, bool)
    if not (is_number and 0 <= epsilon <= 1):
        raise InputError(f"epsilon is {epsilon!r}. Give a probability, from 0 to 1.")
    policy: Policy
    if isinstance(source, type) and {"distribution", "predict_proba"} & set(dir(source)):
        raise InputError(f"{source.__name__} is a class. Pass an instance of it.")
    if is_policy(source):
        policy = source
    elif is_model_or_path(source):
        policy = SB3Policy(source)
    elif isinstance(source, list | tuple | Mapping):
        policy = _per_factor(source)
    elif _is_plain(source):
        return _plain(source, float(epsilon))
    elif isinstance(source, pd.Series | pd.DataFrame):
        raise InputError(
            f"The policy is a {type(source).__name__}, whose index an array would lose. For a "
            "Series of actions by state, pass its .get. For probabilities, pass a NumPy array in "
            "which row 0 is state 0, and the columns are in the actions' order."
        )
    elif hasattr(source, "predict") and hasattr(source, "fit"):
        raise InputError(
            f"{type(source).__name__} has no predict_proba. For the action that it predicts, pass "
            "a function, as in lambda obs: model.predict([obs])[0]."
        )
    else:
        raise InputError(
            f"{show(source)} is not a policy. Pass a function from an observation to an action, a "
            "NumPy array by state, a classifier with predict_proba, a Stable-Baselines3 model, or "
            "an object with a distribution(batch) method."
        )
    if not epsilon:
        return policy
    by_factor = isinstance(policy, PerFactorPolicy) or type(policy) is FactoredPolicy
    return EpsilonPolicy(policy, float(epsilon), None, by_factor)


def _is_plain(source: object) -> bool:
    if is_policy(source) or is_model_or_path(source):  # a network is callable
        return False
    return isinstance(source, np.ndarray) or hasattr(source, "predict_proba") or callable(source)


def _plain(source: Any, epsilon: float = 0.0) -> PlainPolicy:
    if isinstance(source, np.ndarray):
        if source.ndim == 0 or source.size == 0:
            raise InputError(f"The policy's array is {source!r}. Give it a row for each state.")
        source = np.array(source)  # so that later edits do not reach the policy
    elif hasattr(source, "predict_proba"):
        classes_by_output(source)
    return PlainPolicy(source, epsilon)


def _per_factor(parts: list[Any] | tuple[Any, ...] | Mapping[Any, Any]) -> PerFactorPolicy:
    if isinstance(parts, Mapping):
        return PerFactorPolicy({str(key): _part(part, key) for key, part in parts.items()})
    return PerFactorPolicy([_part(part, d) for d, part in enumerate(parts)])


def _part(part: Any, key: object) -> PlainPolicy:
    if isinstance(part, PlainPolicy):
        return part
    if _is_plain(part):
        return _plain(part)
    if is_policy(part) or is_model_or_path(part):
        remedy = "To rank whole policies, use ope.compare."
    else:  # nested lists could be a table by state, or each factor's probabilities
        remedy = (
            "Give a table by state as a NumPy array or a dict's .get, one fixed action as a "
            "function, and fixed probabilities as ope.FactoredPolicy([probabilities, ...])."
        )
    raise InputError(
        "A list or dict holds a function, a NumPy array or a classifier for each factor, but its "
        f"entry {show(key)} is {show(part)}. {remedy}"
    )
