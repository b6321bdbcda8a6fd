"""Lines of plain text that fit a terminal: paragraphs, tables and rounded numbers."""

import math
import re
import textwrap
import unicodedata
from collections import Counter
from collections.abc import Sequence
from html import escape

from ope.errors import printable

WIDTH = 80
_GAP = "  "
_CUT = "..."
_WORD = re.compile(r"[^\W\d_]+|\d+")


def rounded(value: float, interval: tuple[float, float], sign: str = "") -> tuple[str, str]:
    """The value, and its interval as "low to high", to three digits of the interval's width.

    With the `sign` "+", positive numbers show theirs too.
    """
    low, high = interval
    width = high - low
    largest = max(abs(value), abs(low), abs(high))
    if not 1e-7 < width < 1e9 or largest >= 1e9:  # too long without an exponent
        style = f"{sign}.6g"
    else:
        decimals = max(2 - math.floor(math.log10(width)), 0)
        style = f"{sign}.{decimals}f"
    return f"{value:{style}}", f"{low:{style}} to {high:{style}}"


def table(rows: Sequence[Sequence[str]], left_aligned: Sequence[int] = (0,)) -> list[str]:
    """The lines of a table. Columns are aligned right, but for those in `left_aligned`."""
    columns = []
    for index, column in enumerate(zip(*rows, strict=True)):
        cells = [printable(cell) for cell in column]
        width = max(map(width_of, cells))
        padded = []
        for cell in cells:
            padding = " " * (width - width_of(cell))
            padded.append(cell + padding if index in left_aligned else padding + cell)
        columns.append(padded)
    return [_GAP.join(row).rstrip() for row in zip(*columns, strict=True)]


def narrow_table(rows: Sequence[Sequence[str]], left_aligned: Sequence[int]) -> list[str]:
    """A table within the width. The names in its first column give way, and then its last cells."""
    others = max(map(width_of, table([["", *row[1:]] for row in rows], left_aligned)))
    room = max(WIDTH - others, 8)
    names = abridged_apart([row[0] for row in rows[1:]], room)
    names.setdefault(rows[0][0], abridged(rows[0][0], room))
    lines = table([[names[row[0]], *row[1:]] for row in rows], left_aligned)
    return [line if width_of(line) <= WIDTH else _cut(line) for line in lines]


def paragraph(text: str, lead: str = "", *, break_words: bool = False) -> list[str]:
    """Wrapped lines, the first after `lead` and the others indented to match."""
    width = WIDTH
    while True:
        lines = textwrap.wrap(
            printable(text),
            width,
            initial_indent=lead,
            subsequent_indent=" " * len(lead),
            break_long_words=break_words,
            break_on_hyphens=False,
        )
        if not break_words or all(width_of(line) <= WIDTH for line in lines):
            return lines
        width -= 4  # some characters take two columns


def at_most(n_lines: int, text: str, lead: str = "") -> list[str]:
    """A paragraph within the width, which ends in dots if it had to be cut."""
    lines = paragraph(text, lead, break_words=True)
    if len(lines) <= n_lines:
        return lines
    return [*lines[: n_lines - 1], _cut(lines[n_lines - 1] + " ")]


def abridged(name: str, width: int) -> str:
    """Without its middle if need be, as paths and checkpoints differ at either end."""
    name = shown = printable(name)
    kept = width - len(_CUT)
    while width_of(shown) > width:
        shown = name[: kept // 2] + _CUT + name[len(name) - (kept + 1) // 2 :]
        kept -= 1
    return shown


def abridged_apart(names: Sequence[str], width: int) -> dict[str, str]:
    """Each name's short form. If some would look alike, the words that all share go first."""
    short = {name: abridged(name, width) for name in names}
    if len(set(short.values())) == len(short):
        return short
    too_long = {name: printable(name) for name in names if short[name] != printable(name)}
    counts = [Counter(_WORD.findall(text)) for text in too_long.values()]

    def unless_shared(match: re.Match[str]) -> str:
        is_shared = len({count[match[0]] for count in counts}) == 1
        return "\0" if is_shared else match[0]

    for name, text in too_long.items():
        marked = _WORD.sub(unless_shared, text)
        short[name] = abridged(re.sub(r"[\W_]*\0[\W_]*", _CUT, marked), width)
    return short


def _cut(line: str) -> str:
    while width_of(line) > WIDTH - len(_CUT):
        line = line[: min(len(line) - 1, WIDTH)]
    return line + _CUT


def width_of(text: str) -> int:
    """In a terminal's columns."""
    if text.isascii():
        return len(text)
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def preformatted(text: str) -> str:
    """For a notebook. The class keeps it from reading dollar signs in names as mathematics."""
    return f'<pre class="tex2jax_ignore mathjax_ignore">{escape(text)}</pre>'
