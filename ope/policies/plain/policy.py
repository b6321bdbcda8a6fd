"""A function, an array or a classifier, or one of these per factor, before it meets a log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from gymnasium import spaces

from ope.errors import InputError, show, show_all
from ope.policies.answers import Answer
from ope.policies.epsilon import UNCOUNTED, EpsilonPolicy
from ope.policies.plain.actions import Actions
from ope.policies.plain.arrays import ArrayPolicy
from ope.policies.plain.classifiers import ClassifierPolicy
from ope.policies.plain.functions import FunctionPolicy
from ope.policies.protocol import Batch, Policy, describe
from ope.policies.simple import FactoredPolicy
from ope.policies.source import Source
from ope.spaces import ActionLayout, Space

_Form: TypeAlias = FunctionPolicy | ArrayPolicy | ClassifierPolicy


class _Unsuited:
    """Only a log or an environment says what the actions are, and what they are called."""

    def distribution(self, batch: Batch) -> Answer:
        raise InputError(
            "A policy from ope.as_policy learns its actions from the log or the environment, which "
            "another policy hides from it. Pass it to ope.evaluate or ope.collect itself."
        )


@dataclass(frozen=True, eq=False)
class PlainPolicy(_Unsuited):
    """A function, an array or a classifier."""

    given: Any
    epsilon: float = 0.0

    def _suited_to(self, source: Source) -> Policy:
        return self.choosing(Actions.of(source), source)

    def choosing(self, actions: Actions, source: Source) -> "Suited":
        form: _Form
        if isinstance(self.given, np.ndarray):
            form = ArrayPolicy(self.given, source, actions)
        elif hasattr(self.given, "predict_proba"):
            form = ClassifierPolicy(self.given, source, actions)
        else:
            form = FunctionPolicy(self.given, source, actions)
        lists_actions = isinstance(form, ArrayPolicy) and not form.holds_actions
        is_counted = actions.are_counted or lists_actions
        policy: Policy = form
        if self.epsilon:
            if actions.discrete and not is_counted:
                raise InputError(UNCOUNTED)
            policy = EpsilonPolicy(form, self.epsilon, form.action_space)
        return Suited((policy,), form.action_space, describe(policy), actions.labels, is_counted)


@dataclass(frozen=True, eq=False)
class PerFactorPolicy(_Unsuited):
    """One `PlainPolicy` for each factor: in the factors' order, or by their names."""

    parts: Sequence[PlainPolicy] | Mapping[str, PlainPolicy]

    def _suited_to(self, source: Source) -> Policy:
        actions = Actions.of(source)
        suited = []
        for d, part in enumerate(self._in_order(actions.factors)):
            try:
                suited.append(part.choosing(actions.only(d), source))
            except InputError as error:
                raise InputError(f"For the factor {show(actions.factors[d])}: {error}") from error
        clauses = [
            f"{factor} by {part.description}"
            for factor, part in zip(actions.factors, suited, strict=True)
        ]
        description = "; ".join(clauses[:4]) + ("; ..." if clauses[4:] else "")

        forms = [part.parts[0] for part in suited]
        tables = [form.table for form in forms if _is_factored_table(form)]
        if len(tables) == len(forms) and actions.space is not None and not actions.unordered:
            # This class is known to keep the factors apart, so its exact value has no size limit.
            factored = FactoredPolicy(tables)
            factored.description = description
            return factored
        space = actions.space if actions.space is not None else _side_by_side(suited)
        is_counted = all(part.counts_actions for part in suited)
        return Suited(tuple(forms), space, description, actions.labels, is_counted)

    def _in_order(self, factors: tuple[str, ...]) -> Sequence[PlainPolicy]:
        remedy = "It holds one policy per factor. To rank whole policies, use ope.compare."
        if not isinstance(self.parts, Mapping):
            if len(self.parts) != len(factors):
                raise InputError(
                    f"The policy is a list of {len(self.parts)}, but the factors are "
                    f"{show_all(factors)}. {remedy}"
                )
            return self.parts
        if set(self.parts) != set(factors):
            raise InputError(
                f"The policy is a dict of {show_all(self.parts)}, but the factors are "
                f"{show_all(factors)}. {remedy}"
            )
        return [self.parts[factor] for factor in factors]


@dataclass(frozen=True, eq=False)
class Suited:
    """Plain policies on one log or environment: one for the whole action, or one per factor."""

    parts: tuple[Policy, ...]
    action_space: Space
    description: str
    # The labels that it numbers its actions by, so that they need no order of the user's.
    _action_labels: Mapping[str, tuple[str, ...]]
    counts_actions: bool  # False if the space merely holds the actions that were seen

    def distribution(self, batch: Batch) -> Answer:
        if len(self.parts) == 1:
            return self.parts[0].distribution(batch)
        batches = [batch] * len(self.parts)
        if batch.masks is not None:
            masks = ActionLayout.of(self.action_space).split_by_factor(batch.masks)
            batches = [replace(batch, masks=mask) for mask in masks]
        answer = []
        for part, its_batch in zip(self.parts, batches, strict=True):
            answer += part.distribution(its_batch)
        return answer


def _is_factored_table(form: Any) -> TypeGuard[ArrayPolicy]:
    is_table = isinstance(form, ArrayPolicy) and not form.holds_actions
    return is_table and form.states.factor is not None


def _side_by_side(parts: Sequence[Suited]) -> Space:
    layouts = [ActionLayout.of(part.action_space) for part in parts]
    if not layouts[0].discrete:
        return spaces.Box(-np.inf, np.inf, (len(parts),), np.float64)
    starts = [int(layout.low[0]) for layout in layouts]
    return spaces.MultiDiscrete([layout.sizes[0] for layout in layouts], start=starts)
