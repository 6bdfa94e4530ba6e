"""Value iteration with approximation and bounds: Haurie and L'Ecuyer, "Approximation and Bounds in
Discrete Event Dynamic Programming", section III.

T is the Bellman operator, and V* the optimal values. The paper's steps are:

1. Take alpha_1 and n_0 such that n_0 steps of T contract by alpha_1, and any values V.
2. Compute T V at finitely many points, and from those an approximation V1.
3. Find deltas with -delta- <= T V - V1 <= delta+. With rise = max (V1 - V)+, fall = max (V - V1)+,

     eps- = n_0 delta- + (n_0 - 1) fall,   V* >= V1 - eps- - (fall + eps-) alpha_1 / (1 - alpha_1)
     eps+ = n_0 delta+ + (n_0 - 1) rise,   V* <= V1 + eps+ + (rise + eps+) alpha_1 / (1 - alpha_1)

   by Theorem 3.1. Rule 1 stops when these bounds meet.
4. A greedy policy whose stages have discount factors of at most a < 1 costs at most
   V1 + delta+ + (rise + delta+) a / (1 - a). Rule 2 stops when that meets the lower bound.
5. Rule 3 stops after so many iterations.
6. Keep the tightest bounds so far, set V = V1, and go to step 2.

A `Scheme` says how values are held, and may hold them differently in each iteration.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from maintmodels.core.bounds import UNKNOWN, Bounds
from maintmodels.core.options import SolveOptions
from maintmodels.core.policy import Policy
from maintmodels.core.result import Result, Sense, build_result, history_table
from maintmodels.core.validation import Counting, Description, Flag

#: A locally contracting model may choose its factor; a half makes the bounds nearly the tightest.
_LOCAL_FACTOR = 0.5
#: A note gives the range of a policy's value, if that is wider than this share of it.
_NOTABLE_WIDTH = 1e-3
_MOST_ROWS = 200
#: Two obstacles that keep a scheme from going on.
NO_PROGRESS = "further rounds did not narrow them."
GRID_AT_LIMIT = "the grid is at its limit. Raise the tolerance, or the option max_points."


class Options(Description):
    #: Within the tolerance must be: the bounds on the optimum (rule 1), or the policy (rule 2).
    stop: Literal["bounds", "policy"] = "policy"
    #: Rule 3.
    max_iterations: Counting | None = None
    #: Whether Anderson acceleration, or for a finite model policy iteration, may speed things up.
    acceleration: Flag = True


@dataclass(frozen=True)
class Contraction:
    """Any `steps` (n_0) applications of T shrink a difference of values by `factor` (alpha_1)."""

    factor: float = 1.0
    steps: int = 1
    #: Where all optimal values lie, before any work is done.
    values: Bounds = UNKNOWN
    #: Each stage costs at least `least_cost`, if values are counted from `origin`. 0: not known.
    least_cost: float = 0.0
    origin: float = 0.0


def contracting(factor: float, least_cost: float, most_cost: float) -> Contraction:
    """No stage has an expected discount factor above `factor`, which is below 1."""
    reach = Bounds(min(least_cost, 0) / (1 - factor), max(most_cost, 0) / (1 - factor))
    return Contraction(factor, 1, reach, max(least_cost, 0.0))


def locally_contracting(least_cost: float, slope: float, fallback_value: float) -> Contraction:
    """A stage with the discount factor a costs at least K_1 + K_2 a: `least_cost` and `slope`.

    Some policy costs at most g_1 a stage, with factors up to delta_1 < 1. So no value is above
    `fallback_value`, g_1 / (1 - delta_1).
    """
    reach = Bounds(least_cost + min(slope, 0.0), fallback_value)
    steps = math.floor((reach.upper - reach.lower) / (_LOCAL_FACTOR * (least_cost + slope))) + 1
    return Contraction(_LOCAL_FACTOR, steps, reach, least_cost + slope, -slope)


@dataclass(frozen=True)
class Errors:
    """Over all states. None is negative."""

    #: -below <= T V - V1 <= above: the paper's deltas. They also hold for the greedy policy.
    below: float = 0.0
    above: float = 0.0
    #: -fall <= V1 - V <= rise.
    fall: float = 0.0
    rise: float = 0.0
    #: The largest expected discount factor of a stage under the greedy policy, if that is known.
    policy_factor: float = 1.0


class Margins(NamedTuple):
    """In every state, V1 - below <= V* <= V1 + above, and the policy costs at most V1 + policy."""

    below: float
    above: float
    policy: float


def margins(contraction: Contraction, errors: Errors) -> Margins:
    """Inequalities 18, 19 and 22."""
    steps, factor = contraction.steps, contraction.factor
    below = steps * errors.below + (steps - 1) * errors.fall
    above = steps * errors.above + (steps - 1) * errors.rise
    return Margins(
        below + _geometric_tail(factor, errors.fall + below),
        above + _geometric_tail(factor, errors.rise + above),
        errors.above + _geometric_tail(errors.policy_factor, errors.rise + errors.above),
    )


def by_scaling(contraction: Contraction, errors: Errors, value: float) -> Bounds:
    """Bounds on both V* and the policy's cost, in a state where V1 is `value`.

    If each stage costs at least K, and T V >= V - e, then s V <= T (s V) for s = K / (K + e), and
    so s V <= V*. Likewise from above. Unlike the theorem, this also holds for a long-run average.
    """
    least, origin = contraction.least_cost, contraction.origin
    if least <= 0:
        return UNKNOWN
    under, over = errors.below + errors.fall, errors.above + errors.rise
    lower = origin + (value - errors.rise - origin) * least / (least + under)
    if over >= least:
        return Bounds(lower, math.inf)
    return Bounds(lower, origin + (value + errors.fall - origin) * least / (least - over))


def _geometric_tail(factor: float, amount: float) -> float:
    return amount * factor / (1 - factor) if factor < 1 else math.inf


@dataclass(frozen=True)
class Round:
    """What steps 2 and 3 found in one iteration."""

    #: V1 in the start state.
    value: float
    errors: Errors
    contraction: Contraction
    #: Makes the greedy policy.
    policy: Callable[[], Policy[Any]]
    points: int
    is_proven: bool
    #: What the scheme knows besides, of both the optimum and the policy's cost.
    known: Bounds = UNKNOWN
    #: How far `value` can be from V1 in the start state.
    start_error: float = 0.0


class Scheme(Protocol):
    def step(self) -> Round:
        """Approximate T V, perhaps many times over, and measure the errors.

        In any round but the first, this may raise `TimeoutError` at the time limit.
        """

    def proceed(self, margins: Margins, excess: float) -> str | None:
        """Set V = V1, eliminate actions and refine; or give the obstacle to going on.

        The bounds are `excess` times as wide as they may be.
        """


class BoundedRound(NamedTuple):
    round: Round
    optimum: Bounds
    #: On the cost of the round's policy.
    policy_cost: Bounds
    margins: Margins

    @property
    def widths(self) -> tuple[float, float]:
        lower, upper = self.optimum
        return self.policy_cost.upper - lower, upper - lower


def _bounded(now: Round, before: Bounds) -> BoundedRound:
    """The tightest of all bounds in the start state, with those from `before`."""
    own = margins(now.contraction, now.errors)
    least, most = Bounds.around(now.value, now.start_error)
    scaled_lower = by_scaling(now.contraction, now.errors, least).lower
    scaled_upper = by_scaling(now.contraction, now.errors, most).upper
    policy_cost = min(most + own.policy, scaled_upper, now.known.upper)
    upper = min(most + own.above, policy_cost, before.upper)
    lower = min(max(least - own.below, scaled_lower, now.known.lower, before.lower), upper)
    return BoundedRound(now, Bounds(lower, upper), Bounds(lower, policy_cost), own)


@dataclass
class Run:
    best: BoundedRound
    #: Whether rule 1 or 2 ended it.
    has_converged: bool = False
    #: Why the scheme could not go on, if that ended it. Otherwise a limit did.
    obstacle: str | None = None
    notes: list[str] = field(default_factory=list)
    #: For each round, the bounds on the optimum and the number of points.
    history: list[tuple[Bounds, int]] = field(default_factory=list)


def _iterate(scheme: Scheme, run: Run, goal: SolveOptions, options: Options) -> None:
    """From the stopping rules of the first round on."""
    now = run.best
    while True:
        run.history.append((now.optimum, now.round.points))
        target = now.optimum if options.stop == "bounds" else now.policy_cost
        run.has_converged = target.are_finite and goal.is_met(target)
        if run.has_converged or now.widths <= run.best.widths:
            run.best = now
        if run.has_converged:
            return
        if len(run.history) == options.max_iterations:
            run.notes.append("Stopped at max_iterations.")
            return
        goal.timer.require_time()
        detail = "{:.8g} to {:.8g}".format(*now.optimum)
        goal.timer.show("value iteration", len(run.history), detail=detail)
        run.obstacle = scheme.proceed(now.margins, _excess(target, goal))
        if run.obstacle:
            run.notes.append(f"The bounds don't meet the tolerance: {run.obstacle}")
            return
        # An estimate from a coarse grid may be wrong, so only proofs are carried over.
        now = _bounded(scheme.step(), now.optimum if now.round.is_proven else UNKNOWN)


def solve(scheme: Scheme, goal: SolveOptions, options: Options) -> Run:
    """There is no answer without a first round. After it, the time limit or Ctrl-C ends the run."""
    run = Run(_bounded(scheme.step(), UNKNOWN))
    with goal.timer.until_stopped():
        _iterate(scheme, run, goal, options)
        return run
    run.notes.append(goal.timer.stop_note)
    return run


def has_stalled(widths: Sequence[float], patience: int) -> bool:
    """Whether the last `patience` rounds have not narrowed these by a tenth."""
    return not widths[-1] <= 0.9 * min(widths[:-patience], default=math.inf)


def _excess(bounds: Bounds, goal: SolveOptions) -> float:
    allowed = goal.allowance(bounds)
    return (bounds.upper - bounds.lower) / allowed if 0 < allowed < math.inf else math.inf


def result_of(
    run: Run,
    model: Any,
    goal: SolveOptions,
    policy: Policy[Any],
    value: float,
    *,
    details: dict[str, Any],
    notes: Sequence[str],
    sense: Sense = "min",
    is_evaluated: bool = False,
) -> Result:
    """`value` is the policy's cost: the grid's estimate, unless the policy `is_evaluated`."""
    convert = float if sense == "min" else lambda cost: -cost
    best, own = run.best, run.best.policy_cost
    value = min(max(value, own.lower), own.upper)
    notes = [*notes, *run.notes]
    if run.has_converged and not goal.is_met(own):
        notes.append("The bounds meet, but the policy is not known to be as close to the optimum.")
    if not is_evaluated and not own.upper - own.lower <= _NOTABLE_WIDTH * abs(value):
        low, high = own.converted(convert)
        notes.append(f"The value is the grid's. The policy's own lies in [{low:.6g}, {high:.6g}].")
    rows = np.unique(np.linspace(0, len(run.history) - 1, _MOST_ROWS).astype(int)).tolist()
    history = history_table({row + 1: run.history[row][0] for row in rows}, convert)
    history["points"] = [run.history[row][1] for row in rows]
    details = {"policy_loses_at_most": own.upper - own.lower} | details
    return build_result(
        model,
        policy,
        goal,
        method="value-iteration",
        sense=sense,
        value=value,
        bounds=best.optimum,
        convert=convert,
        proven=best.round.is_proven,
        is_optimal=run.has_converged,
        stopped=not run.obstacle,
        states=best.round.points,
        iterations=len(run.history),
        notes=notes,
        details={key: entry for key, entry in details.items() if entry != math.inf},
        tables={"history": history},
    )
