"""The errors that bad input raises, and the wording of messages."""

from collections.abc import Iterable
from difflib import get_close_matches

_MAX_SHOWN_CHARACTERS = 60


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


def show(value: object) -> str:
    """A value from a log, for a message: short, with text quoted and control codes escaped."""
    text = repr(str(value)) if isinstance(value, str) else " ".join(str(value).split())
    if len(text) <= _MAX_SHOWN_CHARACTERS:
        return text
    return text[: _MAX_SHOWN_CHARACTERS - 3] + "..."


def show_all(values: Iterable[object], limit: int = 12) -> str:
    """'1, 2, 3', or past `limit` values, '1, 2, ... 99 (99 in all)'."""
    shown = list(values)
    if len(shown) <= limit:
        return ", ".join(map(show, shown))
    first_few = ", ".join(map(show, shown[: limit - 1]))
    return f"{first_few}, ... {show(shown[-1])} ({len(shown):,} in all)"


def listed(items: Iterable[str], most: int = 6) -> str:
    """'a, b and c', or past `most` items, 'a, b and 7 more'."""
    items = list(items)
    if len(items) > most:
        named = items[: most - 1]
        items = [*named, f"{len(items) - len(named)} more"]
    if len(items) < 2:
        return "".join(items)
    return f"{', '.join(items[:-1])} and {items[-1]}"


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot drive the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
