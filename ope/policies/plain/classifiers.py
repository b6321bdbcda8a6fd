"""An object with `predict_proba`. Axes: B states, C classes, A actions."""

from typing import Any

import numpy as np

from ope.errors import InputError, show_all
from ope.policies.answers import Answer, as_probabilities
from ope.policies.plain.actions import GIVE_THE_SPACE, Actions
from ope.policies.plain.features import Features
from ope.policies.protocol import Batch
from ope.policies.source import Source
from ope.spaces import ActionLayout, Array


class ClassifierPolicy:
    """The classifier on one log or environment. It has an output for each factor."""

    def __init__(self, classifier: Any, source: Source, actions: Actions) -> None:
        self._classifier = classifier
        self._name = type(classifier).__name__
        if not actions.discrete:
            advice = "" if actions.space is not None else f" If they are not: {GIVE_THE_SPACE}"
            raise InputError(
                f"{self._name} chooses among classes, but the actions are continuous.{advice}"
            )
        outputs = classes_by_output(classifier)
        if len(outputs) != len(actions):
            raise InputError(
                f"{self._name} predicts {len(outputs)} sub-actions, not {len(actions)} "
                f"({show_all(actions.factors)}). {actions.on_miscount()}"
            )
        values = [self._values(classes, actions, d) for d, classes in enumerate(outputs)]
        self.action_space = actions.space_holding(values)
        self._layout = ActionLayout.of(self.action_space)
        # (C,) for each factor: the action's position for each column of `predict_proba`.
        self._positions = [value - low for value, low in zip(values, self._layout.low, strict=True)]
        self._features = Features(classifier, source)
        self.description = f"{self._name}, stochastic"
        if len(outputs) > 1:  # a classifier does not keep the names of its outputs
            self.description += f", with outputs for {show_all(actions.factors)} in this order"
        if self._features.order:
            self.description += f", on {show_all(self._features.order, 50)} in this order"

    def _values(self, classes: list[Any], actions: Actions, d: int) -> Array:
        """(C,) the environment's value for each class."""
        try:
            values = [actions.value(one, d) for one in classes]
        except InputError as error:
            raise InputError(f"{self._name} has the classes {show_all(classes)}. {error}") from None
        actions.only(d).refuse_two_readings(classes)
        return np.array(values, np.int64)

    def distribution(self, batch: Batch) -> list[Answer]:
        features = self._features.of(batch)
        try:
            predicted = self._classifier.predict_proba(features)
        except Exception as error:  # the user's code can raise anything
            raise InputError(
                f"{self._name}.predict_proba failed on the states ({type(error).__name__}: "
                f"{error}). Fit it on states as the log has them."
            ) from error
        by_output = predicted if isinstance(predicted, list) else [predicted]
        if _is_multilabel(self._classifier):
            by_output = [np.column_stack([1 - chance, chance]) for chance in predicted.T]
        elif len(self._positions) == 1 and np.ndim(predicted) == 2:  # which may be nested lists
            by_output = [predicted]
        shapes = [np.shape(probs) for probs in by_output]
        wanted = [(len(batch), len(positions)) for positions in self._positions]
        if shapes != wanted:
            raise InputError(
                f"{self._name}.predict_proba gave the shapes {show_all(shapes)}, but its classes_ "
                f"call for {show_all(wanted)}. Use a MultiOutputClassifier, or a list with one "
                "classifier per factor."
            )
        return [self._over_actions(probs, d) for d, probs in enumerate(by_output)]

    def _over_actions(self, class_probs: Answer, d: int) -> Array:
        """(B, A) from (B, C). An action that is no class has probability 0."""
        checked = as_probabilities(class_probs, f"{self._name}.predict_proba")
        probs = np.zeros((len(checked), self._layout.sizes[d]))
        probs[:, self._positions[d]] = checked
        return probs


def classes_by_output(classifier: Any) -> list[list[Any]]:
    classes = getattr(classifier, "classes_", None)
    if classes is None or len(classes) == 0:
        raise InputError(
            f"{type(classifier).__name__} has no classes_, which say what action each column of "
            "predict_proba is for. Fit it first."
        )
    if _is_multilabel(classifier):
        return [[0, 1] for _ in classes]
    outputs = classes if np.ndim(classes[0]) else [classes]
    return [np.asarray(output, object).tolist() for output in outputs]


def _is_multilabel(classifier: Any) -> bool:
    """Whether its classes are independent outputs of 0 or 1, and it gives each one's chance of 1.

    scikit-learn's `OneVsRestClassifier` and `MLPClassifier` are so if fitted on several columns.
    """
    if hasattr(classifier, "best_estimator_"):
        return _is_multilabel(classifier.best_estimator_)
    if hasattr(classifier, "steps"):
        return _is_multilabel(classifier.steps[-1][1])
    if getattr(classifier, "out_activation_", None) == "logistic":
        return bool(classifier.n_outputs_ > 1)
    return bool(getattr(classifier, "multilabel_", False))
