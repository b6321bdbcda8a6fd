"""Import the user's code from the working directory, which a console script does not search."""

import importlib
import pkgutil
import re
import sys
from pathlib import Path

from ope.errors import InputError

_MODULE_AND_NAME = re.compile(r"[\w.]+:[\w.]+")


def names_an_object(text: str) -> bool:
    return _MODULE_AND_NAME.fullmatch(text) is not None


def imported(name: str) -> object:
    """What `package.module:name` names, or with nothing after the colon, the module."""
    folder = str(Path.cwd())
    sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        return pkgutil.resolve_name(name)
    except Exception as error:  # importing runs the user's code, which can raise anything
        raise InputError(
            f"Cannot import {name.rstrip(':')!r} ({type(error).__name__}: {error}). Write "
            "module:name, as in rules:careful for `careful` in rules.py."
        ) from error
    finally:
        # It stays, for workers and for the module's later imports, but can hide no library.
        sys.path.remove(folder)
        if folder not in sys.path:
            sys.path.append(folder)


def module_of(name: str) -> object:
    """The module in `module:name`."""
    return imported(name.partition(":")[0] + ":")
