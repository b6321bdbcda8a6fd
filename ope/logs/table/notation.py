"""Numbers and dates as people write them."""

import re
import unicodedata
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ope.spaces import Array

# Ways to write that there is no value. "none" is absent: it is a common label.
MISSING = ("", "na", "n/a", "nan", "null", "<na>", "#n/a", r"\n")
# Among numbers, these say the same.
BLANKS = (*MISSING, "none", "-", "?", ".")

_PLAIN = r"^[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|(?i:inf|infinity))$"
_DAY_OR_MONTH_FIRST = re.compile(r"(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d{2})(?!\d)")


class Ambiguous(Exception):
    """The cell at this position can be read in two ways."""

    def __init__(self, row: int) -> None:
        self.row = row


def tidy(text: str) -> str:
    """Text without what cannot be seen: padding, and the two ways of storing an accent."""
    return unicodedata.normalize("NFC", text.strip("\0\ufeff\u200b").strip())


def matches(texts: pa.Array, pattern: str) -> Array:
    found = pc.match_substring_regex(texts, pattern)
    return np.asarray(pc.fill_null(found, False).to_numpy(zero_copy_only=False))


def is_blank(texts: pa.Array) -> Array:
    blank = pc.is_in(pc.utf8_lower(pc.fill_null(texts, "")), pa.array(BLANKS))
    return np.asarray(blank.to_numpy(zero_copy_only=False))


def decimal_marks(texts: pa.Array) -> set[str]:
    """The decimal marks that some cell proves: `0,5` proves the comma, and `1,234` nothing."""
    bare = _bare(texts)
    return {
        mark
        for mark in ".,"
        if (matches(bare, _number(mark)) & ~matches(bare, _number(_other(mark)))).any()
    }


def parse_numbers(texts: pa.Array, decimal: str | None, usual: Callable[[], str | None]) -> Array:
    """Trimmed text as int64 or float64, with NaN for what is not a number.

    Without `decimal`, the column's own cells settle it, and failing that the table's `usual` mark.
    """
    if decimal != ",":
        for plain in (pa.int64(), pa.float64()):
            try:
                # Failing is slow, so try a few first. Arrow would read 0x10 as 16.
                head = texts[:100].cast(plain)
                values = texts.cast(plain).to_numpy(zero_copy_only=False)
            except pa.ArrowInvalid:
                continue
            if head.type == pa.int64() and pc.any(pc.match_substring(texts, "x")).as_py():
                break
            if plain == pa.int64() or decimal or decimal_marks(texts[:100]) or usual() == ".":
                return np.asarray(values)

    encoded = pc.dictionary_encode(pc.fill_null(texts, ""))
    distinct, codes = encoded.dictionary, encoded.indices.to_numpy()
    bare = _bare(distinct)
    if decimal is None:
        marks = decimal_marks(distinct)
        either = matches(bare, "[.,]") & matches(bare, _number(".")) & matches(bare, _number(","))
        decimal = marks.pop() if len(marks) == 1 else "."
        if len(marks) > 1:
            raise Ambiguous(int(matches(bare, ",")[codes].argmax()))
        if either.any() and not decimal_marks(distinct) and (decimal := usual()) is None:
            raise Ambiguous(int(either[codes].argmax()))
    valid = matches(bare, _number(decimal))
    digits = pc.replace_substring(pc.replace_substring(bare, _other(decimal), ""), decimal, ".")
    percent = matches(distinct, r"%\)?$")
    # An exponent is exact, where dividing by 100 would round a second time.
    digits = pc.if_else(percent, pc.replace_substring_regex(digits, "(.)$", r"\1e-2"), digits)
    valid &= matches(digits, _PLAIN)
    digits = pc.if_else(valid, digits, pa.scalar("nan", digits.type))
    whole = matches(digits, r"^-?\d{1,18}$").all()
    return np.asarray(digits.cast(pa.int64() if whole else pa.float64()).to_numpy()[codes])


def parse_dates(texts: pa.Array, dayfirst: bool | None) -> Array:
    """Trimmed text as datetime64 in UTC, with NaT for what is not a date or a time."""
    encoded = pc.dictionary_encode(pc.fill_null(texts, ""))
    distinct, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    dates = _to_datetime(distinct, "ISO8601")
    if not np.isnat(dates).any():
        return np.asarray(dates[codes])

    found = [_DAY_OR_MONTH_FIRST.match(text) for text in distinct]
    if dayfirst is None:
        pairs = np.array([(int(m[1]), int(m[2])) if m else (0, 0) for m in found])
        first, second = pairs.max(axis=0) > 12
        unclear = pairs[:, 0] != pairs[:, 1]
        if first == second and unclear.any():
            raise Ambiguous(int(unclear[codes].argmax()))
        dayfirst = bool(first)
    # Spell out the order ourselves: pandas takes `dayfirst` as a hint, and swaps at will.
    written = [_year_first(m, dayfirst) if m else t for m, t in zip(found, distinct, strict=True)]
    written = [
        text if re.search(r"\d{4}|\d:\d\d|\d-[^\W\d]{3}-\d", text) else "" for text in written
    ]
    return np.asarray(_to_datetime(written, "mixed")[codes])


def _year_first(match: re.Match[str], dayfirst: bool) -> str:
    day, month = (int(match[1]), int(match[2])) if dayfirst else (int(match[2]), int(match[1]))
    year = int(match[3])
    if year < 100:
        year += 2000 if year < 69 else 1900
    return f"{year}-{month:02}-{day:02}{match.string[match.end() :]}" if month <= 12 else ""


def _to_datetime(texts: list[str], form: str) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about zone names; such a cell becomes NaT or is local
        dates = pd.to_datetime(
            pd.Series(texts, dtype=object), format=form, utc=True, errors="coerce"
        )
    return np.asarray(dates.dt.tz_localize(None).to_numpy())


def has_comma(texts: pa.Array) -> bool:
    """Whether some number is written with one."""
    return bool(matches(_bare(texts), r"^-?\d+,\d+$").any())


def _bare(texts: pa.Array) -> pa.Array:
    """Without currency signs, percent signs and spaces between thousands, and with plain signs."""
    for pattern, replacement in (
        (r"^'|^\+|\s*%|[\s\x{a0}\x{202f}]*[$€£¥][\s\x{a0}]*|[\x{a0}\x{202f}]%", ""),
        (r"^[\x{2212}\x{2013}]", "-"),
        (r"^\(([\d.,' \x{a0}\x{202f}]+)\)$|^([\d.,]+)-$", r"-\1\2"),  # as accountants write them
        (r"(\d)[ '\x{a0}\x{202f}\x{2009}\x{2019}](\d\d\d)", r"\1\2"),
        (r"(\d)[ '\x{a0}\x{202f}\x{2009}\x{2019}](\d\d\d)", r"\1\2"),  # matches cannot overlap
    ):
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def _number(decimal: str) -> str:
    mark, thousands = re.escape(decimal), re.escape(_other(decimal))
    whole = rf"(\d+|[1-9]\d{{0,2}}({thousands}\d\d\d)+)"
    return rf"^-?(({whole}({mark}\d*)?|{mark}\d+)([eE][+-]?\d+)?|(?i:inf|infinity))$"


def _other(decimal: str) -> str:
    return "," if decimal == "." else "."
