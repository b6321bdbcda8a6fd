"""What a --policy names: a zip, a folder of checkpoints, or an object in a module."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ope.cli.checkpoints import checkpoints_in
from ope.cli.importing import imported, module_of, names_an_object
from ope.errors import InputError, suggest

if TYPE_CHECKING:
    from ope.policies.protocol import Policy

UNIFORM = "uniform"


@dataclass(frozen=True)
class Named:
    """One policy, not yet loaded."""

    name: str
    source: Any = None  # what `as_policy` takes
    is_model: bool = False  # whether it is one of Stable-Baselines3
    file: Path | None = None
    statistics: Path | None = None  # a checkpoint's own VecNormalize


def look_up(name: str) -> list[Named]:
    """One policy, or a folder's checkpoints."""
    if name == UNIFORM:
        return [Named(name)]
    path = Path(name).expanduser()
    # `model.save("ppo")` writes ppo.zip, and either name will do.
    zip_path = path if path.is_file() or path.suffix == ".zip" else Path(f"{path}.zip")
    if path.is_dir() and (name.endswith("/") or not zip_path.is_file()):
        return [
            Named(str(Path(name, one.path.name)), one.path, True, one.path, one.statistics)
            for one in checkpoints_in(path)
        ]
    if zip_path.is_file():
        return [Named(name, zip_path, True, zip_path)]
    if names_an_object(name):
        return [_from_module(name)]
    hint = suggest(name, [UNIFORM, *map(str, path.parent.glob("*.zip"))])
    raise InputError(
        f"There is no file {name}.{hint} --policy takes a Stable-Baselines3 zip, a folder of "
        "them, module:name, or 'uniform'."
    )


def _from_module(name: str) -> Named:
    from ope.policies.sb3.policy import is_model_or_path

    source = imported(name)
    if isinstance(source, type):
        raise InputError(f"{name} is a class. Make an instance in its module, and name that.")
    file = getattr(module_of(name), "__file__", None)
    return Named(name, source, is_model_or_path(source), Path(file) if file else None)


@dataclass(frozen=True)
class Model:
    """A loaded model of Stable-Baselines3, and its keywords for `SB3Policy`."""

    model: Any
    options: dict[str, Any]

    @classmethod
    def load(cls, named: Named, options: dict[str, object]) -> Self:
        from ope.policies.sb3.loading import load_model

        options = dict(options)
        stated = options.get("vec_normalize")
        if named.statistics is not None and stated:
            raise InputError(
                f"--vec-normalize is {stated}, but {named.name} has statistics of its own, in "
                f"{named.statistics.name}. Leave the flag out, or give 'none' for the folder."
            )
        is_path = isinstance(named.source, str | Path)
        model = load_model(Path(named.source)) if is_path else named.source
        if named.statistics is not None and stated is None:
            # Under VecNormalize, a model that has seen an input also keeps it unnormalized.
            if model._last_obs is not None and model._last_original_obs is None:
                raise InputError(
                    f"{named.name} was trained without VecNormalize, so {named.statistics.name} "
                    "is another run's. Take it out of the folder, or give --vec-normalize false."
                )
            options["vec_normalize"] = named.statistics
        return cls(model, options)

    @property
    def has_epsilon(self) -> bool:
        from ope.policies.sb3.heads import head_of

        network = getattr(self.model, "policy", self.model)
        return head_of(network, type(self.model).__name__) == "greedy"

    def policy(self) -> "Policy":
        from ope.policies.sb3 import SB3Policy

        return SB3Policy(self.model, **self.options)
