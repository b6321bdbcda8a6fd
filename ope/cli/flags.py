"""Declare flags, alone or in sets that several commands share."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from typing import Any

import typer


def flag(metavar: str, text: str, panel: str | None = None) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel)


def switch(name: str, text: str, panel: str | None = None, **more: Any) -> Any:
    """A flag without a value. The blank keeps the help from suggesting that it takes one."""
    return typer.Option(name, metavar=" ", help=text, rich_help_panel=panel, **more)


def spread(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each dataclass among a command's parameters as one flag per field."""
    sets = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(kind := parameter.annotation) and isinstance(kind, type):
            fields = inspect.signature(kind).parameters
            sets[name] = kind, fields
            parameters += fields.values()
        else:
            parameters.append(parameter)

    @wraps(command)
    def run(**given: Any) -> None:
        for name, (kind, fields) in sets.items():
            given[name] = kind(**{field: given.pop(field) for field in fields})
        command(**given)

    parameters = [p.replace(kind=inspect.Parameter.KEYWORD_ONLY) for p in parameters]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    return run
