"""Notice a rule that compares a state's number with text, which is never equal to it.

A table may hold the places of labels with nothing to say so.
"""

import warnings

from ope.errors import show
from ope.spaces import Tree, leaves, map_tree


class _Watched(int):
    """An integer in every way, but for the warning."""

    entry = "obs"

    __hash__ = int.__hash__

    def __eq__(self, other: object) -> bool:
        self._warn_if_text(other)
        return int.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        self._warn_if_text(other)
        return int.__ne__(self, other)

    def _warn_if_text(self, other: object) -> None:
        if isinstance(other, str):
            warnings.warn(
                f"The policy compares {show(self.entry)} with the text {show(other)}, but the log "
                "has numbers there, so they are never equal. If the numbers stand for labels, "
                "read the table that has the labels. Otherwise compare with a number.",
                stacklevel=3,
            )


def watched(observation: Tree) -> Tree:
    """One observation, whose plain integers warn when they are compared with text."""
    paths = (path for path, _ in leaves(observation))

    def watch(value: object) -> object:
        path = next(paths)
        if type(value) is not int:
            return value
        number = _Watched(value)
        number.entry = path
        return number

    return map_tree(watch, observation)
