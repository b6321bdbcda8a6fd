"""The flags that name policies, and say which version of each is meant."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Self

from ope.cli import values
from ope.cli.flags import flag, switch
from ope.cli.importing import imported
from ope.cli.named_policies import UNIFORM, Model, Named, look_up
from ope.errors import InputError

if TYPE_CHECKING:
    from ope.logs.episodes import Episodes
    from ope.policies.protocol import Policy
    from ope.spaces import Space

_PANEL = "The policy"
_OWN_EPSILON = " For any other policy, write ope.as_policy(policy, epsilon=...) in its module."

# The keywords of SB3Policy, and how each flag's text is read. SB3Policy checks the values.
_MODEL_OPTIONS: dict[str, Callable[[str], object]] = {
    "epsilon": values.literal,
    "noise": values.literal,
    "vec_normalize": lambda text: False if text.lower() == "false" else text,
    "n_stack": values.literal,
    "image_layout": str,
    "observation_transform": imported,
    "action_transform": imported,
}


@dataclass(frozen=True)
class Policies:
    """Each field is a flag. Those with lists are given once for all models, or once for each.

    A folder counts as one model.
    """

    policy: Annotated[
        list[str] | None,
        flag(
            "POLICY",
            "A Stable-Baselines3 zip, a folder of checkpoints, MODULE:NAME, or 'uniform'. Loading "
            "a zip runs code in it: use only files that you trust.",
            _PANEL,
        ),
    ] = None
    deterministic: Annotated[
        bool, switch("--deterministic", "A model acts as predict(deterministic=True) does.", _PANEL)
    ] = False
    epsilon: Annotated[
        list[str] | None, flag("P", "Make each DQN act at random with this probability.", _PANEL)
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

    @cached_property
    def _by_flag(self) -> list[list[Named]]:
        """What each --policy names."""
        return [look_up(name) for name in self.names]

    @property
    def _named(self) -> list[Named]:
        return list(chain.from_iterable(self._by_flag))

    @property
    def files(self) -> list[Path]:
        """The files that loading the policies reads."""
        files = [Path(name) for name in self.vec_normalize or () if Path(name).is_file()]
        policies = [one.file for one in self._named]
        statistics = [one.statistics for one in self._named]
        return [file for file in policies + statistics if file is not None] + files

    def at_most_one(self, command: str, default: str | None = None) -> Self:
        if len(self.names) > 1:
            raise InputError(f"ope {command} takes one --policy, not {len(self.names)}.")
        if len(self._named) > 1:
            raise InputError(
                f"ope {command} takes one --policy, but {self.names[0]} holds {len(self._named)}. "
                f"Name one, such as {self._named[-1].name}."
            )
        if default and not self.names:
            return replace(self, policy=[default])
        return self

    def load(self, action_space: "Space | None") -> dict[str, "Policy"]:
        """Each policy by its name. One that is given again, with other options, is numbered."""
        models = iter(self._models())
        names = [one.name for one in self._named]
        loaded: dict[str, Policy] = {}
        for i, one in enumerate(self._named):
            name = one.name
            if names.count(name) > 1:
                number = names[: i + 1].count(name)
                name = f"{name} ({number})"
            loaded[name] = next(models) if one.is_model else self._other(one, action_space)
        return loaded

    def _other(self, named: Named, action_space: "Space | None") -> "Policy":
        """A policy that is no model of Stable-Baselines3."""
        from ope.policies.adapt import as_policy
        from ope.policies.deterministic import deterministic

        if named.name == UNIFORM:
            return _uniform(action_space)
        return deterministic(named.source) if self.deterministic else as_policy(named.source)

    def _models(self) -> list["Policy"]:
        by_flag = [named for named in self._by_flag if named[0].is_model]
        options_by_flag = self._model_options(len(by_flag))
        models = []
        for named, options in zip(by_flag, options_by_flag, strict=True):
            models += [Model.load(one, options) for one in named]
        if len(self.epsilon or ()) == 1 and any(model.has_epsilon for model in models):
            for model in models:
                if not model.has_epsilon:
                    del model.options["epsilon"]
        return [model.policy() for model in models]

    def _model_options(self, n_models: int) -> list[dict[str, object]]:
        """For each --policy that is a model or a folder, the keywords of SB3Policy."""
        for keyword in ("log_is_wrapped", *_MODEL_OPTIONS):
            if getattr(self, keyword) and n_models == 0:
                advice = _OWN_EPSILON if keyword == "epsilon" else ""
                raise _no_model(keyword, advice)
        if self.deterministic and set(self.names) <= {UNIFORM}:
            raise _no_model("deterministic")

        options: list[dict[str, object]] = [
            {"deterministic": self.deterministic, "log_is_wrapped": self.log_is_wrapped or None}
            for _ in range(n_models)
        ]
        for keyword, read in _MODEL_OPTIONS.items():
            texts = getattr(self, keyword)
            if not texts:
                continue
            if len(texts) not in (1, n_models):
                raise InputError(
                    f"{_flag(keyword)} is given {len(texts)} times. Give it once for all zips, or "
                    f"once for each of the {n_models}, with 'none' where it does not apply."
                )
            if len(texts) == 1:
                texts = texts * n_models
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


def _no_model(keyword: str, advice: str = "") -> InputError:
    return InputError(
        f"{_flag(keyword)} is for a model, but no --policy is a zip. Leave it out.{advice}"
    )
