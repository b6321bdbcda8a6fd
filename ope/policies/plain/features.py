"""The table of states that a classifier is asked about. Axes: B states, K columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ope.errors import InputError, show, show_all, suggest
from ope.policies.plain.labeled import label_values, lost_labels
from ope.policies.plain.states import entries_of
from ope.policies.protocol import Batch
from ope.policies.source import Source
from ope.spaces import Array, Tree, leaves


class Features:
    """By name if the classifier was fitted on names, and otherwise the flattened observation."""

    def __init__(self, classifier: Any, source: Source) -> None:
        names = getattr(classifier, "feature_names_in_", None)
        self.names = None if names is None else [str(name) for name in names]
        if self.names is not None:
            dropped = _names_dropped(classifier)
            self.names = [name for name in self.names if name not in dropped]
        self._width = getattr(classifier, "n_features_in_", None)
        self._factors = source.names.factors
        self._text_names = set(_names_fitted_on_text(classifier, set()))
        self._our_names: dict[str, str] = {}  # by the name that a column had in the user's table
        if source.sample is not None and source.names.obs_columns:
            ours = _columns(source.sample(None).obs, "obs")
            if len(ours) == len(source.names.obs_columns):
                self._our_names = dict(zip(source.names.obs_columns, ours, strict=True))
        self._refuse_renumbered(source)

    def _refuse_renumbered(self, source: Source) -> None:
        """Nothing says whether it was fitted on the table's numbers or on the log's."""
        for entry, labels in label_values(source.names.obs_labels).items():
            if not self._reads(entry):
                continue
            if not len(labels):
                raise lost_labels(entry)
            if not isinstance(labels[0], str) and labels.tolist() != list(range(len(labels))):
                raise InputError(
                    f"The labels {show_all(labels.tolist())} of {show(entry)} are counted from 0 "
                    "in the log, and the classifier may have been fitted on either. Load the log "
                    "without labels for that column."
                )

    def _reads(self, entry: str) -> bool:
        if self.names is None:
            return entry.startswith("obs")
        ours = {entry, f"{entry}_0"}  # the lone entry of an array has both names
        spellings = ours | {name.removeprefix("obs_") for name in ours}
        spellings |= {theirs for theirs, name in self._our_names.items() if name in ours}
        return not spellings.isdisjoint(self.names)

    @property
    def order(self) -> list[str]:
        """The table's columns, if it is only their order that matches them to the classifier."""
        return list(self._our_names) if self.names is None and len(self._our_names) > 1 else []

    def of(self, batch: Batch) -> Array | pd.DataFrame:
        """(B, K) a copy, which the classifier may change."""
        if self.names is not None:
            columns = self._logged_columns(batch)
            return pd.DataFrame({name: self._column(name, columns) for name in self.names})
        entries = entries_of(batch.obs)
        if self._width not in (None, entries.shape[1]):
            raise InputError(
                f"The classifier was fitted on {self._width} columns, but an observation has "
                f"{entries.shape[1]} numbers. Fit it on the flattened observations, or on a "
                "DataFrame with the log's column names."
            )
        return entries

    def _logged_columns(self, batch: Batch) -> dict[str, Array]:
        columns = _columns(batch._obs, "obs")
        for factor, view in zip(self._factors, batch._abstractions or (), strict=False):
            columns |= _columns(view, f"abstraction_{factor}")
        return columns

    def _column(self, name: str, columns: dict[str, Array]) -> Array:
        spellings = [self._our_names[name]] if name in self._our_names else [name, f"obs_{name}"]
        found = next((columns[ours] for ours in spellings if ours in columns), None)
        if found is None:
            known = list(self._our_names or columns)
            raise InputError(
                f"The classifier was fitted on the column {show(name)}, which is not in the state."
                f"{suggest(name, known)} The state has {show_all(known) or 'no columns'}. Load the "
                "log with columns={'obs': [...]}, or fit the classifier on these names."
            )
        if name in self._text_names and found.dtype.kind in "biuf":
            raise InputError(
                f"The classifier was fitted on text in {show(name)}, but the log has numbers "
                f"there, such as {show(found[0])}. Load the log without labels for that column."
            )
        return found


def _columns(tree: Tree, stem: str) -> dict[str, Array]:
    """(B,) each entry of the states, named as in a log's table."""
    columns = {}
    for path, leaf in leaves(tree, stem):
        if leaf.ndim == 1:
            columns[path] = leaf
        else:
            for i, column in enumerate(leaf.reshape(len(leaf), -1).T):
                columns[f"{path}_{i}"] = column
    return columns


def _names_dropped(step: Any) -> set[str]:
    """The columns that a pipeline's opening `ColumnTransformer` does not read, nor ask for."""
    if hasattr(step, "best_estimator_"):
        return _names_dropped(step.best_estimator_)
    if hasattr(step, "steps"):
        return _names_dropped(step.steps[0][1])
    if not hasattr(step, "transformers_"):
        return set()
    names = pd.Series(step.feature_names_in_, index=step.feature_names_in_)
    dropped = set(names) if step.remainder == "drop" else set()
    read: set[str] = set()
    for name, transformer, selection in step.transformers_:
        if name == "remainder":  # scikit-learn 1.5 warns when its selection is looked at
            continue
        if transformer == "drop":
            dropped.update(_selected(names, selection))
        else:
            read.update(_selected(names, selection))
    return dropped - read


def _selected(names: pd.Series, selection: Any) -> Array:
    """A `ColumnTransformer` selects by names, positions or a mask: one, several or a slice."""
    if isinstance(selection, slice):
        keys = [selection.start, selection.stop]
    else:
        keys = selection = list(np.atleast_1d(selection))
    is_by_name = any(isinstance(key, str) for key in keys)
    return np.asarray(names.loc[selection] if is_by_name else names.iloc[selection])


def _names_fitted_on_text(step: Any, seen: set[int]) -> Iterator[str]:
    """From the encoders in a pipeline, which may be set to ignore what they do not know."""
    if id(step) in seen:
        return
    seen.add(id(step))
    if isinstance(step, list | tuple):
        for inner in step:
            yield from _names_fitted_on_text(inner, seen)
    elif hasattr(step, "categories_"):
        names = getattr(step, "feature_names_in_", ())
        for name, categories in zip(names, step.categories_, strict=False):
            if np.size(categories) and isinstance(categories[0], str):
                yield str(name)
    else:
        for attribute in ("steps", "transformers_", "best_estimator_"):
            yield from _names_fitted_on_text(getattr(step, attribute, ()), seen)
