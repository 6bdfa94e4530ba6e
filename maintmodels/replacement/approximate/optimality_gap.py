"""What the approximate methods share: a start, a share of the time, and an honest result."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from maintmodels.core.bounds import Bounds
from maintmodels.core.errors import InfeasibleError, TooLargeError
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result, build_result
from maintmodels.mdp.process import NO_POLICY
from maintmodels.replacement import reachable
from maintmodels.replacement.approximate.bound import Bound
from maintmodels.replacement.approximate.greedy import FEW_PARTS, Greedy, PartValueFunction
from maintmodels.replacement.approximate.tuning import Trials, guide_of
from maintmodels.replacement.dynamics import Dynamics
from maintmodels.replacement.evaluation import PolicyCost, exact_cost, simulated_cost
from maintmodels.replacement.model import Replacement
from maintmodels.replacement.policy import BatchPolicy
from maintmodels.replacement.safe_states import safe_states_of

MAX_PERIODS = 20_000
#: The share of a time limit that a method's own search may take; pricing gets the rest.
SEARCH_SHARE = 0.7
#: A named method's bound solves clusters of up to so many states, while they are few.
_CLUSTER_STATES, _MOST_CLUSTERED = 2e4, 30
_AS_AT_THE_START = (
    "The method found nothing better than its start, so the policy is the one that is greedy for "
    "the parts' own values."
)
#: A lower bound may pass the upper one by so much, relative to its size, through rounding alone.
_CROSSING = 1e-7
_CROSSED = "The lower bound came out above the policy's exact cost, so neither is to be trusted."
#: A greater error than this, relative to the cost, gets a note. A cost near 0 counts as the second
#: share of the model's least amount.
_NOTEWORTHY, _NEAR_ZERO = 1e-5, 1e-7
_INEXACT = (
    "The value may be off by {error}, as very old parts share one state or as costs differ by many "
    "orders of magnitude. The bounds allow for that."
)
_FEASIBLE_IN_RUNS = (
    "The policy kept the constraints in every simulated run, but that is no proof: on a rarer "
    "path, more parts may fall due at once than max_replacements allows."
)


def price(
    policy: BatchPolicy, goal: SolveOptions, work: float = reachable.WORK, insist: bool = True
) -> PolicyCost:
    """Exactly or by simulation; see `simulated_cost` for what it does when time is short."""
    try:
        with _limited(goal, 0.5):
            cost = exact_cost(policy, goal, work)
        return cost or simulated_cost(policy, goal, insist)
    except KeyboardInterrupt:  # the policy is not to be lost: a few runs will do
        goal.timer.interrupted = True
        return simulated_cost(policy, goal, insist)


class Search:
    """One run of an approximate method."""

    def __init__(
        self, model: Replacement, goal: SolveOptions, plant: Dynamics | None = None
    ) -> None:
        if (model.periods or model.cycle_length) > MAX_PERIODS:
            raise TooLargeError(
                f"The approximate methods take at most {MAX_PERIODS:,} periods, in a horizon or "
                "in a cycle. Use a longer `step`."
            )
        self.plant, self.goal, self.was_cut = plant or Dynamics(model), goal, False
        safe = safe_states_of(self.plant)
        if safe is not None and not safe.is_feasible:
            raise InfeasibleError(NO_POLICY)

    @cached_property
    def bound(self) -> Bound:
        with _limited(self.goal, 0.2):
            return Bound(self.plant, self.goal)

    @cached_property
    def guide(self) -> PartValueFunction:
        """The parts' own value functions."""
        split = self.bound.multipliers
        with _limited(self.goal, 0.3):
            return guide_of(self.plant, split, self.goal.timer)

    @cached_property
    def first_policy(self) -> BatchPolicy:
        return Greedy(self.plant, self.guide, "per-part")

    def kept(self, policy: BatchPolicy) -> BatchPolicy:
        """The policy that was learnt, unless haste or many parts left it worse than its start."""
        is_doubtful = self.was_cut or self.plant.part_count > FEW_PARTS
        if not is_doubtful or policy is self.first_policy:
            return policy
        trials, both = Trials(self.plant, self.goal), [policy, self.first_policy]
        with self.for_share(0.4, is_search=False):
            for one in both[:: -1 if self.was_cut else 1]:
                trials.admit(one)
        return trials.best or policy

    @contextmanager
    def for_share(self, share: float = SEARCH_SHARE, is_search: bool = True) -> Iterator[None]:
        """Run a step within a share of the time that is left. Ctrl-C ends the step."""
        with _limited(self.goal, share):
            try:
                yield
            except KeyboardInterrupt:
                self.goal.timer.interrupted = True
            except TimeoutError:
                self.was_cut |= is_search
            self.was_cut |= self.goal.timer.interrupted or (is_search and self.goal.timer.expired)

    def result(
        self, policy: BatchPolicy, method: str, priced: PolicyCost | None = None,
        notes: Sequence[str] = (), **more: Any,
    ) -> Result:  # fmt: skip
        """Price the policy unless that is done, and set it against the lower bound."""
        plant, bound = self.plant, self.bound
        priced = priced or self._price(policy)
        if (
            bound.lower < priced.cost - self.goal.tolerance * abs(priced.cost)
            and plant.part_count <= _MOST_CLUSTERED
        ):
            with self.for_share(0.8, is_search=False):
                bound.tighten(_CLUSTER_STATES / max(plant.length / 120, 1), rounds=0)
        details = {"bound_from": bound.source} | more.pop("details", {})
        if method != policy.name and policy is self.first_policy:
            notes = [*notes, _AS_AT_THE_START]
        more |= {"method": method, "was_cut": self.was_cut or self.goal.timer.interrupted}
        lower = max(bound.lower, plant.model.least_cost)
        return result_of(policy, priced, lower, self.goal, notes=notes, details=details, **more)

    def _price(self, policy: BatchPolicy) -> PolicyCost:
        with _limited(self.goal, 0.85):  # some is left for the bound
            return price(policy, self.goal)


def result_of(
    policy: BatchPolicy, priced: PolicyCost, lower: float | None, goal: SolveOptions, *, method: str,
    was_cut: bool, notes: Sequence[str], solver: str | None = None, iterations: int | None = None,
    details: dict[str, Any] | None = None, tables: dict[str, Any] | None = None,
) -> Result:  # fmt: skip
    """`lower` is a cost. Only an exact value bounds the optimum from the other side."""
    model, is_exact = policy.model, priced.stderr is None
    value = model.as_value(priced.cost)
    notes = [*model.rounding_notes(), *notes, *priced.notes, *_caveats(policy, priced)]
    upper = priced.cost + priced.error if is_exact else math.inf
    lower = -math.inf if lower is None else lower
    is_proven = lower - _CROSSING * abs(lower) <= upper
    if not is_proven:
        notes.append(_CROSSED)
    if is_exact:
        lower, policy.known_value = min(lower, priced.cost), value
    gap = max(priced.cost - lower, 0.0)
    if priced.cost + 4 * (priced.stderr or 0.0) < lower - 1e-3 * abs(lower):
        notes.append("The runs beat the proven bound, so they missed rare, costly events.")
    elif details is not None and (value or not gap):
        details = {"gap": gap / abs(value) if gap else 0.0, **details}
    return build_result(
        model,
        policy,
        goal,
        method=method,
        sense="min" if model.revenue_rate is None else "max",
        value=priced.cost,
        bounds=Bounds(lower, upper),
        convert=model.as_value,
        proven=is_proven,
        is_optimal=is_proven and upper - lower <= goal.tolerance * abs(value),
        stopped=was_cut,
        stderr=priced.stderr,
        solver=solver,
        iterations=iterations,
        decision=policy.as_decision(policy.decide(seed=goal.seed)),
        notes=notes,
        details=details,
        tables=tables,
    )


def _caveats(policy: BatchPolicy, priced: PolicyCost) -> list[str]:
    """What the evaluation leaves in doubt."""
    plant, error = policy.plant, priced.error
    if priced.stderr is not None:
        safe = safe_states_of(plant)
        is_safe = not plant.has_dead_ends or (safe is not None and safe.is_exact)
        return [] if is_safe else [_FEASIBLE_IN_RUNS]
    if error > _NOTEWORTHY * max(abs(priced.cost), _NEAR_ZERO * plant.model.cost_scale.smallest):
        return [_INEXACT.format(error=f"{error:.2g}" if error < math.inf else "any amount")]
    return []


@contextmanager
def _limited(goal: SolveOptions, share: float) -> Iterator[None]:
    timer, limit = goal.timer, goal.timer.time_limit
    if limit is not None:
        timer.time_limit = limit - (1 - share) * (timer.remaining or 0.0)
    try:
        yield
    finally:
        timer.time_limit = limit
