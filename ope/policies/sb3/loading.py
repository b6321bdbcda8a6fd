"""Open Stable-Baselines3's files. They hold pickles, so loading one runs its code."""

import json
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

from ope.errors import InputError

# A zip does not name its algorithm. Each row is an algorithm, its package, and the settings that
# it saves and no later row does; a DDPG model is saved, and acts, as a TD3 model.
_SIGNATURES = (
    ("TRPO", "sb3_contrib", {"cg_max_steps"}),
    ("RecurrentPPO", "sb3_contrib", {"clip_range", "_last_lstm_states"}),
    ("PPO", "stable_baselines3", {"clip_range"}),
    ("A2C", "stable_baselines3", {"gae_lambda"}),
)


def load_model(path: Path) -> Any:
    if not path.is_file() and Path(f"{path}.zip").is_file():  # as `model.save` names it
        path = Path(f"{path}.zip")
    settings = _read_settings(path)
    name, package = next(((n, p) for n, p, keys in _SIGNATURES if keys <= settings.keys()))
    try:
        algorithm = getattr(import_module(package), name)
    except ImportError as error:
        raise InputError(
            f"Reading {path} needs factored-ope[sb3] ({error}). Install that extra from the "
            'checkout with: pip install ".[sb3]"'
        ) from error
    import torch

    with torch.random.fork_rng(devices=[]):
        return algorithm.load(path, device="cpu", seed=None)


def _read_settings(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            return dict(json.loads(archive.read("data")))
    except (OSError, zipfile.BadZipFile, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot read {path} as a Stable-Baselines3 model ({error}). Give the zip that "
            "model.save wrote."
        ) from error
