"""A group of coupled parts as a decision process."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.mdp.process import Process, Stage
from maintmodels.replacement.exact.ages import Ages, Span
from maintmodels.replacement.exact.axes import (
    Axis,
    ConditionTrack,
    Layer,
    LifeTrack,
    PoolTrack,
    Track,
)
from maintmodels.replacement.exact.factored import FactoredStage
from maintmodels.replacement.exact.reductions import can_pool, uncoupled_groups
from maintmodels.replacement.model import Replacement
from maintmodels.system.amounts import Series, at, entries
from maintmodels.system.components import PartState

Reprice = Callable[[Layer], Layer]

_VERY_LONG = 500


class Subsystem:
    """Parts that must be solved together, from a start state over a span of periods.

    `members[i]` holds the positions of the parts on axis i; only a pool has several. `risk` is
    the exposure that each part's cap on its age may have.
    """

    def __init__(
        self,
        model: Replacement,
        positions: Sequence[int],
        start: Sequence[PartState],
        span: Span,
        risk: float,
        pool: bool = True,
    ) -> None:
        self.model, self.span = model, span
        pooled = tuple(i for i in positions if pool and can_pool(model, model.parts[i]))
        axes: list[tuple[tuple[int, ...], Track]] = []
        if pooled:
            parts, states = [model.parts[i] for i in pooled], [start[i] for i in pooled]
            axes.append((pooled, PoolTrack(model, parts, states, span)))
        known: dict[object, Track] = {}
        for i in sorted(set(positions) - set(pooled)):
            part, kind = model.parts[i], _copy_key(model, i, start)
            if kind not in known and part.life is None:
                known[kind] = ConditionTrack(part, start[i], span)
            elif kind not in known:
                known[kind] = LifeTrack(Ages(model, part, start[i], span, risk))
            axes.append(((i,), known[kind]))
        # The longest axis goes last, where it is vectorised; the next first, where threads split.
        axes.sort(key=lambda axis: len(axis[1].sample_reliabilities()))
        # But a very long one goes first, so that a sweep over the states follows its ages.
        first = -1 if len(axes[-1][1].sample_reliabilities()) > _VERY_LONG else -min(2, len(axes))
        axes.insert(0, axes.pop(first))
        if (
            pooled and len(axes) > 3
        ):  # just before the last two, both its slots share one expectation
            axes.insert(-2, axes.pop([members for members, _ in axes].index(pooled)))
        self.members = [members for members, _ in axes]
        self.tracks = [track for _, track in axes]
        #: The post-decision states of each stage that has been listed.
        self.post_counts: dict[int, int] = {}
        self._layer = lru_cache(4)(self._make_layer)
        self._set_costs = lru_cache(4)(self._price_sets)
        self._period_with: dict[tuple[float, ...], int] = {}

    def layer(self, t: int) -> Layer:
        period = self.span.first + t
        prices = tuple(at(series, period) for series in self._prices)
        same_prices = self._period_with.setdefault(prices, period)
        return self._layer(tuple(track.axis(t) for track in self.tracks), same_prices)

    def process(
        self, threads: int = 1, listed: bool = False, reprice: Reprice | None = None
    ) -> Process:
        """The group's process: factored where it can be, unless `listed` is asked for."""
        span = self.span
        priced = lru_cache(4)(reprice or (lambda layer: layer))
        slots = [np.searchsorted(track.states(0), track.start) for track in self.tracks]
        start = int(np.ravel_multi_index(slots, [len(track.states(0)) for track in self.tracks]))
        stage: Callable[[int], Stage]
        outcomes = [track.outcomes for track in self.tracks]
        terms = sum(outcomes) + 2 * len(outcomes) + 2  # the expectation, and the costs
        if listed or self.model.failures != "independent":
            stage, start = self._listed_stages(lambda t: priced(self.layer(t)), start)
            terms += math.prod(outcomes)
        else:
            build = lru_cache(2)(lambda layer: FactoredStage(layer, threads))
            stage = lambda t: build(priced(self.layer(t)))  # noqa: E731
        stage = lru_cache(1 if span.finite else None)(stage)
        has_dead_ends = self.model.has_dead_ends
        return Process(stage, span.length, span.finite, span.discount, start, has_dead_ends, terms)

    @property
    def lives(self) -> list[Ages]:
        return [track.ages for track in self.tracks if isinstance(track, LifeTrack)]

    @property
    def start_offset(self) -> float:
        """What the start state costs beyond its value in the process."""
        pools = [track for track in self.tracks if isinstance(track, PoolTrack)]
        return float(sum(pool.start_excess() @ pool.prices(0).sum(axis=0) for pool in pools))

    @property
    def dearest_period(self) -> float:
        """No period costs more than this."""
        return sum(max(entries(series)) for series in self._costs)

    @cached_property
    def smallest_cost(self) -> float:
        """The least amount above 0 that the model names; 0 if there is none."""
        return min((c for series in self._costs for c in entries(series) if c > 0), default=0.0)

    @cached_property
    def _costs(self) -> list[Series]:
        graph = self.model.access_graph
        names = {
            n for members in self.members for i in members for n in graph.cluster(self._name(i))
        }
        own = [
            s for n in sorted(names) for key, s in graph.jobs[n].amounts() if key != "usage_rate"
        ]
        return [self.model.setup_cost, *own]

    def _name(self, position: int) -> str:
        return self.model.parts[position].name

    @cached_property
    def _priced_names(self) -> dict[int, str]:
        """The part of each axis whose cost comes from the graph; a pool carries its own."""
        own = [i for i, track in enumerate(self.tracks) if not isinstance(track, PoolTrack)]
        return {axis: self._name(self.members[axis][0]) for axis in own}

    @cached_property
    def _prices(self) -> list[Series]:
        """All amounts behind the sets' costs that may vary by period."""
        graph = self.model.access_graph
        jobs = {job for name in self._priced_names.values() for job in graph.cluster(name)}
        amounts = [self.model.setup_cost, *(s for job in jobs for s in graph.arcs[job].values())]
        return [series for series in amounts if not isinstance(series, float)]

    def _make_layer(self, axes: tuple[Axis, ...], period: int) -> Layer:
        model = self.model
        on_failure = model.maintain == "on_failure"
        return Layer(axes, self._set_costs(period), model.log_floor, on_failure, model.failures)

    def _price_sets(self, period: int) -> Floats:
        sets = np.arange(2 ** len(self.tracks))
        own = np.zeros_like(sets)  # the same sets, without the pool's bit
        for bit, axis in enumerate(self._priced_names):
            own |= (sets >> axis & 1) << bit
        costs = self.model.access_graph.all_costs(list(self._priced_names.values()), period)[own]
        costs[1:] += at(self.model.setup_cost, period)
        costs[np.bitwise_count(sets) > self.model.crew_size] = np.inf
        return costs

    def _listed_stages(
        self, layer: Callable[[int], Layer], start: int
    ) -> tuple[Callable[[int], Stage], int]:
        from maintmodels.replacement.exact.listing import Moves, list_moves, list_stage

        span = self.span
        moves_of = lru_cache(3 if span.finite else None)(list_moves)
        stage_of = lru_cache(2)(
            lambda now, before, after: list_stage(
                now, np.array([start]) if before is None else before.next_cells, after
            )
        )
        layer = lru_cache(3 if span.finite else None)(layer)

        def moves(t: int) -> Moves:
            closes_cycle = not span.finite and t == span.length - 1
            return moves_of(layer(t), (start,) if closes_cycle else ())

        def stage(t: int) -> Stage:
            after = moves(t)
            self.post_counts[t] = len(after.post_cells)
            before = None if span.finite and t == 0 else moves((t - 1) % span.length)
            return stage_of(layer(t), before, after)

        if span.finite:
            return stage, 0
        return stage, int(np.searchsorted(moves(span.length - 1).next_cells, start))


def span_of(model: Replacement, first: int = 0) -> Span:
    length = model.cycle_length if model.periods is None else model.periods - first
    return Span(first, length, model.periods is not None, model.discount_factor)


def groups_of(
    model: Replacement, start: Sequence[PartState], span: Span, risk: float, share_copies: bool
) -> list[tuple[Subsystem, list[list[int]]]]:
    """Each distinct group, with the positions of the parts of each of its copies.

    Without `share_copies`, every group counts as distinct.
    """
    distinct: dict[object, tuple[Subsystem, list[list[int]]]] = {}
    for positions in uncoupled_groups(model):
        alone = (
            len(model.access_graph.cluster(model.parts[positions[0]].name)) == len(positions) == 1
        )
        kind = _copy_key(model, positions[0], start) if alone and share_copies else positions[0]
        if kind not in distinct:
            distinct[kind] = Subsystem(model, positions, start, span, risk), []
        distinct[kind][1].append(positions)
    return list(distinct.values())


def _copy_key(model: Replacement, position: int, start: Sequence[PartState]) -> object:
    """Equal for the copies that a `count` makes, as long as they are in the same state."""
    return model.component_of[position], start[position]
