"""The models in a folder, in training order, each with its own `VecNormalize` statistics."""

import json
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path

from ope.errors import InputError

# As Stable-Baselines3's CheckpointCallback names a model.
_NUMBERED = re.compile(r"(?P<prefix>.*)_(?P<steps>\d+)_steps")


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    statistics: Path | None


def checkpoints_in(folder: Path) -> list[Checkpoint]:
    zips = [path for path in folder.glob("*.zip") if not path.name.startswith(".")]
    if not zips:
        raise InputError(
            f"The folder {folder} has no zip. Give the one that holds the checkpoints."
        )
    zips.sort(key=lambda path: (_n_steps(path), path.name))
    normalized_runs = {_run(path) for path in zips if _statistics_path(path).is_file()}
    checkpoints = []
    for path in zips:
        statistics = _statistics_path(path)
        if _run(path) in normalized_runs and not statistics.is_file():
            raise InputError(
                f"{statistics} is missing, though the run's other checkpoints have their "
                f"VecNormalize statistics. Add it, or take {path.name} out of the folder."
            )
        checkpoints.append(Checkpoint(path, statistics if statistics.is_file() else None))
    return checkpoints


def _run(path: Path) -> str:
    numbered = _NUMBERED.fullmatch(path.stem)
    return numbered["prefix"] if numbered else path.name


def _statistics_path(path: Path) -> Path:
    """Where CheckpointCallback saves them, or for best_model.zip, OfflineEvalCallback."""
    numbered = _NUMBERED.fullmatch(path.stem)
    if numbered:
        return path.with_name(f"{numbered['prefix']}_vecnormalize_{numbered['steps']}_steps.pkl")
    return path.with_name(f"{path.stem}_vecnormalize.pkl")


def _n_steps(path: Path) -> int:
    """How long the model was trained: by its name, or else by the count that it saved."""
    numbered = _NUMBERED.fullmatch(path.stem)
    if numbered:
        return int(numbered["steps"])
    try:
        with zipfile.ZipFile(path) as archive:
            return int(json.loads(archive.read("data"))["num_timesteps"])
    except (OSError, zipfile.BadZipFile, KeyError, TypeError, ValueError):
        return 0  # loading it will say what is wrong
