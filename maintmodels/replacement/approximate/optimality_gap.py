"""What the approximate methods share: a start, a share of the time, and an honest result."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from maintmodels.core.errors import InfeasibleError, TooLargeError
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result, Status
from maintmodels.mdp.process import NO_POLICY
from maintmodels.replacement import reachable
from maintmodels.replacement.approximate.bound import Bound
from maintmodels.replacement.approximate.greedy import FEW_PARTS, Greedy, PartOutlook
from maintmodels.replacement.approximate.tuning import Trials, guide_of
from maintmodels.replacement.dynamics import Dynamics
from maintmodels.replacement.evaluation import Priced, exact_cost, simulated_cost
from maintmodels.replacement.model import Replacement
from maintmodels.replacement.policy import BatchPolicy
from maintmodels.replacement.safe_states import safe_states_of
from maintmodels.replacement.terms import in_users_terms, input_notes
from maintmodels.system.amounts import entries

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
) -> Priced:
    """Exactly or by simulation; see `simulated_cost` for what it does when time is short."""
    try:
        with _limited(goal, 0.5):
            cost = exact_cost(policy, goal, work)
        return simulated_cost(policy, goal, insist) if cost is None else Priced(cost)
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
    def guide(self) -> PartOutlook:
        """The parts' own value functions."""
        split = self.bound.split
        with _limited(self.goal, 0.3):
            return guide_of(self.plant, split, self.goal.timer)

    @cached_property
    def first_policy(self) -> BatchPolicy:
        return Greedy(self.plant, self.guide, "per-part")

    def kept(self, policy: BatchPolicy) -> BatchPolicy:
        """The policy that was learnt, unless haste or many parts left it worse than its start."""
        is_doubtful = self.was_cut or self.plant.parts > FEW_PARTS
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
        self, policy: BatchPolicy, method: str, priced: Priced | None = None,
        notes: Sequence[str] = (), **more: Any,
    ) -> Result:  # fmt: skip
        """Price the policy unless that is done, and set it against the lower bound."""
        plant, bound = self.plant, self.bound
        priced = priced or self._price(policy)
        if bound.lower < priced.cost * (1 - self.goal.tolerance) and plant.parts <= _MOST_CLUSTERED:
            with self.for_share(0.8, is_search=False):
                bound.tighten(_CLUSTER_STATES / max(plant.length / 120, 1), rounds=0)
        details = {"bound_from": bound.source} | more.pop("details", {})
        if method != policy._name and policy is self.first_policy:
            notes = [*notes, _AS_AT_THE_START]
        more |= {"method": method, "was_cut": self.was_cut or self.goal.timer.interrupted}
        lower = max(bound.lower, 0.0)
        return result_of(policy, priced, lower, self.goal, notes=notes, details=details, **more)

    def _price(self, policy: BatchPolicy) -> Priced:
        with _limited(self.goal, 0.85):  # some is left for the bound
            return price(policy, self.goal)


def result_of(
    policy: BatchPolicy, priced: Priced, lower: float | None, goal: SolveOptions, *, method: str,
    was_cut: bool, notes: Sequence[str], solver: str | None = None, iterations: int | None = None,
    details: dict[str, Any] | None = None, tables: dict[str, Any] | None = None,
) -> Result:  # fmt: skip
    """`lower` is a cost. Only an exact value bounds the optimum from the other side."""
    model, is_exact = policy._model, priced.stderr is None
    value = in_users_terms(model, priced.cost)
    notes = [*input_notes(model), *notes, *priced.notes, *_caveats(policy, priced)]
    status: Status = "limit" if was_cut else "feasible"
    upper = priced.cost + policy._cost_error if is_exact else math.inf
    is_proven = lower is None or lower * (1 - _CROSSING) <= upper
    if not is_proven:
        notes.append(_CROSSED)
    if lower is not None:
        if is_exact:
            lower = min(lower, priced.cost)
        gap = max(priced.cost - lower, 0.0)
        if is_proven and upper - lower <= goal.tolerance * abs(value):
            status = "optimal"
        if priced.cost + 4 * (priced.stderr or 0.0) < lower * (1 - 1e-3):
            notes.append("The runs beat the proven bound, so they missed rare, costly events.")
        elif details is not None and (value or not gap):
            details = {"gap": gap / abs(value) if gap else 0.0, **details}
    if status == "limit":
        notes.append(goal.timer.stop_note)
    if is_exact:
        policy._value = value
    is_cost = model.revenue_rate is None
    least = None if lower is None else in_users_terms(model, lower)
    most = in_users_terms(model, upper) if upper < math.inf else None
    if not is_cost:
        least, most = most, least
    return Result(
        sense="min" if is_cost else "max",
        value=value,
        stderr=priced.stderr,
        lower=least,
        upper=most,
        bounds_are="proven" if is_proven else "estimated",
        status=status,
        method=method,
        solver=solver,
        states=None,
        iterations=iterations,
        decision=policy.as_decision(policy.decide(seed=goal.seed)),
        seconds=goal.timer.seconds,
        notes=tuple(notes),
        details=details or {},
        tables=tables or {},
        policy=policy,
        model=model,
    )


def _caveats(policy: BatchPolicy, priced: Priced) -> list[str]:
    """What the evaluation leaves in doubt."""
    plant, error = policy._plant, policy._cost_error
    if priced.stderr is not None:
        safe = safe_states_of(plant)
        is_safe = not plant.has_dead_ends or (safe is not None and safe.is_exact)
        return [] if is_safe else [_FEASIBLE_IN_RUNS]
    amounts = [amount for cost in plant.model._costs() for amount in entries(cost) if amount]
    if error > _NOTEWORTHY * max(priced.cost, _NEAR_ZERO * min(amounts, default=0.0)):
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
