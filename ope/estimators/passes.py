"""The two passes of importance sampling, the same in memory and from disk.

`first_pass` gives a component's sums, and so the value. `second_pass` needs those sums over all
episodes, and gives each episode's influence. What they return adds up over episodes, so only the
loop differs: `both_passes` runs the two while a component's weights are at hand, and `api/disk.py`
maps each over a file.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from ope.estimators import equations
from ope.estimators.evidence import ComponentWeights
from ope.estimators.forms import FORMS, Form
from ope.estimators.leave_out_light import EVEN_ESS, SAFE_ESS, light_shifts
from ope.estimators.moments import Moments
from ope.estimators.scopes import Scope
from ope.estimators.sums import Sums
from ope.estimators.tails import Tails, steps_that_matter, tail_size
from ope.estimators.weights import WeightedRewards, Weights
from ope.spaces import Array


class Method(NamedTuple):
    """One estimate that the passes compute."""

    scope: Scope
    form: Form


class View(NamedTuple):
    """One component of a scope, seen step by step or an episode at a time."""

    scope: Scope
    component: str
    parts: tuple[str, ...]  # the names of the parts of its reward
    per_decision: bool

    def serves(self, method: Method) -> bool:
        return self.scope == method.scope and self.per_decision == method.form.per_decision


WeightedViews: TypeAlias = Iterable[tuple[View, WeightedRewards]]


@dataclass(frozen=True, eq=False)
class Passes:
    """What the two passes found over a whole log."""

    sums: Mapping[View, Sums]
    tails: Mapping[View, Tails]
    influences: Mapping[Method, Array | Moments]
    # (N,) by component: how far it moves without each episode, where that was worked out.
    shifts: Mapping[Method, Mapping[str, Array]] = field(default_factory=dict)

    @cached_property
    def weights(self) -> dict[View, ComponentWeights]:
        return {
            view: ComponentWeights.of(view.component, sums, self.tails[view])
            for view, sums in self.sums.items()
        }

    def weights_of(self, scope: Scope, per_decision: bool) -> tuple[ComponentWeights, ...]:
        return tuple(
            weights
            for view, weights in self.weights.items()
            if view.scope == scope and view.per_decision == per_decision
        )


def views_of(
    scope: Scope, weights: Weights, methods: Iterable[Method], discounts: Array
) -> Iterator[tuple[View, WeightedRewards]]:
    """A component step by step; and an episode at a time, if any of the methods needs that."""
    by_step = View(scope, weights.component.name, tuple(weights.component.parts), True)
    yield by_step, weights
    by_episode = by_step._replace(per_decision=False)
    if any(by_episode.serves(method) for method in methods):
        yield by_episode, weights.whole_episodes(discounts)


def first_pass(views: WeightedViews) -> dict[View, Sums]:
    return {view: weights.sums for view, weights in views}


def second_pass(
    views: WeightedViews,
    sums: Mapping[View, Sums],
    discounts: Array,
    methods: Sequence[Method],
    influences: Mapping[Method, Array],
) -> dict[View, Tails]:
    """Add to each method's (n,) influences of these episodes, and return their largest weights.

    `sums` are those of the whole log, of which the views may hold only a part.
    """
    tails = {}
    for view, weights in views:
        whole = sums[view]
        own_discounts = _discounts_for(view.per_decision, discounts)
        served = [method for method in methods if view.serves(method)]
        if served:
            gradients = [method.form.gradient(whole, own_discounts) for method in served]
            weights.add_influences(gradients, whole.shift, [influences[m] for m in served])
            del gradients  # each is as long as the horizon
        steps, size = steps_that_matter(whole, own_discounts), tail_size(whole.n)
        largest = {t: weights.largest(t, whole.shift[t], size) for t in set(steps)}
        tails[view] = Tails(steps, size, largest, weights.mean_noise(steps.last))
    return tails


def both_passes(
    views: WeightedViews,
    methods: Sequence[Method],
    discounts: Array,
    n_episodes: int,
    *,
    leave_out: bool = False,
) -> Passes:
    """For a log in memory. Only one component's weights are held at a time.

    `leave_out` adds the shifts of PDWIS, where its weights are too uneven for influences to serve.
    """
    influences: dict[Method, Array] = defaultdict(lambda: np.zeros(n_episodes))
    sums: dict[View, Sums] = {}
    tails: dict[View, Tails] = {}
    shifts: dict[Method, dict[str, Array]] = {}
    for view, weights in views:
        sums |= first_pass([(view, weights)])
        tails |= second_pass([(view, weights)], sums, discounts, methods, influences)
        pdwis = Method(view.scope, FORMS["PDWIS"])
        is_wanted = leave_out and view.per_decision and pdwis in methods
        if is_wanted and SAFE_ESS <= sums[view].ess().min() < EVEN_ESS:
            shifts.setdefault(pdwis, {})[view.component] = light_shifts(weights, discounts)
        del weights  # before the next are computed
    return Passes(sums, tails, {method: influences[method] for method in methods}, shifts)


def parts_of(
    methods: Sequence[Method], sums: Mapping[View, Sums], discounts: Array
) -> dict[Method, dict[str, float]]:
    """The value of each part of the reward: each method's equation, on each component's row."""
    parts: dict[Method, dict[str, float]] = {method: {} for method in methods}
    for view, own_sums in sums.items():
        served = [method for method in methods if view.serves(method)]
        if not served:
            continue
        row = own_sums.row
        log_w = [row.log_w] * len(row.r)
        own_discounts = _discounts_for(view.per_decision, discounts)
        for method in served:
            values = equations.decomposed(method.form.equation, log_w, row.r, own_discounts)
            parts[method].update(zip(view.parts, values, strict=True))
    return parts


def _discounts_for(per_decision: bool, discounts: Array) -> Array:
    """A whole episode is one step, whose return is discounted already."""
    return discounts if per_decision else discounts[:1]
