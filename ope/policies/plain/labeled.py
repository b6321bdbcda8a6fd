"""A log numbers the labels of a state column. A user's rule expects what the table held."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ope.errors import InputError, show
from ope.spaces import Array, Tree, leaves, map_tree


def lost_labels(entry: str) -> InputError:
    """For an entry whose labels are empty: its table said only that it had some."""
    return InputError(
        f"The numbers in {show(entry)} stand for labels that the table has lost, or that no longer "
        f"fit them. Load it with labels={{{show(entry)}: [...]}} (--labels), listed as when it was "
        "written, or write it with Episodes.save. If the policy is meant to see the numbers, "
        "remove the table's 'ope_labels_' column for it."
    )


def observed_labels(labels: Mapping[str, tuple[str, ...]]) -> dict[str, Array]:
    """The `label_values` of the observations, without those of the abstractions."""
    observed = {entry: names for entry, names in labels.items() if entry.startswith("obs")}
    for entry, names in observed.items():
        if not names:
            raise lost_labels(entry)
    return label_values(observed)


def label_values(labels: Mapping[str, tuple[str, ...]]) -> dict[str, Array]:
    """Each entry's labels as objects: flags or numbers if all of them are, and otherwise text."""
    values = {}
    for entry, names in labels.items():
        numbers = pd.to_numeric(pd.Series(names), errors="coerce")
        if {name.lower() for name in names} <= {"true", "false"}:
            values[entry] = np.array([name.lower() == "true" for name in names], object)
        else:
            values[entry] = np.array(numbers.tolist() if numbers.notna().all() else names, object)
    return values


def with_labels(obs: Tree, values: Mapping[str, Array]) -> Tree:
    """(B, ...) states, with the `label_values` in place of their numbers."""
    paths = (path for path, _ in leaves(obs))

    def labeled(leaf: Array) -> Array:
        path = next(paths)
        if not any(entry.startswith(path) for entry in values):
            return leaf
        entries = leaf.reshape(len(leaf), -1)
        width = entries.shape[1]
        names = [path] if width == 1 else [f"{path}_{i}" for i in range(width)]
        if not any(name in values for name in names):
            return leaf
        restored = entries.astype(object)
        for i, name in enumerate(names):
            if name in values:
                restored[:, i] = _labels_at(entries[:, i], values[name])
        return restored.reshape(leaf.shape)

    return map_tree(labeled, obs)


def _labels_at(numbers: Array, labels: Array) -> Array:
    """(B,) the nearest labels, since a fitted model may step between or beyond their numbers."""
    if isinstance(numbers[0], str):  # an edited table has the labels themselves again
        return numbers
    places = np.rint(numbers.astype(float)).clip(0, len(labels) - 1)
    return np.asarray(labels[places.astype(int)])
