"""Tell through which of a model's wrappers a log has been already, so that none is applied twice.

Each piece of evidence rules out some levels, unless it would rule out all. If levels remain that
would give different answers, the user has to say which is meant.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from ope.errors import InputError, listed
from ope.policies.fit import actions_fit, observations_fit
from ope.policies.protocol import Batch
from ope.policies.sb3.layers import Layer
from ope.policies.sb3.probe import examples
from ope.policies.sb3.route import Route
from ope.policies.sb3.scale import Traces
from ope.policies.source import Source
from ope.spaces import ActionLayout, Array, Composite, Space, Tree, leaves, map_tree

# The share of rows that may lie outside declared bounds, which environments do not always keep.
_STRAYS = 0.05
# A wrapper's reach is known only from examples, so it is widened by this share on each side.
_MARGIN = 0.25
_USUAL_DEVIATIONS = 4
# Logged actions fill a range if they come this near, as a share of it, to both of its ends.
_NEAR = 0.05


class Levels(NamedTuple):
    obs: int
    actions: int


def stated_levels(route: Route) -> Levels | None:
    """The levels, if they do not depend on the log."""
    if route.stated.log_is_wrapped is not None:
        level = route.top if route.stated.log_is_wrapped else 0
        return Levels(level, level)
    return None if _in_question(route, 0, route.top) else Levels(0, 0)


def find_levels(route: Route, source: Source, traces: Traces) -> Levels:
    stated = stated_levels(route)
    if stated is not None:
        return stated
    observations = _Observations(route, source, traces)
    on_obs, on_actions = observations.levels(), _action_levels(route, source)
    # One log has one place in the stack, unless its observations and actions say otherwise.
    shared = [level for level in on_obs if level in on_actions]
    if shared:
        on_obs = on_actions = shared

    if not observations.are_alike(on_obs):
        raise cannot_tell(_in_question(route, on_obs[0], on_obs[-1]))
    between = route.above(on_actions[0])[: on_actions[-1] - on_actions[0]]
    if any(layer.changes_actions for layer in between) and not route.stated.action_transform:
        raise cannot_tell([layer for layer in between if layer.changes_actions])
    return Levels(on_obs[-1], on_actions[-1])


def cannot_tell(layers: list[Layer]) -> InputError:
    return InputError(
        f"The model acts through {listed(layer.name for layer in layers)}, and nothing shows "
        "whether the log was collected through that too. Say so with ope.SB3Policy(model, "
        "log_is_wrapped=True), or False for a log of the bare environment."
    )


def _in_question(route: Route, start: int, stop: int) -> list[Layer]:
    """The layers between two levels, but for those that the user's transforms replace."""
    return [
        layer
        for layer in route.above(start)[: stop - start]
        if (layer.changes_obs and not route.stated.observation_transform)
        or (layer.changes_actions and not route.stated.action_transform)
    ]


def _narrowed(levels: list[int], is_possible: Callable[[int], bool]) -> list[int]:
    if len(levels) == 1:
        return levels
    return [level for level in levels if is_possible(level)] or levels


def _by_names(
    levels: list[int], route: Route, source: Source, matters: Callable[[Layer], bool]
) -> list[int]:
    """`collect` knows which wrappers it ran."""
    if source.wrappers is None:
        return levels
    others = list(source.wrappers)
    was_run = []
    for layer in route.above(0)[: route.top]:
        was_run.append(layer.name in others)
        if layer.name in others:
            others.remove(layer.name)
    # A wrapper of another class may have done the work of one that is missing.
    others = [name for name in others if name not in route.idle]

    def is_possible(level: int) -> bool:
        for i, layer in enumerate(route.above(0)[: route.top]):
            if matters(layer) and was_run[i] != (i < level) and (was_run[i] or not others):
                return False
        return True

    return _narrowed(levels, is_possible)


def _action_levels(route: Route, source: Source) -> list[int]:
    levels = list(range(route.top + 1))
    if route.stated.action_transform:
        return levels
    logged = source.action_space
    if logged is not None:
        levels = _narrowed(levels, lambda level: _fits(route.action_space(level), logged))
        return _by_names(levels, route, source, lambda layer: layer.changes_actions)

    actions = source.actions
    assert actions is not None  # only a log can lack a space
    levels = _narrowed(levels, lambda level: _holds(route.action_space(level), actions))
    filled = [level for level in levels if _fills(route.action_space(level), actions)]
    # Cautious logging can fill a narrower range by chance, so this only confirms a bare log.
    return filled if 0 in filled else levels


def _layout(space: Space) -> ActionLayout | None:
    with suppress(InputError):  # the bare environment may take what no log can hold
        return ActionLayout.of(space)
    return None


def _fits(space: Space, logged: Space) -> bool:
    layout = _layout(space)
    same_factors = layout is not None and len(layout) == len(ActionLayout.of(logged))
    # No model acts in a `Dict`, so a log in one is from beneath the wrapper that builds it.
    same_form = isinstance(space, Composite) == isinstance(logged, Composite)
    return same_factors and same_form and actions_fit(space, logged)


def _holds(space: Space, actions: Array) -> bool:
    layout = _layout(space)
    if layout is None or isinstance(space, Composite) or len(layout) != actions.shape[1]:
        return False
    if layout.discrete != (not (actions % 1).any()):
        return False
    slack = 1e-6 * np.abs(actions)
    return bool(((actions >= layout.low - slack) & (actions <= layout.high + slack)).all())


def _fills(space: Space, actions: Array) -> bool:
    layout = _layout(space)
    if layout is None or len(layout) != actions.shape[1]:
        return False
    gaps = np.maximum(actions.min(axis=0) - layout.low, layout.high - actions.max(axis=0))
    return bool((np.isfinite(gaps) & (gaps <= _NEAR * (layout.high - layout.low))).all())


class _Observations:
    """What a log's observations say about its level."""

    def __init__(self, route: Route, source: Source, traces: Traces) -> None:
        self._route = route
        self._source = source
        self._traces = traces
        self._samples: dict[int, Batch] = {}  # at the levels whose space the log can be put in
        for level in range(route.top + 1) if source.sample else ():
            assert source.sample is not None
            with suppress(InputError):
                self._samples[level] = source.sample(route.observation_space(level))

    def levels(self) -> list[int]:
        route, logged = self._route, self._source.observation_space
        levels = list(range(route.top + 1))
        if route.stated.observation_transform:
            return levels
        if self._source.sample is not None:
            if not self._samples:  # fitting the log to the model will say what is wrong
                return levels[-1:]
            levels = list(self._samples)
        if logged is not None:
            for bounds in (False, True):
                fitting = [
                    level
                    for level in levels
                    if observations_fit(route.observation_space(level), logged, bounds=bounds)
                ]
                levels = fitting or levels
        named = _by_names(levels, route, self._source, lambda layer: layer.changes_obs)
        if self._samples and self._belies(named, levels):
            return levels
        levels = named
        if self._samples and not self.are_alike(levels):
            for is_possible in (self._is_in_reach, self._is_in_bounds, self._is_as_in_training):
                levels = _narrowed(levels, is_possible)
        return levels

    def _belies(self, named: list[int], levels: list[int]) -> bool:
        """Whether the values fit only a lower level than those that the wrappers' names leave.

        Two wrappers of one class, such as `TransformObservation`, may do different things.
        """
        lower = [level for level in levels if level < named[0]]
        if not lower or any(map(self._is_in_reach, named)):
            return False
        return any(map(self._is_in_reach, lower))

    def are_alike(self, levels: list[int]) -> bool:
        """Whether the network gets the same inputs at each, as it does if a wrapper only clips."""
        between = self._route.above(levels[0])[: levels[-1] - levels[0]]
        if self._route.stated.observation_transform:
            return True
        if not any(layer.changes_obs for layer in between):
            return True
        first, *others = map(self._inputs, levels)
        if first is None or any(other is None for other in others):
            return False
        return all(np.allclose(_flat(first), _flat(other), atol=0) for other in others)

    def _inputs(self, level: int) -> Tree:
        """The network's, or None if they cannot be made from this level."""
        if level in self._samples:
            with suppress(InputError), np.errstate(all="ignore"):
                return self._route.inputs(level).prepare_all(self._samples[level])
        return None

    def _is_in_bounds(self, level: int) -> bool:
        limits = _limits(self._route.observation_space(level))
        return limits is None or self._share_outside(level, *limits) <= _STRAYS

    def _is_in_reach(self, level: int) -> bool:
        """Whether most rows are like what the wrappers beneath this level can give."""
        start, usual = self._usual_space(level)
        beneath = self._route.above(start)[: level - start]
        is_plain = all(layer.kind in (None, "NormalizeObservation") for layer in beneath)
        limits = _limits(usual)
        if limits is None or not np.isfinite(limits).all() or not is_plain:
            return True
        values = map_tree(lambda *rows: np.array(rows), *examples(usual, 200))
        try:
            with np.errstate(all="ignore"):
                for stage in self._route.repeating(start, level).stages:
                    values = stage(values, {})
        except InputError:
            return True
        low, high = _flat(values).min(axis=0), _flat(values).max(axis=0)
        margin = _MARGIN * (high - low)
        return self._share_outside(level, low - margin, high + margin) <= 0.5

    def _usual_space(self, level: int) -> tuple[int, Space]:
        """A level at or beneath this one, and where its observations lie."""
        bare = self._route.observation_space(0)
        limits = _limits(bare)
        if limits is not None and np.isfinite(limits).all():
            return 0, bare
        for start, layer in enumerate(self._route.above(0)[: level + 1]):
            if layer.kind == "NormalizeObservation":
                mean, spread = layer.statistics.mean, np.sqrt(layer.statistics.var)
                low, high = mean - _USUAL_DEVIATIONS * spread, mean + _USUAL_DEVIATIONS * spread
                return start, spaces.Box(low, high, dtype=np.float64)
        return 0, bare

    def _is_as_in_training(self, level: int) -> bool:
        inputs = self._inputs(level)
        return inputs is None or not any(self._traces.mismatches(inputs))

    def _share_outside(self, level: int, low: Array, high: Array) -> float:
        values = _flat(self._samples[level].obs)
        if values.shape[1] != len(low):
            return 0
        return float(((values < low) | (values > high)).any(axis=1).mean())


def _limits(space: Space) -> Array | None:
    """(2, K) the bounds of an observation's numbers, in the order of `_flat`."""
    if isinstance(space, spaces.Dict):
        parts = [_limits(space[key]) for key in sorted(space)]
        known = [part for part in parts if part is not None]
        return np.hstack(known) if len(known) == len(parts) else None
    layout = _layout(space)
    return None if layout is None else np.array([layout.low, layout.high], np.float64)


def _flat(obs: Tree) -> Array:
    """(B, K)"""
    arrays = dict(leaves(obs))
    columns = [arrays[name].reshape(len(arrays[name]), -1) for name in sorted(arrays)]
    return np.hstack(columns, dtype=np.float64)
