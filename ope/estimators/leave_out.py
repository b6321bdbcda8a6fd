"""Self-normalized importance sampling without each episode in turn, exactly and in one go.

Without episode n, a step's weighted mean m moves by w[n] (m - r[n]) / (Σw - w[n]). That is 0 / 0
in floating point if n has nearly all the weight, so the heaviest episode of each step is kept apart
from the sums. Axes: N episodes, T steps, n episodes of a block.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ope.estimators.blocks import cut, discounted, room_for
from ope.estimators.evidence import WeightEvidence
from ope.estimators.forms import FORMS
from ope.estimators.importance import ImportanceSampling, Plan, components_of
from ope.estimators.leave_out_light import SAFE_ESS, shifts_after_the_end
from ope.estimators.problem import Problem
from ope.estimators.scopes import Component
from ope.estimators.sums import Sums
from ope.spaces import Array


class _Block(NamedTuple):
    episodes: Array  # (n,) their positions
    log_w: Array  # (its T, n) with the sample weights
    r: Array  # (its T, n)

    def through(self, horizon: int) -> Array:
        """(T,) the row of `log_w` for each step: an ended episode keeps its last weight."""
        return np.minimum(np.arange(horizon), len(self.log_w) - 1)


@dataclass(frozen=True, eq=False)
class _Steps:
    """(T,) each step's heaviest episode, and the others together."""

    heaviest: Array  # its position
    log_w: Array  # of the heaviest
    r: Array
    log_rest: Array  # of the others' total weight
    mean_rest: Array  # their weighted mean reward

    @classmethod
    def of_all(cls, sums: Sums) -> "_Steps":
        """With no episode kept apart."""
        zeros = np.zeros(len(sums.w))
        log_total = sums.shift + np.log(sums.w)
        nobody = np.full(len(zeros), -1)
        return cls(nobody, zeros - np.inf, zeros, log_total, sums.wr.sum(axis=0) / sums.w)

    @property
    def log_total(self) -> Array:
        return np.asarray(np.logaddexp(self.log_w, self.log_rest))

    @property
    def share(self) -> Array:
        """The heaviest episode's, of the total weight."""
        return _shares(self.log_w, self.log_total)

    @property
    def mean(self) -> Array:
        return np.asarray(self.mean_rest + self.share * (self.r - self.mean_rest))


def shifts_without_each(
    problem: Problem, estimator: ImportanceSampling, weights: WeightEvidence
) -> Array:
    """(N,) the estimate without each episode, less the estimate. The form is WIS or PDWIS."""
    shifts = np.zeros(len(problem.episodes))
    discounts = problem.discounts if FORMS[estimator.form].per_decision else np.ones(1)
    for component, own in zip(_components(problem, estimator), weights.components, strict=True):
        if component.name in weights.shifts:
            shifts += weights.shifts[component.name]
            continue
        blocks = _blocks(component, problem)
        if own.sums.ess().min() >= SAFE_ESS:  # this spares a pass over the weights
            steps = _Steps.of_all(own.sums)
        else:
            steps = _summarize(blocks, len(discounts))
        np.add.at(shifts, steps.heaviest, discounts * (steps.mean_rest - steps.mean))
        for block in blocks:
            shifts[block.episodes] += _shifts_of_the_rest(block, steps, discounts)
    return shifts


def largest_shares(problem: Problem, estimator: ImportanceSampling) -> Array:
    """(N,) each episode's largest share of a step's weight, where it is the heaviest; else 0."""
    shares = np.zeros(len(problem.episodes))
    for component in _components(problem, estimator):
        steps = _summarize(_blocks(component, problem), problem.horizon)
        np.maximum.at(shares, steps.heaviest, steps.share)
    return shares


def _components(problem: Problem, estimator: ImportanceSampling) -> Iterator[Component]:
    per_decision = FORMS[estimator.form].per_decision
    for component in components_of(problem, Plan.of(problem, [estimator]), estimator.scope):
        yield component if per_decision else _whole_episodes(component, problem)


def _blocks(component: Component, problem: Problem) -> list[_Block]:
    positions = np.arange(len(problem.episodes))
    layout = component.blocks or problem.blocks
    blocks = []
    for block, out in zip(layout, room_for(layout), strict=True):
        log_w = block.accumulate(component.log_ratios, out)
        log_w += np.log(problem.sample_weights[block.episodes])
        blocks.append(_Block(positions[block.episodes], log_w, block.read(component.rewards)))
    return blocks


def _whole_episodes(component: Component, problem: Problem) -> Component:
    """Each episode as one step: its discounted return, at its last weight."""
    log_ratios = np.add.reduceat(component.log_ratios, problem.episodes.starts)
    returns = discounted(component.rewards, problem.blocks, problem.discounts)
    blocks = cut(np.ones(len(returns), np.int8))
    return Component(component.name, [log_ratios], {component.name: returns}, blocks=blocks)


def _summarize(blocks: list[_Block], horizon: int) -> _Steps:
    heaviest = np.zeros(horizon, int)
    log_w, r = np.full(horizon, -np.inf), np.zeros(horizon)
    for block in blocks:
        rows = block.through(horizon)
        best = block.log_w.argmax(axis=1)[rows]
        is_heavier = block.log_w[rows, best] > log_w
        is_running = np.arange(horizon) == rows
        heaviest[is_heavier] = block.episodes[best][is_heavier]
        log_w[is_heavier] = block.log_w[rows, best][is_heavier]
        r[is_heavier] = (block.r[rows, best] * is_running)[is_heavier]

    log_rest, mean_rest = np.full(horizon, -np.inf), np.zeros(horizon)
    for block in blocks:
        log_sum, mean = _without_the_heaviest(block, heaviest)
        log_rest = np.logaddexp(log_rest, log_sum)
        mean_rest += _shares(log_sum, log_rest) * (mean - mean_rest)
    return _Steps(heaviest, log_w, r, log_rest, mean_rest)


def _without_the_heaviest(block: _Block, heaviest: Array) -> tuple[Array, Array]:
    """(T,) each: the log of a block's total weight, and its weighted mean reward."""
    length = len(block.log_w)
    log_w = np.where(block.episodes == heaviest[:length, None], -np.inf, block.log_w)
    largest = log_w.max(axis=1)
    w = _shares(log_w, largest[:, None])
    totals = w.sum(axis=1)
    log_sum, mean = np.empty(len(heaviest)), np.zeros(len(heaviest))
    log_sum[:length] = largest + np.log(totals)
    mean[:length] = np.einsum("tn,tn->t", w, block.r) / np.maximum(totals, 1)

    if length < len(heaviest):  # the block has ended, so only its heaviest can be a step's
        last = block.log_w[-1]
        best = last.argmax()
        others = np.logaddexp.reduce(np.delete(last, best), initial=-np.inf)
        is_heaviest = heaviest[length:] == block.episodes[best]
        log_sum[length:] = np.where(is_heaviest, others, np.logaddexp(others, last[best]))
    return log_sum, mean


def _shifts_of_the_rest(block: _Block, steps: _Steps, discounts: Array) -> Array:
    """(n,) from the steps at which an episode is not the heaviest, and has half at most."""
    length = len(block.log_w)
    log_total, mean = steps.log_total, steps.mean
    shares = _shares(block.log_w, log_total[:length, None])
    if np.isin(block.episodes, steps.heaviest).any():
        shares[block.episodes == steps.heaviest[:length, None]] = 0
    moves = np.divide(shares, 1 - shares, out=shares)
    moves *= mean[:length, None] - block.r
    shifts = np.einsum("t,tn->n", discounts[:length], moves)
    if length < len(discounts):
        later = slice(length, None)
        stakes = discounts[later] * mean[later]
        shifts += shifts_after_the_end(
            block.episodes, block.log_w[-1], steps.heaviest[later], log_total[later], stakes
        )
    return np.asarray(shifts)


def _shares(log_part: Array, log_whole: Array) -> Array:
    """A part over the whole, and 0 where the whole has no weight."""
    log_shares = log_part - np.where(np.isfinite(log_whole), log_whole, 0)
    return np.asarray(np.exp(log_shares, out=log_shares))
