"""Draw episodes at random from the whole of a log on disk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ope.logs.formats.parquet import joined
from ope.logs.streaming.spans import Blocks, Rows, Span
from ope.logs.streaming.workers import Workers
from ope.logs.table.dtypes import from_arrow
from ope.logs.table.header import Header
from ope.progress import stage
from ope.spaces import Array

# However long the episodes are.
_MIN_EPISODES = 16


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Some rows of a log on disk, in its order."""

    table: pa.Table
    positions: Array  # (S,) in the whole log

    @classmethod
    def union(cls, excerpts: Sequence["Excerpt"]) -> "Excerpt":
        every = np.concatenate([excerpt.positions for excerpt in excerpts])
        table = joined([excerpt.table for excerpt in excerpts])
        if (every[1:] > every[:-1]).all():  # `take` would merge the files' orders of labels
            return cls(table, every)
        positions, rows = np.unique(every, return_index=True)
        return cls(table.take(rows), positions)

    def __len__(self) -> int:
        return len(self.positions)

    def where(self, keep: Array) -> "Excerpt":
        """A copy of the rows that the (S,) mask keeps. It lets go of the others' memory."""
        rows = np.flatnonzero(keep)
        return Excerpt(self.table.take(rows), self.positions[rows])


@dataclass(frozen=True, eq=False)
class Choice:
    """The episodes of a sample, before their rows are read."""

    header: Header
    episodes: dict[Span, Array]  # those of each block that has any, by their numbers within it

    def excerpt(self, table: pa.Table, span: Span) -> Excerpt:
        """The chosen rows of one of those blocks."""
        chosen = self.episodes[span]
        lengths = _ascending_lengths(table, self.header)
        if lengths is None:
            rows = np.flatnonzero(np.isin(row_episodes(table, self.header), chosen))
        else:
            is_chosen = np.zeros(len(lengths), bool)
            is_chosen[chosen] = True
            rows = np.flatnonzero(np.repeat(is_chosen, lengths))
        return Excerpt(table.take(rows), span.start + rows)


@dataclass(eq=False)
class Draw:
    """A sample's rows. They take a pass of their own, unless an earlier pass has brought them."""

    rows: Rows
    choice: Choice
    workers: Workers
    excerpt: Excerpt | None = None

    def read(self) -> Excerpt:
        if self.excerpt is None:
            with stage("drawing a sample from the log"):
                excerpts = self.workers.map(_read_chosen, self._jobs())
                self.excerpt = Excerpt.union(list(excerpts))
        return self.excerpt

    def _jobs(self) -> list["_Job"]:
        jobs = []
        for rows, spans in self.rows.jobs(list(self.choice.episodes)):
            episodes = {span: self.choice.episodes[span] for span in spans}
            jobs.append(_Job(rows, replace(self.choice, episodes=episodes)))
        return jobs


class _Job(NamedTuple):
    rows: Rows
    choice: Choice


def choose(blocks: Blocks, header: Header, n_rows: int) -> Choice:
    """A simple random sample of episodes, with about `n_rows` rows, and always the same one.

    Logs are often sorted or partitioned by something that matters, so no part stands for the rest.
    """
    firsts = np.cumsum([0, *blocks.n_episodes])
    n_episodes = int(firsts[-1])
    wanted = max(round(n_episodes * n_rows / blocks.spans[-1].stop), _MIN_EPISODES)
    rng = np.random.default_rng(0)
    numbers = np.sort(rng.choice(n_episodes, min(wanted, n_episodes), replace=False))

    shares = np.split(numbers, np.searchsorted(numbers, firsts[1:-1]))
    chosen = {}
    for span, first, share in zip(blocks.spans, firsts[:-1], shares, strict=True):
        if len(share):
            chosen[span] = share - first
    return Choice(header, chosen)


def read_span(rows: Rows, columns: list[str], span: Span) -> Excerpt:
    [(job_rows, spans)] = rows.jobs([span])
    [table] = job_rows.read(columns, spans)
    return Excerpt(table, np.arange(*span))


def read_at(rows: Rows, spans: list[Span], column: str, positions: Array) -> pa.ChunkedArray:
    """One more column, in the rows at these ascending positions."""
    tables = []
    for span in spans:
        first, end = np.searchsorted(positions, span)
        if end > first:
            table = read_span(rows, [column], span).table
            tables.append(table.take(positions[first:end] - span.start))
    return joined(tables)[column]


def row_episodes(table: pa.Table, header: Header) -> Array:
    """(S,) each row's episode, numbered from 0 as they first occur."""
    if header.episode is None:
        return np.arange(len(table))
    return np.asarray(from_arrow(header.episode, table[header.episode]).factorize()[0])


def _ascending_lengths(table: pa.Table, header: Header) -> Array | None:
    """(N,) the episodes' lengths if their ids are ascending numbers, which need no hashing."""
    if header.episode is None or not pa.types.is_integer(table[header.episode].type):
        return None
    ids = table[header.episode].to_numpy()
    starts = np.flatnonzero(ids[1:] != ids[:-1]) + 1
    if not (ids[starts] > ids[starts - 1]).all():
        return None
    return np.diff(starts, prepend=0, append=len(ids))


def _read_chosen(job: _Job) -> Excerpt:
    spans = list(job.choice.episodes)
    tables = job.rows.read(job.choice.header.columns, spans)
    return Excerpt.union(list(map(job.choice.excerpt, tables, spans)))
