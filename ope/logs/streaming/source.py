"""A Parquet log on disk, and the choice between reading it in blocks and loading it."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ope.errors import InputError, show, suggest
from ope.logs.episodes import Episodes
from ope.logs.files import existing, load
from ope.logs.formats.minari import is_dataset
from ope.logs.formats.parquet import is_parquet, open_parts, parquet_header, to_series
from ope.logs.formats.rllib.batches import json_files
from ope.logs.formats.rllib.rows import is_rllib_parquet
from ope.logs.limits import check_bytes
from ope.logs.streaming.sample import Draw, Excerpt, choose, read_at, read_span, row_episodes
from ope.logs.streaming.spans import Rows, Scattered, Span, find_blocks
from ope.logs.streaming.workers import Workers
from ope.logs.table.cells import Cells
from ope.logs.table.dtypes import from_arrow
from ope.logs.table.header import Header, leave_out
from ope.logs.table.names import option
from ope.logs.table.read import read_rows, settle_header
from ope.progress import stage
from ope.spaces import Array

# A log whose columns take more bytes than this is read in blocks.
STREAM_FROM = 2**28
# Up to this size, one that cannot be read in blocks is loaded after all.
LOAD_UP_TO = 2**31
# A block is about as large as both of these allow. Twice the rows would save 6% of the time, but
# take over 1 GB where episodes cross row groups.
BLOCK_ROWS = 2**18
BLOCK_BYTES = 2**27
# What needs episodes in memory gets a sample of about this many rows, within `BLOCK_BYTES`.
SAMPLE_ROWS = 320_000
_FIRST_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Reader:
    """From tables of whole episodes to logs."""

    header: Header
    options: Mapping[str, Any]  # those of `load`

    def episodes(self, rows: Rows, spans: Sequence[Span]) -> Iterator[Episodes]:
        """A log for each span."""
        for span, table in zip(spans, rows.read(self.header.columns, spans), strict=True):
            yield self.block(table, rows, span)

    def block(self, table: pa.Table, rows: Rows, span: Span) -> Episodes:
        """The log in a span's table, which may hold further columns."""
        return self.parse(self.cells(table.select(self.header.columns), rows, range(*span)))

    def cells(self, table: pa.Table, rows: Rows, positions: Array | range) -> Cells:
        """The cells of a table whose rows are at these positions in the whole log."""
        return Cells(
            to_series(table),
            place=lambda row: rows.place(int(positions[row])),
            decimal=self.options.get("decimal"),
            dayfirst=self.options.get("dayfirst"),
        )

    def parse(self, cells: Cells) -> Episodes:
        fields = read_rows(
            replace(self.header, unmapped=()),  # a log in blocks has no subgroups
            cells,
            action_space=self.options.get("action_space"),
            labels=self.options.get("labels"),
        )
        return Episodes(**fields)


@dataclass(frozen=True, eq=False)
class Source:
    """A log that stays on disk, cut into blocks of whole episodes, and a sample of those."""

    reader: Reader
    rows: Rows
    blocks: list[Span]
    horizon: int  # the longest episode's length
    draw: Draw  # the sample's rows

    @cached_property
    def sample(self) -> Episodes:
        return self.parse(self.draw.read())

    def first_block(self) -> Episodes:
        [(rows, spans)] = self.rows.jobs(self.blocks[:1])
        return next(self.reader.episodes(rows, spans))

    def parse(self, excerpt: Excerpt) -> Episodes:
        """The log in some of the rows, checked against the unmapped columns too."""

        def unmapped(name: str, n_rows: int) -> pd.Series:
            positions = excerpt.positions[:n_rows]
            return from_arrow(name, read_at(self.rows, self.blocks, name, positions))

        cells = self.reader.cells(excerpt.table, self.rows, excerpt.positions)
        return self.reader.parse(replace(cells, unmapped=unmapped))

    def sampling(self, block: Span, is_telling: Callable[[Episodes], bool]) -> "Source":
        """The same source, with the episodes that make this block telling added to its sample.

        They are found by halving, as the whole block would outweigh the rest of the sample.
        """
        header = self.reader.header

        def tells(excerpt: Excerpt) -> bool:
            cells = self.reader.cells(excerpt.table, self.rows, excerpt.positions)
            return is_telling(self.reader.parse(cells))

        telling = read_span(self.rows, header.columns, block)
        while True:
            episodes = row_episodes(telling.table, header)
            early = episodes <= episodes.max() // 2
            halves = [] if early.all() else [telling.where(early), telling.where(~early)]
            half = next(filter(tells, halves), None)
            if half is None:
                break
            telling = half
        drawn = self.draw.read()
        if np.isin(telling.positions, drawn.positions).all():
            telling = read_span(self.rows, header.columns, block)
        larger = Excerpt.union([drawn, telling])
        if len(larger) == len(drawn):
            raise InputError("The log's blocks differ in what they hold.")
        return replace(self, draw=replace(self.draw, excerpt=larger))


@stage("reading the log")
def open_log(
    path: object, options: Mapping[str, Any], workers: Workers, *, whole: bool = False
) -> Episodes | Source:
    """A large Parquet log as a source, as is any that workers were asked for; others are loaded.

    `whole` is for options that need all episodes at once.
    """
    _check_options(options)
    file = existing(path)
    is_table = not (is_dataset(file) or json_files(file)) and (file.is_dir() or is_parquet(file))
    if not is_table:
        if workers.asked_for:
            raise InputError(f"Only Parquet is read in parallel. Load {file}, and save it as that.")
        return load(file, **options)
    parts = open_parts(file.resolve())
    if is_rllib_parquet(parts, options.get("columns")) or options.get("time_limit") is not None:
        log = load(file, **options)  # which refuses a time limit
        if workers.asked_for:
            raise InputError(f"RLlib's files are not read in parallel. Load {file}, and save it.")
        return log
    header = parquet_header(parts, options.get("columns"))
    size = sum(part.size(header.columns) for part in parts)
    if size <= STREAM_FROM and not workers.asked_for:
        return load(file, **options)
    if header.subject or header.sample_weight:
        we_wrote_them = header.stored.format_version > 1
        if size <= LOAD_UP_TO or we_wrote_them or _maps_sampling(header):
            return _load_for_sampling(file, options, header, size)
        header = _without_sampling(header)
    try:
        if whole:
            raise Scattered(
                "Fitting the behavior and the bootstrap need all episodes at once. So do subgroups "
                "and the gains by factor."
            )
        if header.episode is None and (header.step or header.terminated or header.truncated):
            raise Scattered("It has steps or end flags, but no 'episode' column. Add one.")
        rows = Rows.of(parts)
        row_bytes = size // rows.edges[-1] + 1
        most_rows = max(BLOCK_BYTES // row_bytes, 1)
        blocks = find_blocks(rows, header.episode, min(BLOCK_ROWS, most_rows))
    except Scattered as error:
        if size > LOAD_UP_TO or workers.asked_for:
            raise InputError(
                f"{file} cannot be read in blocks. {error} If it fits in memory, ope.load can "
                "read it whole."
            ) from None
        return load(file, **options)
    check_bytes(row_bytes * max(block.stop - block.start for block in blocks.spans))
    draw = Draw(rows, choose(blocks, header, min(SAMPLE_ROWS, most_rows)), workers)
    reader = Reader(header, options)
    if header.final_reward and header.final_reward_in_doubt:
        drawn = draw.read()
        sample = reader.cells(drawn.table, rows, drawn.positions)
        columns = [name for name in (header.episode, header.step, header.final_reward) if name]
        excerpts = (read_span(rows, columns, span) for span in blocks.spans)
        every = (reader.cells(one.table, rows, one.positions) for one in excerpts)
        reader = Reader(settle_header(header, sample, every), options)
    source = Source(reader, rows, blocks.spans, blocks.horizon, draw)
    if header.has_episodes:
        return source
    # Signs of episodes show only in rows that follow one another.
    first_rows = Span(0, min(blocks.spans[0].stop, _FIRST_ROWS))
    doubts = source.parse(read_span(rows, header.columns, first_rows)).doubts
    return replace(source, reader=Reader(replace(reader.header, doubts=doubts), options))


def _maps_sampling(header: Header) -> bool:
    """Whether the user named a column as `subject` or `sample_weight`."""
    return bool({"subject", "sample_weight"} & (header.chosen - header.declined))


def _without_sampling(header: Header) -> Header:
    """For a log too large to load, in which these columns may well mean something else."""
    why = "it needs all episodes at once. If the log fits in memory, ope.load can read it whole"
    for ours in ("subject", "sample_weight"):
        if ours in header.only_named:
            header = leave_out(header, ours, why)
    return header


def _load_for_sampling(
    file: Path, options: Mapping[str, Any], header: Header, size: int
) -> Episodes:
    """Blocks take their episodes to be independent and to count once, so load the whole log."""
    ours = "subject" if header.subject else "sample_weight"
    why = f"{show(header.subject or header.sample_weight)} needs all episodes at once"
    if size > LOAD_UP_TO:
        raise InputError(
            f"{file} cannot be read in blocks, as {why}. If it fits in memory, ope.load can read "
            f"it whole. If the column means something else, pass {option(ours, None)}."
        )
    log = load(file, **options)
    return replace(log, notes=(*log.notes, f"The log was loaded whole, not in blocks, as {why}."))


def _check_options(options: Iterable[str]) -> None:
    known = [name for name in inspect.signature(load).parameters if name != "path"]
    for name in options:
        if name not in known:
            hint = suggest(name, known)
            raise InputError(f"load_options has {name!r}.{hint} Choose from {known}.")
