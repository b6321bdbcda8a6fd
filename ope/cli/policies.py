"""The flags that name policies, and say which version of each is meant."""

import pkgutil
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

from ope.cli import values
from ope.cli.flags import flag, switch
from ope.errors import InputError, suggest

if TYPE_CHECKING:
    from ope.logs.episodes import Episodes
    from ope.policies.protocol import Policy
    from ope.spaces import Space

UNIFORM = "uniform"
_PANEL = "The policy"


def _function(name: str) -> object:
    """What `package.module:function` names. The current folder is searched too."""
    sys.path.append(str(Path.cwd()))
    try:
        return pkgutil.resolve_name(name)
    except Exception as error:  # importing runs the user's code, which can raise anything
        raise InputError(
            f"Cannot import {name!r} ({type(error).__name__}: {error}). Name a function as "
            "module:function, as in transforms:center for center() in transforms.py."
        ) from error
    finally:
        sys.path.pop()


# The keywords of SB3Policy, and how each flag's text is read. SB3Policy checks the values.
_MODEL_OPTIONS: dict[str, Callable[[str], object]] = {
    "epsilon": values.literal,
    "noise": values.literal,
    "vec_normalize": lambda text: False if text.lower() == "false" else text,
    "n_stack": values.literal,
    "image_layout": str,
    "observation_transform": _function,
    "action_transform": _function,
}


@dataclass(frozen=True)
class Policies:
    """Each field is a flag. Those with lists are given once for all zips, or once for each."""

    policy: Annotated[
        list[str] | None,
        flag(
            "ZIP|uniform",
            "A Stable-Baselines3 zip, or 'uniform'. Loading a zip runs code in it: use only files "
            "that you trust.",
            _PANEL,
        ),
    ] = None
    deterministic: Annotated[
        bool, switch("--deterministic", "A model acts as predict(deterministic=True) does.", _PANEL)
    ] = False
    epsilon: Annotated[
        list[str] | None, flag("P", "Make a DQN act at random with this probability.", _PANEL)
    ] = None
    noise: Annotated[
        list[str] | None,
        flag(
            "STD[,STD]",
            "Take a continuous model's deterministic action, plus Gaussian noise.",
            _PANEL,
        ),
    ] = None
    vec_normalize: Annotated[
        list[str] | None,
        flag(
            "FILE|false",
            "The VecNormalize statistics that the model was trained under. Loading them runs "
            "code too.",
            _PANEL,
        ),
    ] = None
    n_stack: Annotated[
        list[str] | None,
        flag("N", "The frames of the VecFrameStack that the model was trained under.", _PANEL),
    ] = None
    image_layout: Annotated[
        list[str] | None,
        flag(
            "channels_last|channels_first", "How the log's flattened images were laid out.", _PANEL
        ),
    ] = None
    observation_transform: Annotated[
        list[str] | None,
        flag("MODULE:FUNCTION", "What the model's wrappers made of one observation.", _PANEL),
    ] = None
    action_transform: Annotated[
        list[str] | None,
        flag("MODULE:FUNCTION", "What the model's wrappers made of one action.", _PANEL),
    ] = None
    log_is_wrapped: Annotated[
        bool,
        switch("--log-is-wrapped", "The log was collected through the model's wrappers.", _PANEL),
    ] = False

    @property
    def names(self) -> list[str]:
        return self.policy or []

    @property
    def files(self) -> list[Path]:
        """The files that loading the policies reads."""
        zips = [_zip_path(name) for name in self.names if name != UNIFORM]
        statistics = [Path(name) for name in self.vec_normalize or () if Path(name).is_file()]
        return zips + statistics

    def at_most_one(self, command: str, default: str | None = None) -> Self:
        if len(self.names) > 1:
            raise InputError(f"ope {command} takes one --policy, not {len(self.names)}.")
        if default and not self.names:
            return replace(self, policy=[default])
        return self

    def load(self, action_space: "Space | None") -> dict[str, "Policy"]:
        """Each policy by its name. One that is given again, with other options, is numbered."""
        options = iter(self._model_options())
        loaded: dict[str, Policy] = {}
        for i, name in enumerate(self.names):
            policy = _uniform(action_space) if name == UNIFORM else _model(name, next(options))
            if self.names.count(name) > 1:
                number = self.names[: i + 1].count(name)
                name = f"{name} ({number})"
            loaded[name] = policy
        return loaded

    def _model_options(self) -> list[dict[str, object]]:
        """For each zip, the keywords of SB3Policy."""
        n_zips = len(self.names) - self.names.count(UNIFORM)
        for keyword in ("deterministic", "log_is_wrapped", *_MODEL_OPTIONS):
            if getattr(self, keyword) and n_zips == 0:
                raise InputError(
                    f"{_flag(keyword)} is for a model, but no --policy is a zip. Leave it out."
                )

        options: list[dict[str, object]] = [
            {"deterministic": self.deterministic, "log_is_wrapped": self.log_is_wrapped or None}
            for _ in range(n_zips)
        ]
        for keyword, read in _MODEL_OPTIONS.items():
            texts = getattr(self, keyword)
            if not texts:
                continue
            if len(texts) not in (1, n_zips):
                raise InputError(
                    f"{_flag(keyword)} is given {len(texts)} times. Give it once for all zips, or "
                    f"once for each of the {n_zips}, with 'none' where it does not apply."
                )
            if len(texts) == 1:
                texts = texts * n_zips
            for own, text in zip(options, texts, strict=True):
                own[keyword] = None if text.lower() == "none" else read(text)
        return options


def actions_of(log: "Episodes") -> "Space | None":
    """The log's action space, or the one that full lists of labels imply."""
    from gymnasium import spaces

    if log.action_space is not None:
        return log.action_space
    sizes = []
    for factor in log.factors:
        labels = log.labels.get(factor)
        if labels is None or not labels.ordered:
            return None
        sizes.append(len(labels.names))
    return spaces.MultiDiscrete(sizes)


def _flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def _uniform(action_space: "Space | None") -> "Policy":
    from ope.policies.simple import UniformPolicy

    if action_space is None:
        raise InputError(
            "--policy uniform needs the number of actions, which this log does not store. Give it "
            "with --actions, as in --actions 34, or --actions 5,5 for two factors."
        )
    return UniformPolicy(action_space)


def _model(name: str, options: dict[str, Any]) -> "Policy":
    from ope.policies.sb3 import SB3Policy

    path = _zip_path(name)
    if not path.is_file():
        hint = suggest(name, [UNIFORM, *map(str, path.parent.glob("*.zip"))])
        raise InputError(
            f"There is no file {name}.{hint} --policy takes a Stable-Baselines3 zip, or 'uniform'."
        )
    return SB3Policy(path, **options)


def _zip_path(name: str) -> Path:
    """`model.save("ppo")` writes ppo.zip, and either name will do."""
    path = Path(name).expanduser()
    return path if path.is_file() or path.suffix == ".zip" else Path(f"{path}.zip")
