"""What chance makes of the slots after a decision: one draw, all outcomes, or a fair sample."""

import math
from typing import Any, NamedTuple

import numpy as np

from maintmodels.core.arrays import Floats, joined_ranges
from maintmodels.core.errors import TooLargeError
from maintmodels.core.jit import kernel
from maintmodels.reliability.first_failure import Exposed, first_failure, first_failure_approx
from maintmodels.reliability.periods import log_reliability
from maintmodels.replacement.chain import LifeLadder
from maintmodels.replacement.dynamics import Dynamics, States, Tables
from maintmodels.replacement.exact.ages import DOWN

#: The stretches of a period over which the moment of a failure is interpolated.
_MOMENTS = 128
#: With more lives than this, equation 6 stands in for equation 4 in an expectation.
_MOST_INTEGRATED = 8
#: With more outcomes than this, an expectation is taken over a sample.
_FEW, _SAMPLE = 256, 16
#: Up to so many combinations of ages in a cycle, equation 4 is integrated once for all.
_MOST_TABULATED = 100_000


class Outcomes(NamedTuple):
    #: The row that each outcome comes from, in order.
    rows: Any
    states: States
    chances: Floats

    def mean(self, values: Floats) -> Floats:
        """For each row, the expectation of a value that is given for each outcome."""
        return np.asarray(np.bincount(self.rows, self.chances * values), dtype=float)


def luck_of(plant: Dynamics, rng: np.random.Generator, runs: int) -> Floats:
    """The random numbers of one period: one for each part, and one more for "first_approx"."""
    return rng.random((runs, plant.parts + (plant.model.failures == "first_approx")))


def draw(now: Tables, post: States, luck: Floats) -> States:
    """The next state of each row. Rows take the rows of `luck` in turn, over and over."""
    moves, following = now.moves, np.empty_like(post)
    _move(post, luck, moves.indptr, moves.indices, moves.data, following)
    if now.plant.model.failures != "independent":
        _spare_all_but_one(now, post, luck, following)
    return following


def most_outcomes(plant: Dynamics) -> int:
    count, lives = 1, int(plant.has_life.sum())
    for ladder in plant.ladders:
        count *= 1 if isinstance(ladder, LifeLadder) else ladder.targets.shape[1]
    return count * (2**lives if plant.model.failures == "independent" else lives + 1)


def are_listed(plant: Dynamics) -> bool:
    """Whether `likely_outcomes` gives all outcomes with their true chances."""
    is_integrated = plant.model.failures != "first" or plant.has_life.sum() <= _MOST_INTEGRATED
    return bool(most_outcomes(plant) <= _FEW and is_integrated)


def likely_outcomes(now: Tables, post: States) -> Outcomes:
    """All outcomes if they are few, or else a stratified sample that is always the same."""
    plant = now.plant
    if are_listed(plant):
        return all_outcomes(now, post)
    if "strata" not in now.derived:
        ranks = luck_of(plant, np.random.default_rng(0), _SAMPLE).argsort(axis=0)
        now.derived["strata"] = (ranks + np.random.default_rng(1).random(ranks.shape)) / _SAMPLE
    rows = np.repeat(np.arange(len(post)), _SAMPLE)
    following = draw(now, post[rows], now.derived["strata"])
    return Outcomes(rows, following, np.full(len(rows), 1 / _SAMPLE))


def likely_count(plant: Dynamics) -> int:
    return most_outcomes(plant) if are_listed(plant) else _SAMPLE


def all_outcomes(now: Tables, post: States, most: float = np.inf) -> Outcomes:
    """All outcomes that have a chance; refused once there are more than `most`."""
    plant, moves = now.plant, now.moves
    rows, states, chances = np.arange(len(post)), post.copy(), np.ones(len(post))
    free = np.arange(plant.parts)
    if plant.model.failures != "independent":
        lives, free = free[plant.has_life], free[~plant.has_life]
        lasts = np.exp(now.log_reliability[post].sum(axis=1))
        table = np.column_stack([failure_chances(now, post, exactly=True)[:, lives], lasts])
        rows, which = np.nonzero(table)
        states, chances = np.where(plant.has_life, plant.aged[post], post)[rows], table[rows, which]
        hit = np.flatnonzero(which < len(lives))
        states[hit, lives[which[hit]]] = plant.first[lives[which[hit]]]
    for part in free:
        begin = moves.indptr[states[:, part]]
        counts = moves.indptr[states[:, part] + 1] - begin
        if counts.sum() > most:
            raise TooLargeError("A period has too many outcomes to list.")
        source, entry = joined_ranges(begin, counts)
        rows, states, chances = rows[source], states[source], chances[source] * moves.data[entry]
        states[:, part] = moves.indices[entry]
    return Outcomes(rows, states, chances)


def failure_chances(now: Tables, post: States, exactly: bool = False) -> Floats:
    """The chance that each part is the one that fails, when only the first failure counts."""
    plant, logs = now.plant, now.log_reliability[post]
    lives = np.flatnonzero(plant.has_life)
    if plant.model.failures == "first_approx" or not (exactly or len(lives) <= _MOST_INTEGRATED):
        return first_failure_approx(logs)
    if len(lives) > 2 * _MOST_INTEGRATED:
        raise TooLargeError("Too many parts can fail first to list their chances.")
    slots, shape = (post - plant.first)[:, lives], plant.sizes[lives].tolist()
    chances = np.zeros_like(logs)
    if now.is_for_one_state or math.prod(shape) * plant.cycle > _MOST_TABULATED:
        chances[:, lives] = _integrated(now, lives, slots)
        return chances
    if "first failures" not in now.derived:  # a row's rounding then depends on no other row
        grid = np.indices(shape).reshape(len(shape), -1).T
        now.derived["first failures"] = _integrated(now, lives, grid)
    chances[:, lives] = now.derived["first failures"][np.ravel_multi_index(slots.T, shape)]
    return chances


def _integrated(now: Tables, lives: States, slots: States) -> Floats:
    """Equation 4 for rows of slots, each counted within its own part."""
    plant, exposed = now.plant, []
    for part in lives:
        ladder: Any = plant.ladders[part]
        ages = now.states[plant.first[part] : plant.first[part] + ladder.size]
        ages = np.where(ages == DOWN, np.nan, ages)
        exposed.append(Exposed(ladder.life, ages, ladder.usage(now.phase)))
    return first_failure(exposed, slots, now.log_reliability[slots + plant.first[lives]])


def _spare_all_but_one(now: Tables, post: States, luck: Floats, following: States) -> None:
    """The chance of a lone failure is right as it is. Of several, one stands."""
    plant = now.plant
    fails = (following == plant.first) & (post != plant.first) & plant.has_life
    rows = np.flatnonzero(fails.sum(axis=1) > 1)
    if not rows.size:
        return
    post, luck, fails = post[rows], luck[rows % len(luck)], fails[rows]
    if plant.model.failures == "first_approx":
        shares = first_failure_approx(now.log_reliability[post]).cumsum(axis=1)
        chosen = (shares > luck[:, -1:] * shares[:, -1:]).argmax(axis=1)
    else:
        moments = np.full(post.shape, np.inf)
        curves, own = _failure_curves(now)[post[fails]], luck[fails]
        stretch = (curves[:, 1:-1] <= own[:, None]).sum(axis=1)
        low, high = (curves[np.arange(len(own)), stretch + end] for end in (0, 1))
        moments[fails] = stretch + (own - low) / np.maximum(high - low, 1e-300)
        chosen = moments.argmin(axis=1)
    spared = np.where(plant.has_life, plant.aged[post], following[rows])
    spared[np.arange(len(rows)), chosen] = plant.first[chosen]
    following[rows] = spared


def _failure_curves(now: Tables) -> Floats:
    """[slot, moment]: the chance of having failed by that moment of the period."""
    if "curves" not in now.derived:
        plant, moments = now.plant, np.linspace(0, 1, _MOMENTS + 1)[1:]
        curves = now.derived["curves"] = np.zeros((plant.slots, _MOMENTS + 1))
        for ladder, first in zip(plant.ladders, plant.first, strict=True):
            if isinstance(ladder, LifeLadder):
                own, usage = slice(first + 1, first + ladder.size), ladder.usage(now.phase)
                logs = log_reliability(ladder.life, now.states[own, None], usage, moments)
                curves[own, 1:] = -np.expm1(logs)
    return now.derived["curves"]


@kernel
def _move(
    post: States, luck: Floats, first: Any, targets: Any, chances: Floats, following: States
) -> None:
    for row in range(len(post)):
        own = row % len(luck)
        for part in range(post.shape[1]):
            slot, left = np.uint64(post[row, part]), luck[own, part]
            entry, last = first[slot], first[slot + np.uint64(1)] - 1
            while entry < last and left >= chances[np.uint64(entry)]:
                left -= chances[np.uint64(entry)]
                entry += 1
            following[row, part] = targets[np.uint64(entry)]
