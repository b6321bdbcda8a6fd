"""Open Stable-Baselines3's files. They hold pickles, so loading one runs its code."""

import json
import pickle
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

from ope.errors import InputError

_CORE, _CONTRIB = "stable_baselines3", "sb3_contrib"
# A zip does not name its algorithm. The first row whose mark it bears does: the module of its
# policy or buffer class, or else a setting that no later row saves.
_MARKS = (
    ("MaskablePPO", _CONTRIB, "sb3_contrib.common.maskable"),
    ("RecurrentPPO", _CONTRIB, "sb3_contrib.common.recurrent"),
    ("TRPO", _CONTRIB, "cg_max_steps"),
    ("PPO", _CORE, "clip_range"),
    ("A2C", _CORE, "gae_lambda"),
    ("QRDQN", _CONTRIB, "n_quantiles"),
    ("DQN", _CORE, "exploration_rate"),
    ("TD3", _CORE, "target_policy_noise"),
    ("TQC", _CONTRIB, "top_quantiles_to_drop_per_net"),
    ("CrossQ", _CONTRIB, "policy_delay"),
    ("SAC", _CORE, "target_entropy"),
    ("ARS", _CONTRIB, "n_delta"),
)
# Scoring needs none of what trains a model. A replay buffer may ask for gigabytes or for an
# environment, and a pickled schedule may not survive a change of Python version.
_TRAINING_ONLY: dict[str, Any] = {
    "buffer_size": 1,
    "replay_buffer_class": None,
    "replay_buffer_kwargs": {},
    "learning_rate": 0.0,
    "lr_schedule": None,
    "exploration_schedule": None,
    "clip_range": 0.2,
    "clip_range_vf": None,
}


def load_model(path: Path) -> Any:
    """The model in a zip, on the CPU. The global random generators are left as they were."""
    if not path.is_file() and Path(f"{path}.zip").is_file():  # as `model.save` names it
        path = Path(f"{path}.zip")
    name, package = identify(path)
    try:
        algorithm = getattr(import_module(package), name)
    except ImportError as error:
        raise InputError(
            f"Reading {path} needs factored-ope[sb3] ({error}). Install that extra from the "
            'checkout with: pip install ".[sb3]"'
        ) from error
    import torch

    try:
        with torch.random.fork_rng(devices=[]):  # building a network draws its first weights
            return algorithm.load(
                path, device="cpu", custom_objects=_TRAINING_ONLY, seed=None, verbose=0
            )
    except Exception as error:  # unpickling can raise anything
        raise InputError(
            f"{name} cannot load {path} ({type(error).__name__}: {error}). The classes that the "
            "model was built from must be importable. Or load it yourself, and pass the model."
        ) from error


def identify(path: Path) -> tuple[str, str]:
    """A zip's algorithm and the package that has it, from its JSON alone."""
    try:
        with zipfile.ZipFile(path) as archive:
            settings = dict(json.loads(archive.read("data")))
        classes = [settings["policy_class"], settings.get("rollout_buffer_class") or {}]
        marks = {*settings, *(c.get("__module__", "").rpartition(".")[0] for c in classes)}
    except (OSError, zipfile.BadZipFile, AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot read {path} as a Stable-Baselines3 model ({error}). Give the zip that "
            "model.save wrote."
        ) from error
    for name, package, mark in _MARKS:
        if mark in marks:
            is_ddpg = name == "TD3" and settings.get("target_noise_clip") == 0
            return "DDPG" if is_ddpg and settings.get("policy_delay") == 1 else name, package
    raise InputError(
        f"{path} is from none of {', '.join(row[0] for row in _MARKS)} and DDPG. Load it "
        "yourself, and pass the model."
    )


def load_statistics(path: Path) -> Any:
    """The object that `VecNormalize.save` wrote."""
    try:
        with path.open("rb") as file:
            return pickle.load(file)
    except Exception as error:  # unpickling can raise anything
        raise InputError(
            f"Cannot read {path} as VecNormalize statistics ({error}). Give the file that "
            "VecNormalize.save wrote."
        ) from error
