"""The one error that bad input raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A log, policy, environment or option that cannot be used as given.

    The message names the value, its place and the remedy.
    """


class MissingData(InputError):
    """The log lacks what one estimator needs. A default estimator is then left out."""


def suggest(name: str, known: Iterable[str]) -> str:
    """Return ' Did you mean ...?' if one of `known` is close to `name`, else ''."""
    by_lowercase = {option.lower(): option for option in known}
    close = get_close_matches(name.lower(), by_lowercase, n=1)
    return f" Did you mean {by_lowercase[close[0]]!r}?" if close else ""
