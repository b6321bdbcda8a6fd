"""Write a log as a Minari dataset, in the layout that `formats.minari` describes."""

from __future__ import annotations

import re
import shutil
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from gymnasium import spaces

from ope.errors import InputError, show
from ope.logs.arrays import numbered_factors
from ope.logs.formats.minari import REQUIRED_FIELDS, import_minari
from ope.logs.table.metadata import KEY
from ope.logs.table.space_json import Json
from ope.logs.table.write import describe, log_prob_columns, number_columns
from ope.spaces import ActionLayout, Array, Space, Tree, has_keys, map_tree, take_rows

if TYPE_CHECKING:
    from minari import MinariDataset
    from minari.data_collector import EpisodeBuffer

    from ope.logs.episodes import Episodes


def write_minari(log: Episodes, dataset_id: str, **metadata: object) -> MinariDataset:
    minari = import_minari()
    if not (isinstance(dataset_id, str) and re.fullmatch(r"([-\w]{2,}/)*[-\w]+-v\d+", dataset_id)):
        raise InputError(f"dataset_id is {dataset_id!r}. Give one such as 'clinic/doses-v0'.")
    folder = minari.storage.get_dataset_path(dataset_id)
    if folder.exists():
        raise InputError(f"The Minari dataset {dataset_id!r} exists. Choose another version.")
    if not len(log):
        raise InputError("The log has no episodes, so there is nothing to save.")
    if log.action_space is None:
        raise InputError("Minari needs the action space. Load the log with action_space=...")
    ours = _our_metadata(log)
    filled = _with_stand_ins(log)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"`\w+` is set to None|env_spec is None")
            dataset = minari.create_dataset_from_buffers(
                dataset_id,
                _buffers(filled),
                action_space=log.action_space,
                observation_space=filled.observation_space,
                jpeg_encoding=False,
                **metadata,
            )
        dataset.storage.update_metadata({KEY: ours})
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)  # half a dataset would pass for a whole one
        raise
    return dataset


def _our_metadata(log: Episodes) -> Json:
    """What Minari has no place for."""
    ids = None
    if log.ids is not None:
        ids = log.ids.tolist() if log.ids.dtype.kind in "iu" else [str(name) for name in log.ids]
    absent = [name for name in REQUIRED_FIELDS if getattr(log, name) is None]
    described = describe(log)
    if log.action_space is not None and has_keys(log.action_space):
        # Minari sorts the keys when it reads them, and the infos name the factors by position.
        described = replace(described, action_space=log.action_space)
    ours = described.to_json() | {"ids": ids, "absent": absent}
    if log.observation_space is None:
        ours["obs_keys"] = list(log.obs) if isinstance(log.obs, dict) else []
    if log.subjects is not None:
        are_numbers = log.subjects.dtype.kind in "biuf"
        ours["subject"] = (log.subjects if are_numbers else log.subjects.astype(str)).tolist()
    if log.sample_weights is not None:
        ours["sample_weight"] = log.sample_weights.tolist()
    return ours


def _with_stand_ins(log: Episodes) -> Episodes:
    """The log with something in each field that Minari requires."""
    obs = log.obs
    space = log.observation_space
    if obs is None:
        obs = np.zeros(log.n_steps, np.int64)
        space = spaces.Discrete(1)
    elif log.final_obs is None:
        warnings.warn(
            "The log has no 'next_obs', so each episode's last observation is written twice.",
            stacklevel=4,
        )
    return replace(
        log,
        obs=obs,
        observation_space=_space_of(obs) if space is None else space,
        final_obs=take_rows(obs, log.last_rows) if log.final_obs is None else log.final_obs,
        final_abstractions=log.final_abstractions or take_rows(log.abstractions, log.last_rows),
        terminated=np.zeros(len(log), bool) if log.terminated is None else log.terminated,
        truncated=np.ones(len(log), bool) if log.truncated is None else log.truncated,
    )


def _space_of(obs: Tree) -> Space:
    """A space that holds these (S, ...) observations."""
    if isinstance(obs, dict):
        return spaces.Dict({key: _space_of(part) for key, part in obs.items()})
    if isinstance(obs, tuple):
        return spaces.Tuple([_space_of(part) for part in obs])
    if obs.dtype.kind not in "biuf":
        raise InputError(
            f"Minari needs a space for the observation {show(obs[0])}. Give numbers, or load the "
            "log with labels={...} for that column."
        )
    if obs.dtype.kind == "f":
        return spaces.Box(-np.inf, np.inf, obs.shape[1:], obs.dtype)
    return spaces.Box(int(obs.min()), int(obs.max()), obs.shape[1:], np.int64)


def _buffers(log: Episodes) -> Iterator[EpisodeBuffer]:
    """Each episode of a log that has its stand-ins."""
    assert log.action_space is not None
    assert log.terminated is not None
    assert log.truncated is not None
    # Keys name factors by position, as HDF5 would take a `/` in a name for a folder.
    numbered = replace(log, factors=numbered_factors(len(log.factors)))
    after_acting = number_columns(numbered, logarithms=log_prob_columns(numbered))
    del after_acting["reward"]
    before_acting = {f"abstraction_{d}": values for d, values in enumerate(log.abstractions or ())}
    at_end = dict(zip(before_acting, log.final_abstractions or (), strict=True))
    if log.masks is not None:
        before_acting["mask"] = log.masks
        at_end["mask"] = np.ones((len(log), log.masks.shape[1]), bool)
    actions = ActionLayout.of(log.action_space).to_env(log.actions)

    for n, length in enumerate(log.lengths):
        rows = slice(log.starts[n], log.starts[n] + length)
        is_last = np.arange(length) == length - 1
        infos = _with_final(before_acting, at_end, rows, n)
        for key, values in after_acting.items():
            infos[key] = np.concatenate([[0.0], values[rows]])  # the reset's row says nothing
        yield import_minari().data_collector.EpisodeBuffer(
            observations=_with_final(log.obs, log.final_obs, rows, n),
            actions=take_rows(actions, rows),
            rewards=log.rewards[rows],
            terminations=is_last & log.terminated[n],
            truncations=is_last & log.truncated[n],
            # Minari's Arrow format cannot read back an info with only one axis.
            infos={key: values.reshape(length + 1, -1) for key, values in infos.items()},
        )


def _with_final(states: Tree, finals: Tree, rows: slice, episode: int) -> Tree:
    """(T + 1, ...) an episode's rows of the (S, ...) states, then of the (N, ...) finals."""

    def join(values: Array, final: Array) -> Array:
        return np.concatenate([values[rows], final[episode : episode + 1]])

    return map_tree(join, states, finals)
