"""What a table's columns cannot hold, as plain JSON: spaces, kinds, labels and structure."""

import math
from dataclasses import dataclass, field
from typing import Any, get_args

import numpy as np
from gymnasium import spaces

from ope.errors import InputError
from ope.logs.arrays import Kind, Labels
from ope.logs.limits import MAX_ENTRIES, check_count
from ope.spaces import ActionLayout, Array, Tree

FORMAT_VERSION = 1
# The key in `DataFrame.attrs`, and in the metadata of a Parquet file or a Minari dataset.
KEY = "ope"


@dataclass(frozen=True)
class Spread:
    """The columns that hold one array: a single one, perhaps of lists, or one per entry."""

    columns: tuple[str, ...]
    shape: tuple[int, ...] | None = None  # of one row; None means as the cells have it
    dtype: str | None = None  # a NumPy name or "str"; None means as the cells have it


@dataclass(frozen=True, eq=False)
class Metadata:
    """The fields are those of `LogArrays`, but `obs` and `abstractions` are trees of `Spread`."""

    factors: tuple[str, ...] = ()
    kinds: tuple[Kind, ...] = ()
    action_space: spaces.Space[Any] | None = None
    observation_space: spaces.Space[Any] | None = None
    structure: dict[str, list[str]] | None = None
    labels: dict[str, Labels] = field(default_factory=dict)
    obs: Tree = None
    abstractions: Tree = None
    obs_columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    products: tuple[str, ...] = ()  # the roles whose joint was written as its marginals' product

    def to_json(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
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

    @classmethod
    def from_json(cls, data: Any) -> "Metadata":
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
        except (ArithmeticError, AssertionError, AttributeError, LookupError, RecursionError,
                TypeError, ValueError) as error:  # fmt: skip
            raise InputError(
                f"The log's {KEY!r} metadata is damaged ({error!r}). Save the log again."
            ) from error

    @classmethod
    def _parse(cls, data: dict[str, Any]) -> "Metadata":
        structure = data["structure"]
        stored = cls(
            factors=_texts(data["factors"]),
            kinds=tuple(data["kinds"]),
            action_space=space_from_json(data["action_space"]),
            observation_space=space_from_json(data["observation_space"]),
            structure=structure and {key: list(_texts(v)) for key, v in structure.items()},
            labels={
                name: Labels(_texts(labels["names"]), bool(labels["ordered"]))
                for name, labels in data["labels"].items()
            },
            obs=_tree_from_json(data["obs"]),
            abstractions=_tree_from_json(data["abstractions"]),
            obs_columns=_texts(data["obs_columns"]),
            notes=_texts(data["notes"]),
            products=_texts(data["products"]),
        )
        if len(stored.kinds) != len(stored.factors) or set(stored.kinds) - set(get_args(Kind)):
            raise ValueError(f"kinds {stored.kinds} for factors {stored.factors}")
        if stored.action_space is not None:
            ActionLayout.of(stored.action_space)
        return stored


def space_to_json(space: spaces.Space[Any] | None) -> dict[str, Any] | None:
    """A space as plain data, or None for one of a custom kind."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        keys = list(space.keys()) if isinstance(space, spaces.Dict) else None
        parts = [space_to_json(space[key]) for key in keys or range(len(space))]  # type: ignore[index]
        if None in parts:
            return None
        if keys is None:
            return {"type": "Tuple", "spaces": parts}
        return {"type": "Dict", "keys": keys, "spaces": parts}
    if isinstance(space, spaces.Text):
        lengths = {"min_length": space.min_length, "max_length": space.max_length}
        return {"type": "Text", **lengths, "charset": space.characters}
    data: dict[str, Any]
    if isinstance(space, spaces.Discrete):
        data = {"type": "Discrete", "n": int(space.n), "start": int(space.start)}
    elif isinstance(space, spaces.MultiDiscrete):
        data = {"type": "MultiDiscrete", "nvec": space.nvec.tolist(), "start": space.start.tolist()}
    elif isinstance(space, spaces.MultiBinary):
        return {"type": "MultiBinary", "n": np.asarray(space.n).tolist()}
    elif isinstance(space, spaces.Box):
        bounds = {"low": _bounds(space.low), "high": _bounds(space.high)}
        data = {"type": "Box", **bounds, "shape": list(space.shape)}
    else:
        return None
    return data | {"dtype": np.dtype(space.dtype).name}


def space_from_json(data: dict[str, Any] | None) -> Any:
    if data is None:
        return None
    match data["type"]:
        case "Dict":
            parts = map(space_from_json, data["spaces"])
            return spaces.Dict(list(zip(data["keys"], parts, strict=True)))
        case "Tuple":
            return spaces.Tuple(map(space_from_json, data["spaces"]))
        case "Text":
            return spaces.Text(
                data["max_length"], min_length=data["min_length"], charset=data["charset"]
            )
        case "Discrete":
            # Early releases of Gymnasium have no choice of dtype here.
            options = {} if data["dtype"] == "int64" else {"dtype": _dtype(data["dtype"])}
            return spaces.Discrete(data["n"], start=data["start"], **options)
        case "MultiDiscrete":
            return spaces.MultiDiscrete(data["nvec"], _dtype(data["dtype"]), start=data["start"])
        case "MultiBinary":
            _shape(np.atleast_1d(data["n"]).tolist())
            return spaces.MultiBinary(data["n"])
        case "Box":
            shape, dtype = _shape(data["shape"]), _dtype(data["dtype"])
            low, high = (np.resize(np.array(data[key], dtype), shape) for key in ("low", "high"))
            return spaces.Box(low, high, shape, dtype)
    raise ValueError(f"a space of type {data['type']!r}")


def _bounds(values: Array) -> list[Any]:
    """Flat bounds, or one for all. JSON has no infinity, so that is text."""
    flat = values.ravel()
    flat = flat[:1] if (flat == flat[:1]).all() else flat
    return [value if math.isfinite(value) else str(value) for value in flat.tolist()]


def _tree_to_json(tree: Tree) -> Any:
    if isinstance(tree, dict):
        return {"keys": list(tree), "parts": [_tree_to_json(part) for part in tree.values()]}
    if isinstance(tree, tuple):
        return {"parts": [_tree_to_json(part) for part in tree]}
    return tree and {"columns": list(tree.columns), "shape": list(tree.shape), "dtype": tree.dtype}


def _tree_from_json(data: Any) -> Tree:
    if data is None:
        return None
    if "parts" in data:
        parts = tuple(map(_tree_from_json, data["parts"]))
        return dict(zip(data["keys"], parts, strict=True)) if "keys" in data else parts
    dtype = "str" if data["dtype"] == "str" else _dtype(data["dtype"]).name
    return Spread(_texts(data["columns"]), _shape(data["shape"]), dtype)


def _texts(values: Any) -> tuple[str, ...]:
    if not (isinstance(values, list) and all(isinstance(value, str) for value in values)):
        raise TypeError("expected a list of strings")
    return tuple(values)


def _shape(sizes: list[int]) -> tuple[int, ...]:
    if not all(isinstance(size, int) and size >= 0 for size in sizes):
        raise ValueError(f"the shape {sizes}")
    check_count(math.prod(sizes), MAX_ENTRIES, "numbers in one observation or action")
    return tuple(sizes)


def _dtype(name: str) -> Any:
    dtype = np.dtype(name)
    if dtype.kind not in "biuf":
        raise TypeError(f"the dtype {name!r}")
    return dtype
