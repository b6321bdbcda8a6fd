"""What a table's columns cannot hold, as plain JSON: spaces, kinds, labels and structure."""

import json
from dataclasses import dataclass, field
from typing import get_args

from ope.errors import InputError
from ope.logs.arrays import Kind, Labels
from ope.logs.table.column_groups import ColumnGroup
from ope.logs.table.space_json import (
    Json,
    checked_dtype,
    checked_shape,
    space_from_json,
    space_to_json,
)
from ope.spaces import ActionLayout, Space, Tree

# The latest that can be read. Version 2 adds `subject` and `sample_weight`, which a reader of
# version 1 would ignore, and `Dict` and `Tuple` action spaces, which it does not know. Only a log
# that has any of these is written in it.
FORMAT_VERSION = 2
# The key in `DataFrame.attrs`, and in the metadata of a Parquet file or a Minari dataset.
KEY = "ope"
# Where pandas keeps `DataFrame.attrs` in a Parquet file.
PANDAS_KEY = b"PANDAS_ATTRS"

# What Python, NumPy and Gymnasium raise on JSON of the wrong form.
_DAMAGE_ERRORS = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    RecursionError,
    TypeError,
    ValueError,
)


@dataclass(frozen=True, eq=False)
class Metadata:
    """The fields are those of a log, but `obs` and `abstractions` are trees of `ColumnGroup`."""

    factors: tuple[str, ...] = ()
    kinds: tuple[Kind, ...] = ()
    action_space: Space | None = None
    observation_space: Space | None = None
    structure: dict[str, list[str]] | None = None
    labels: dict[str, Labels] = field(default_factory=dict)
    obs: Tree = None
    abstractions: Tree = None
    obs_columns: tuple[str, ...] = ()
    obs_labels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    products: tuple[str, ...] = ()  # the roles whose joint was written as its marginals' product
    format_version: int = 1
    wrappers: tuple[str, ...] | None = None  # only a Parquet file that `save` wrote has them

    def to_json(self) -> Json:
        data: Json = {
            "format_version": self.format_version,
            "factors": list(self.factors),
            "kinds": list(self.kinds),
            "action_space": space_to_json(self.action_space),
            "observation_space": space_to_json(self.observation_space),
            "structure": self.structure,
            "labels": {
                name: {"names": list(labels.names), "ordered": labels.ordered}
                for name, labels in self.labels.items()
            },
            "obs": _tree_to_json(self.obs),
            "abstractions": _tree_to_json(self.abstractions),
            "obs_columns": list(self.obs_columns),
            "notes": list(self.notes),
            "products": list(self.products),
        }
        if self.wrappers is not None:
            data["wrappers"] = list(self.wrappers)
        if self.obs_labels:
            data["obs_labels"] = {entry: list(names) for entry, names in self.obs_labels.items()}
        if self.doubts:
            data["doubts"] = list(self.doubts)
        return data

    @classmethod
    def from_json(cls, data: Json) -> "Metadata":
        """Read what `to_json` wrote. None, for a table from elsewhere, says nothing."""
        if data is None:
            return cls()
        try:
            if data["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"The log is in format version {data['format_version']}, and this release "
                    f"reads versions up to {FORMAT_VERSION}. Upgrade factored-ope."
                )
            return cls._parse(data)
        except InputError:
            raise
        except _DAMAGE_ERRORS as error:
            raise InputError(
                f"The log's {KEY!r} metadata is damaged ({error!r}). Save the log again."
            ) from error

    @classmethod
    def _parse(cls, data: Json) -> "Metadata":
        structure = data["structure"]
        if structure:
            structure = {child: list(_texts(parents)) for child, parents in structure.items()}
        stored = cls(
            factors=_texts(data["factors"]),
            kinds=tuple(data["kinds"]),
            action_space=space_from_json(data["action_space"]),
            observation_space=space_from_json(data["observation_space"]),
            structure=structure,
            labels={
                name: Labels(_texts(labels["names"]), bool(labels["ordered"]))
                for name, labels in data["labels"].items()
            },
            obs=_tree_from_json(data["obs"]),
            abstractions=_tree_from_json(data["abstractions"]),
            obs_columns=_texts(data["obs_columns"]),
            obs_labels={
                entry: _texts(names) for entry, names in data.get("obs_labels", {}).items()
            },
            notes=_texts(data["notes"]),
            doubts=_texts(data.get("doubts", [])),
            products=_texts(data["products"]),
            format_version=data["format_version"],
            wrappers=_texts(data["wrappers"]) if "wrappers" in data else None,
        )
        if len(stored.kinds) != len(stored.factors) or set(stored.kinds) - set(get_args(Kind)):
            raise ValueError(f"kinds {stored.kinds} for factors {stored.factors}")
        if stored.action_space is not None:
            ActionLayout.of(stored.action_space)
        return stored


def stored_json(metadata: dict[bytes, bytes]) -> Json:
    """Ours among Arrow's metadata: under our own key, or among the `attrs` that pandas saved."""
    if KEY.encode() in metadata:
        return json.loads(metadata[KEY.encode()])
    return dict(json.loads(metadata.get(PANDAS_KEY, "{}"))).get(KEY)


def _tree_to_json(tree: Tree) -> Json:
    """A tree of `ColumnGroup` as plain data."""
    if tree is None:
        return None
    if isinstance(tree, dict):
        return {"keys": list(tree), "parts": [_tree_to_json(part) for part in tree.values()]}
    if isinstance(tree, tuple):
        return {"parts": [_tree_to_json(part) for part in tree]}
    return {"columns": list(tree.columns), "shape": list(tree.shape), "dtype": tree.dtype}


def _tree_from_json(data: Json) -> Tree:
    if data is None:
        return None
    if "parts" in data:
        parts = tuple(_tree_from_json(part) for part in data["parts"])
        return dict(zip(data["keys"], parts, strict=True)) if "keys" in data else parts
    dtype = "str" if data["dtype"] == "str" else checked_dtype(data["dtype"]).name
    return ColumnGroup(_texts(data["columns"]), checked_shape(data["shape"]), dtype)


def _texts(values: Json) -> tuple[str, ...]:
    if not (isinstance(values, list) and all(isinstance(value, str) for value in values)):
        raise TypeError("expected a list of strings")
    return tuple(values)
