"""From a solved inspection model to a result, with its calendar."""

import math
import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from maintmodels.core.bounds import Bounds
from maintmodels.core.errors import abridged
from maintmodels.core.options import SolveOptions
from maintmodels.core.reports import Table
from maintmodels.core.result import Result, Sense, build_result, history_table
from maintmodels.core.validation import ROUNDING
from maintmodels.inspection.model import Inspection
from maintmodels.inspection.observed_form import ObservedForm
from maintmodels.inspection.policy import InspectionPolicy
from maintmodels.inspection.simulate import calendar
from maintmodels.mdp.solution import Solution
from maintmodels.system.amounts import entries, over

#: For bounds on both sides of 0, tolerances are relative to this share of the smallest cost.
_NEAR_ZERO = 1e-4
_ROUNDINGS_OF_A_REVENUE = 4
_MOST_DATES = _MOST_NAMED = 12
_SCOPE = "Those periods hold as long as nothing fails and nothing is found."
_UNPROVEN_LIMIT = "The bounds hold an estimate of what that changes."


def sense(model: Inspection) -> Sense:
    return "min" if model.revenue_rate is None else "max"


class Scale:
    """Between the cost of the process, per period for an average, and the user's figure."""

    def __init__(self, model: Inspection) -> None:
        self.model, self.sign = model, 1.0 if sense(model) == "min" else -1.0
        self.rate = 1 / model.step if model.is_average else 1.0
        rates, discount = model.revenue_rate or 0.0, model.discount_factor
        count = model.periods or len(entries(rates))
        revenues = model.step * over(rates, 0, count) * discount ** np.arange(count)
        if model.periods is None:
            revenues /= count if discount == 1 else -math.expm1(count * math.log(discount))
        #: From period 0: a present value, or for a long-run average that of one period.
        self.revenue = float(revenues.sum())
        #: What rounding can do to that, and to a cost of its size that is taken from it.
        share = (count + _ROUNDINGS_OF_A_REVENUE) * sys.float_info.epsilon
        self.rounding = share * float(np.abs(revenues).sum())

    def figure(self, cost: float) -> float:
        return self.sign * self.rate * (cost - self.revenue) + 0.0

    def cost(self, figure: float) -> float:
        return self.sign * figure / self.rate + self.revenue

    def allowance(self, costs: Bounds | None, goal: SolveOptions) -> float:
        """How far apart these bounds on the cost may be; for None, as if the figure were 0."""
        if costs is not None and not costs.lower <= self.revenue <= costs.upper:
            return goal.tolerance * min(abs(end - self.revenue) for end in costs)
        smallest = min(filter(None, self.model.cost_entries()), default=0.0)
        return goal.tolerance * _NEAR_ZERO * max(smallest, 0.01 * abs(self.revenue))


def total_of(model: Inspection, solutions: Sequence[Solution]) -> Solution:
    """From a solution for each of the model's groups."""
    if len(model.coupled_positions) == 1:
        return solutions[0]
    copies = np.array([len(group.copies) for group in model.uncoupled_groups])
    value, *bounds = (copies @ [(own.value, *own.bounds) for own in solutions]).tolist()
    longest = max(solutions, key=lambda own: own.iterations)
    apart = f"The parts fall into {copies.sum():,} groups that nothing couples, solved apart."
    return replace(
        longest,
        value=value,
        bounds=Bounds(*bounds),
        records=(),
        history={},
        proven=all(own.proven for own in solutions),
        stopped_early=any(own.stopped_early for own in solutions),
        solver=next((own.solver for own in solutions if own.solver), None),
        notes=(apart, *(note for own in solutions for note in own.notes)),
    )


def result_of(policy: InspectionPolicy, solution: Solution, goal: SolveOptions) -> Result:
    model, scale = policy.model, Scale(policy.model)
    bounds = Bounds(*(max(end, 0.0) for end in solution.bounds)).widened(scale.rounding)
    forms = [own.form for own, _ in policy.groups]
    table, end = calendar(policy)
    tables = {"calendar": table}
    if solution.history:
        tables["history"] = history_table(solution.history, scale.figure)
    notes = [f"{_SCOPE} {end}".rstrip(), *_model_notes(model, forms, solution.proven)]
    return build_result(
        model,
        policy,
        goal,
        method=solution.method or "",
        sense=sense(model),
        value=max(solution.value, 0.0),
        bounds=bounds,
        convert=scale.figure,
        proven=solution.proven,
        is_optimal=bounds.upper - bounds.lower <= scale.allowance(bounds, goal),
        stopped=solution.stopped_early,
        solver=solution.solver,
        states=sum(form.largest for form in forms),
        iterations=solution.iterations,
        notes=[*notes, *solution.notes],
        details={
            f"{work}_in_periods": _dates(model, table, work) for work in ("inspect", "replace")
        },
        tables=tables,
    )


def _dates(model: Inspection, table: Table, action: str) -> str:
    dates = defaultdict(list)
    for period, part, done in zip(table["period"], table["part"], table["action"], strict=True):
        if done == action:
            dates[part].append(str(period))
    texts = {name: abridged(dates[name], _MOST_DATES) or "none" for name in model.position_of}
    if len(texts) == 1:
        return texts[model.parts[0].name]
    return abridged([f"{name}: {text}" for name, text in texts.items()], _MOST_NAMED, "; ")


def _model_notes(model: Inspection, forms: Sequence[ObservedForm], is_proven: bool) -> list[str]:
    notes = []
    for observed in (observed for form in forms for observed in form.parts):
        part, used = observed.component, observed.history(np.array(observed.start), 0)
        for key in () if part.failed else ("age", "last_inspection"):
            given, taken = getattr(part, key), float(getattr(used, key))
            if abs(taken - given) > ROUNDING * given:
                notes.append(
                    f"The {key.replace('_', ' ')} of {part.name!r} was rounded from {given:.10g} "
                    f"to {taken:.10g}, a whole number of periods."
                )
        if part.max_age is None and model.periods is None:
            fate = "counts as failed" if observed.fails_when_oldest else "is replaced"
            bounds = "The bounds allow for that." if is_proven else _UNPROVEN_LIMIT
            notes.append(
                f"{part.name!r} has no `max_age`, and {fate} after {observed.oldest:,} periods "
                f"at the latest. {bounds}"
            )
    for part in model.components:
        if "finding_cost" not in part.model_fields_set:
            notes.append(
                f"{part.name!r} has no `finding_cost`: a cracked one is replaced for free."
            )
    if any(operation.duration for operation in model.operations):
        notes.append("Work takes no time in this model: `duration` is not used.")
    return notes
