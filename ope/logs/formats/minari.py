"""Read a Minari dataset.

An episode of T steps has T + 1 rows of observations and infos, the reset's first. So what the
policy saw before action t is in row t, and what is known of that action is in row t + 1.
"""

import json
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from gymnasium import spaces

from ope.errors import InputError, show
from ope.logs.arrays import Fields, numbered_factors
from ope.logs.formats.compression import refusing_damage
from ope.logs.limits import MAX_FACTORS, check_bytes, check_count
from ope.logs.table.cells import Cells
from ope.logs.table.header import resolve_header
from ope.logs.table.labels import LabelOrders
from ope.logs.table.metadata import KEY, Metadata
from ope.logs.table.names import ColumnMap, Name, match_columns, option
from ope.logs.table.read import read_rows
from ope.logs.table.space_json import Json
from ope.logs.table.write import list_column
from ope.spaces import ActionLayout, Array, Space, Tree, leaves, map_tree

if TYPE_CHECKING:
    from minari import EpisodeData, MinariDataset

# Minari needs these. Where a log lacks one, a stand-in is written, and dropped on reading.
REQUIRED_FIELDS = (
    "obs",
    "final_obs",
    "final_abstractions",
    "observation_space",
    "terminated",
    "truncated",
)
# The keys under which a factored environment gives all its factors' values at once.
_ENVIRONMENT_KEYS = {"sub_rewards": Name("reward"), "state_abstractions": Name("abstraction")}
_BEFORE_ACTING = ("abstraction", "mask")
_AFTER_ACTING = ("reward", "behavior_prob", "behavior_logprob", "target_prob", "target_logprob")
_JPEG = (
    "Minari stored the images as JPEG, so they differ from what the logging policy saw. A policy "
    "that reads fine detail may act otherwise on them, and its estimate is then wrong. Record the "
    "dataset with jpeg_encoding=False."
)


class _Rows(NamedTuple):
    steps: Tree  # (S, ...) for each action
    final: Tree = None  # (N, ...) after each episode's last, for a state that has it


@dataclass(frozen=True)
class _Infos:
    """What the infos hold for a log. Factors go by their positions."""

    columns: dict[str, Array] = field(default_factory=dict)  # (S, ...) under our names
    abstractions: dict[str, _Rows] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def import_minari() -> ModuleType:
    try:
        import minari
    except ImportError as error:
        raise InputError(
            "Minari datasets need the extra: pip install 'factored-ope[minari]'."
        ) from error
    return minari


def is_dataset(source: object) -> bool:
    """Whether this is a `MinariDataset`, or the folder of one. Minari need not be installed."""
    if isinstance(source, Path):
        return _data_folder(source) is not None
    return any(kind.__name__ == "MinariDataset" for kind in type(source).__mro__)


def read_minari(
    source: "Path | MinariDataset",
    columns: ColumnMap | None,
    action_space: Space | None,
    labels: LabelOrders | None,
) -> Fields:
    """The fields of a log. `columns` maps our names to keys of the infos."""
    dataset = _open(source) if isinstance(source, Path) else source
    layout = ActionLayout.of(dataset.action_space)
    check_count(len(layout), MAX_FACTORS, "factors")
    if labels is not None or action_space not in (None, layout.space):
        raise InputError(
            f"The dataset stores its actions as numbers in {layout.space}. Leave out labels and "
            "action_space."
        )
    factors = numbered_factors(len(layout))
    with refusing_damage(dataset.storage.data_path, "Minari dataset"):
        ours = dataset.storage.metadata.get(KEY)
        stored = Metadata.from_json(ours)
        if stored.action_space is not None:  # a `Dict`, with its keys in the log's order
            layout = ActionLayout.of(stored.action_space)
        episodes = _read_episodes(dataset)
        table = _step_columns(episodes, layout)
        obs = _split_final([episode.observations for episode in episodes])
        if any(len(leaf) != len(table["reward"]) for _, leaf in leaves(obs.steps)):
            raise InputError("A Minari episode needs one observation more than it has steps.")
        infos = _read_infos(episodes, factors, columns)

    by_position = stored
    if ours is not None:
        by_position = replace(stored, factors=factors, action_space=layout.space, labels={})
    cells = _cells(table | infos.columns, episodes)
    outcome = {"final_reward": "final_reward"} if "final_reward" in infos.columns else None
    header = resolve_header(list(cells.columns), len(cells), outcome, by_position, cells.width)
    fields = read_rows(header, cells, action_space=layout.space)
    fields["obs"] = obs.steps
    fields["final_obs"] = obs.final
    fields["observation_space"] = dataset.observation_space
    fields["notes"] = (*fields["notes"], *infos.notes)
    if _has_jpeg(dataset):
        fields["notes"] += (_JPEG,)
    if infos.abstractions:
        abstractions = [infos.abstractions[factor] for factor in factors]
        fields["abstractions"] = tuple(rows.steps for rows in abstractions)
        if all(rows.final is not None for rows in abstractions):
            fields["final_abstractions"] = tuple(rows.final for rows in abstractions)
    fields["factors"] = layout.names
    if ours is not None:
        fields |= _as_we_wrote_it(ours, stored, episodes)
        if "obs_keys" in ours:
            fields |= _in_our_order(ours["obs_keys"], fields, stored)
        fields |= _sampling(ours, episodes, columns)
    return fields


def _has_jpeg(dataset: "MinariDataset") -> bool:
    """Whether some part of the observations was stored with a loss."""
    from minari.dataset.minari_storage import is_image_space

    def has_image(space: Space) -> bool:
        if isinstance(space, spaces.Dict):
            return any(map(has_image, space.values()))
        if isinstance(space, spaces.Tuple):
            return any(map(has_image, space))
        return bool(is_image_space(space))

    return bool(dataset.storage.jpeg_encoding) and has_image(dataset.observation_space)


def _as_we_wrote_it(ours: Json, stored: Metadata, episodes: "list[EpisodeData]") -> Fields:
    """The names and ids that Minari has no place for, and None for each stand-in."""
    fields: Fields = {"factors": stored.factors, "labels": stored.labels}
    fields["obs_labels"] = stored.obs_labels
    fields |= {name: None for name in REQUIRED_FIELDS if name in ours.get("absent", ())}
    positions = np.array([episode.id for episode in episodes])
    if positions.max() < len(ours.get("ids") or ()):  # episodes may have been added since
        fields["ids"] = _text_as_objects(np.array(ours["ids"])[positions])
    return fields


def _in_our_order(keys: list[str], fields: Fields, stored: Metadata) -> Fields:
    """Minari sorts a table's named observations, but a policy may take them in their order."""
    ordered: Fields = {"obs_columns": stored.obs_columns}
    for name in ("obs", "final_obs"):
        if isinstance(fields[name], dict):
            ordered[name] = {key: fields[name][key] for key in keys}
    return ordered


def _sampling(ours: Json, episodes: "list[EpisodeData]", columns: ColumnMap | None) -> Fields:
    """The subjects and sample weights that we stored, unless `columns` speaks for them."""
    fields: Fields = {}
    positions = np.array([episode.id for episode in episodes])
    for name, attribute in (("subject", "subjects"), ("sample_weight", "sample_weights")):
        if name not in ours or name in (columns or {}):
            continue
        if positions.max() >= len(ours[name]):
            raise InputError(
                f"The dataset has a {name!r} for its first {len(ours[name]):,} episodes, and none "
                f"for those added since. Leave those out, or pass {option(name, None)}."
            )
        fields[attribute] = _text_as_objects(np.array(ours[name])[positions])
    return fields


def _data_folder(path: Path) -> Path | None:
    for folder in (path / "data", path):
        file = folder / "metadata.json"
        if file.is_file() and b'"minari_version"' in file.read_bytes():
            return folder
    return None


def _open(path: Path) -> "MinariDataset":
    folder = _data_folder(path) or path
    with refusing_damage(path, "Minari dataset"):
        metadata = json.loads((folder / "metadata.json").read_bytes())
        # Without them, Minari would import and run the environment that the file names.
        if not {"action_space", "observation_space"} <= set(metadata):
            raise InputError(
                f"The Minari dataset {path} stores no spaces. If you trust it, open it with "
                "minari.load_dataset and pass that to ope.load."
            )
        return import_minari().MinariDataset(folder)


def _read_episodes(dataset: "MinariDataset") -> "list[EpisodeData]":
    """The episodes that have any steps, within the limit on memory."""
    episodes = []
    size = 0
    for episode in dataset.iterate_episodes():
        arrays = leaves((episode.observations, episode.actions, episode.rewards, episode.infos))
        size += sum(np.asarray(values).nbytes for _, values in arrays)
        check_bytes(size)
        if len(episode):
            episodes.append(episode)
    if not episodes:
        raise InputError("The Minari dataset has no steps.")
    return episodes


def _step_columns(episodes: "list[EpisodeData]", layout: ActionLayout) -> dict[str, Array]:
    """(S,) the columns that Minari has its own place for."""

    def joined(attribute: str) -> Array:
        parts = [np.reshape(getattr(one, attribute), len(one)) for one in episodes]
        return np.concatenate(parts)

    by_episode = [layout.from_env(one.actions).reshape(len(one), len(layout)) for one in episodes]
    actions = np.concatenate(by_episode)
    table = {f"action_{d}": actions[:, d] for d in range(len(layout))}
    table["reward"] = joined("rewards")
    table["terminated"] = joined("terminations")
    table["truncated"] = joined("truncations")
    return table


def _cells(table: dict[str, Array], episodes: "list[EpisodeData]") -> Cells:
    """The table's cells, with a column for the episodes' ids."""
    ids = np.array([episode.id for episode in episodes])
    lengths = np.array([len(episode) for episode in episodes])
    starts = np.cumsum(lengths) - lengths

    def place(row: int) -> str:
        n = np.searchsorted(starts, row, side="right") - 1
        return f"episode {ids[n]}, step {row - starts[n]}"

    columns = {name: _series(values) for name, values in table.items()}
    columns["episode"] = pd.Series(np.repeat(ids, lengths))
    return Cells(columns, place)


def _series(values: Array) -> pd.Series:
    if values.ndim == 1:
        return pd.Series(values)
    return pd.Series(pd.arrays.ArrowExtensionArray(list_column(values)))


def _read_infos(
    episodes: "list[EpisodeData]", factors: tuple[str, ...], columns: ColumnMap | None
) -> _Infos:
    infos = [_flat_info(episode) for episode in episodes]
    found = _Infos()
    for key, name in _useful_keys(infos, columns).items():
        has_reset_row = _has_reset_row(key, infos, episodes)
        if key == "state_abstractions" and not has_reset_row:
            note = f"{key!r} was left out: it lacks the reset's row, so it may lag a step."
            found.notes.append(note)
            continue
        values = [np.asarray(info[key]) for info in infos]
        if not has_reset_row:
            rows = _Rows(np.concatenate(values))
        elif name.stem in _BEFORE_ACTING:
            rows = _split_final(values)
        else:
            rows = _Rows(np.concatenate([episode_values[1:] for episode_values in values]))

        for suffix, part in _by_suffix(key, name, rows, factors).items():
            if name.stem == "abstraction":
                found.abstractions[suffix or "0"] = _Rows(
                    _squeeze(part.steps), _squeeze(part.final)
                )
            else:
                found.columns[str(Name(name.stem, suffix))] = _squeeze(part.steps)
    if found.abstractions and set(found.abstractions) != set(factors):
        found.abstractions.clear()
        note = "The abstractions were left out: they are not one for each factor's position."
        found.notes.append(note)
    return found


def _flat_info(episode: "EpisodeData") -> dict[str, Array]:
    """`{"a": {"b": x}}` gives the key `a_b`."""
    return {path.removeprefix("_"): values for path, values in leaves(episode.infos, "")}


def _useful_keys(infos: list[dict[str, Array]], columns: ColumnMap | None) -> dict[str, Name]:
    """Our name for each key of the infos that has one."""
    keys = list(dict.fromkeys(chain.from_iterable(infos)))
    matches = match_columns(keys, columns)
    stems: tuple[str, ...] = (*_BEFORE_ACTING, *_AFTER_ACTING)
    if Name("final_reward") in matches.specified:  # an environment's own is in its rewards
        stems += ("final_reward",)
    stems += tuple(name for name in ("subject", "sample_weight") if Name(name) in matches.specified)
    for name in matches.specified:
        if name.stem not in stems:
            raise InputError(
                f"columns names {str(name)!r}, which a Minari dataset has its own place for. Map "
                f"only keys of the infos, as in {option('behavior_prob', 'prob')}."
            )
    names = {key: name for key, name in _ENVIRONMENT_KEYS.items() if key in keys}
    for name, key in matches.columns.items():
        would_hide_rewards = name == Name("reward") and name not in matches.specified
        if name.stem in stems and not would_hide_rewards:
            names[key] = name
    return names


def _has_reset_row(key: str, infos: list[dict[str, Array]], episodes: "list[EpisodeData]") -> bool:
    """Whether a key has T + 1 rows in every episode. Otherwise it must have T in every one."""
    extra_in_first = len(infos[0].get(key, ())) - len(episodes[0])
    for info, episode in zip(infos, episodes, strict=True):
        n_rows = len(info.get(key, ()))
        if extra_in_first not in (0, 1) or n_rows != len(episode) + extra_in_first:
            raise InputError(
                f"Episode {episode.id} has {len(episode)} steps and {n_rows} rows of "
                f"infos[{show(key)}]. Give every episode a row for the reset and one for each step."
            )
    return extra_in_first == 1


def _by_suffix(key: str, name: Name, rows: _Rows, factors: tuple[str, ...]) -> dict[str, _Rows]:
    """Split (S, D, ...) values that have an entry for each factor. Any others stay whole."""
    one_entry_each = rows.steps.shape[1:2] == (len(factors),)
    # With a single factor, an (S, 1) reward or probability is just the whole action's.
    may_be_by_factor = len(factors) > 1 or key in _ENVIRONMENT_KEYS or name.stem == "abstraction"
    if name.suffix or name.stem == "mask" or not (one_entry_each and may_be_by_factor):
        return {name.suffix: rows}
    parts = {}
    for d, factor in enumerate(factors):
        parts[factor] = _Rows(rows.steps[:, d], None if rows.final is None else rows.final[:, d])
    return parts


def _split_final(episodes: list[Tree]) -> _Rows:
    """From (T + 1, ...) for each episode."""

    def joined(rows: slice) -> Tree:
        def join(*parts: Array) -> Array:
            return _text_as_objects(np.concatenate([part[rows] for part in parts]))

        return map_tree(join, *episodes)

    return _Rows(steps=joined(slice(-1)), final=joined(slice(-1, None)))


def _text_as_objects(values: Array) -> Array:
    return values.astype(object) if values.dtype.kind == "U" else values


def _squeeze(values: Tree) -> Tree:
    """(S, 1) as (S,)."""
    return values[:, 0] if values is not None and values.shape[1:] == (1,) else values
