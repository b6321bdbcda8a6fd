"""What CSV, xlsx and JSON Lines share: a table that people may have titled, totaled or typed."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from ope.errors import InputError, show
from ope.logs.formats.content import ACCENTED, NOT_WESTERN, unknown_encoding
from ope.logs.limits import MAX_COLUMNS, check_count
from ope.logs.table import notation
from ope.logs.table.cells import Cells
from ope.logs.table.header import resolve_header
from ope.logs.table.metadata import Metadata
from ope.logs.table.names import ColumnMap, Name, fold, parse
from ope.logs.table.read import Table
from ope.spaces import Array

# A row's cells: text, or in a workbook also numbers, dates and None.
Row: TypeAlias = Sequence[object]

# The header is looked for among this many rows.
HEAD_ROWS = 100

_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?%?")
_TOTAL = re.compile(r"(grand )?totals?:?|sum(me|a)?:?|gesamt:?", re.IGNORECASE)
_ROUNDED_ID = r"^\d([.,]\d{1,5})?E\+[1-9]\d$"
_PLAIN_INTEGER = r"^(0|-?[1-9]\d{0,17})(\.0)?$"


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows below a header, without the empty ones."""

    names: list[str]
    columns: list[pd.Series]  # (S,) each
    row_numbers: Array  # (S,) as the file counts them
    place: Callable[[int], str] = "line {}".format  # from such a number, for a message
    usual_decimal: str | None = "."


class HeaderScore(NamedTuple):
    """How much a row looks like a header. Scores compare field by field."""

    names_actions_and_rewards: bool = False
    n_known_columns: int = 0
    n_words: int = 0


class HeaderRow(NamedTuple):
    position: int
    score: HeaderScore


def find_header(rows: Sequence[Row], columns: ColumnMap | None) -> HeaderRow:
    """The first of the rows that are most like a header."""
    chosen = _chosen_names(columns)
    scores = [_score(row, chosen) for row in rows] or [HeaderScore()]
    best = max(scores)
    return HeaderRow(scores.index(best), best)


def _chosen_names(columns: ColumnMap | None) -> dict[str, Name | None]:
    """Our name for each folded name in the `columns` option, which is checked only later."""
    chosen = {}
    if isinstance(columns, Mapping):
        for ours, theirs in columns.items():
            for column in theirs if isinstance(theirs, list | tuple) else [theirs]:
                chosen[fold(str(column))] = parse(str(ours))
    return chosen


def _score(row: Row, chosen: dict[str, Name | None]) -> HeaderScore:
    check_count(len(row), MAX_COLUMNS, "columns")
    words = [text for text in column_names(row) if text and not _NUMBER.fullmatch(text)]
    names = [chosen.get(fold(word)) or parse(word) for word in words]
    stems = [name.stem for name in names if name]
    has_rewards = "reward" in stems or "final_reward" in stems
    return HeaderScore("action" in stems and has_rewards, len(stems), len(words))


def column_names(row: Row) -> list[str]:
    """A row's cells as trimmed text."""
    names = ["" if cell is None else str(cell).strip() for cell in row]
    if names:  # NumPy writes its header as a comment
        names[0] = names[0].removeprefix("#").strip() or names[0]
    return names


def check_titles(titles: Sequence[Row], header: Row, place: str) -> None:
    """Rows above the header are skipped, so they must not be steps."""
    width = len([name for name in column_names(header) if name])
    for row in titles:
        cells = [cell for cell in column_names(row) if cell]
        if len(cells) >= width > 1 and any(_NUMBER.fullmatch(cell) for cell in cells):
            raise InputError(
                f"The column names are in {place}, but a row above them looks like a step: "
                f"{show(', '.join(cells))}. Put the names first, or remove that row."
            )


def typed_series(values: Sequence[object]) -> pd.Series:
    """Python's values, in one dtype if they have one and none is missing."""
    types = {type(value) for value in values}
    has_one_dtype = len(types) == 1 or types == {int, float}
    return pd.Series(values, dtype=None if has_one_dtype else object)


def open_sheet(sheet: Sheet, columns: ColumnMap | None, *, assumed_western: bool = False) -> Table:
    """The sheet as a log table. `assumed_western` has the text checked against that guess."""
    notes = []
    if _ends_with_totals(sheet):
        notes.append(f"The totals in {sheet.place(sheet.row_numbers[-1])} were left out.")
        sheet = replace(sheet, columns=[series.iloc[:-1] for series in sheet.columns])
    names = [name for name in sheet.names if name]
    if assumed_western:
        for name in names:
            if re.search(NOT_WESTERN, name):
                raise unknown_encoding(name, "the header")

    cells = Cells(
        columns=dict(zip(sheet.names, sheet.columns, strict=True)),
        place=lambda row: sheet.place(sheet.row_numbers[row]),
        usual_decimal=sheet.usual_decimal,
    )
    header = resolve_header(names, len(cells), columns, Metadata(), cells.width)
    every = cells.columns
    used = {name: every[name] for name in header.columns}
    cells = replace(cells, columns=used, unmapped=lambda name, n_rows: every[name])
    if assumed_western:
        notes += _check_western(cells)
    if header.episode is not None:
        ids = _episode_ids(cells, header.episode)
        cells = replace(cells, columns={**cells.columns, header.episode: ids})
    return Table(replace(header, notes=(*header.notes, *notes)), cells)


def _ends_with_totals(sheet: Sheet) -> bool:
    """Whether the last row says so, as no other does, and holds some column's sum."""
    if len(sheet.row_numbers) < 2:
        return False
    says_total = any(_ends_with_the_word_total(series) for series in sheet.columns)
    return says_total and any(_ends_with_its_sum(series) for series in sheet.columns)


def _ends_with_the_word_total(series: pd.Series) -> bool:
    last = series.iloc[-1]
    if not _TOTAL.fullmatch(str(last).strip()):
        return False
    return last not in set(series.iloc[:-1].dropna().map(str))


def _ends_with_its_sum(series: pd.Series) -> bool:
    for mark in ".,":
        numbers = Cells({"": series}, decimal=mark).numbers("")
        if numbers[-1] and np.isclose(np.nansum(numbers[:-1]), numbers[-1], rtol=1e-4):
            return True
    return False


def _check_western(cells: Cells) -> list[str]:
    """Refuse text in another script, and give a note if the columns in use have any accent."""
    examples = []
    for column in cells.columns:
        texts = cells.texts(column)
        foreign = notation.matches(texts, NOT_WESTERN)
        if foreign.any():
            row = int(foreign.argmax())
            raise unknown_encoding(str(texts[row]), cells.place(row))
        accented = notation.matches(texts, ACCENTED)
        if accented.any():
            examples.append(str(texts[accented.argmax()]))
        elif not column.isascii():
            examples.append(column)
    if not examples:
        return []
    return [
        f"The file is not UTF-8, and was read as Windows-1252. If {show(examples[0])} is "
        "misspelled, pass its encoding (--encoding)."
    ]


def _episode_ids(cells: Cells, column: str) -> pd.Series:
    """Integers if all are plainly written as such, and otherwise text: `007` is not `7`."""
    if cells.columns[column].dtype.kind in "iuM" or cells.has_lists(column):
        return cells.columns[column]
    codes, ids = cells.factorize(column)
    texts = pa.array(ids, pa.string())
    cells.require(
        column,
        ~notation.matches(texts, _ROUNDED_ID)[codes],
        "A spreadsheet has rounded this id, so episodes may have merged. Export the ids as text.",
    )
    if notation.matches(texts, _PLAIN_INTEGER).all():
        integers = np.array([int(text.removesuffix(".0")) for text in ids])
        return pd.Series(integers[codes])
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(ids, dtype=object)))
