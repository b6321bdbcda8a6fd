"""Notice a rule that compares a state's number with text, which is never equal to it.

A table may hold the places of labels with nothing to say so.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress

from ope.errors import show
from ope.spaces import Tree, leaves, map_tree


class _Watched(int):
    """An integer that records the texts that it is compared with."""

    texts: list[str]

    __hash__ = int.__hash__

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str):
            self.texts.append(other)
        return int.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        if isinstance(other, str):
            self.texts.append(other)
        return int.__ne__(self, other)


def warn_if_compared_with_text(function: Callable[[Tree], object], observation: Tree) -> None:
    """Try the function on one observation whose plain integers are watched.

    Its answer is not used, since NumPy computes in another precision with a subclass of `int`.
    """
    watched = map_tree(_watch, observation)
    values: dict[str, object] = dict(leaves(watched))
    numbers = {entry: value for entry, value in values.items() if isinstance(value, _Watched)}
    if not numbers:
        return
    with suppress(Exception):  # the real call reports any error
        function(watched)
    for entry, number in numbers.items():
        if number.texts:
            warnings.warn(
                f"The policy compares {show(entry)} with the text {show(number.texts[0])}, but the "
                "log has numbers there, so they are never equal. If the numbers stand for labels, "
                "read the table that has the labels. Otherwise compare with a number.",
                stacklevel=2,
            )


def _watch(value: object) -> object:
    if type(value) is not int:
        return value
    number = _Watched(value)
    number.texts = []
    return number
