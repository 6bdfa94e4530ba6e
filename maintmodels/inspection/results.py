"""From a solved inspection model to a result, with its calendar."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from maintmodels.core.bounds import Bounds
from maintmodels.core.options import SolveOptions
from maintmodels.core.reports import Table
from maintmodels.core.result import Result, Sense, Status
from maintmodels.core.validation import ROUNDING
from maintmodels.inspection.dynamics import Inspected
from maintmodels.inspection.model import Inspection
from maintmodels.inspection.policy import InspectionPolicy
from maintmodels.inspection.simulate import calendar
from maintmodels.mdp.solution import Solution
from maintmodels.system.amounts import entries

#: For bounds on both sides of 0, tolerances are relative to this share of the smallest cost.
_NEAR_ZERO = 1e-4
_MOST_DATES = _MOST_NAMED = 12
_SCOPE = "Those periods hold as long as nothing fails and nothing is found."
_UNPROVEN_LIMIT = "The bounds hold an estimate of what that changes."


def sense(model: Inspection) -> Sense:
    return "min" if model.revenue_rate is None else "max"


class Scale:
    """Between the cost of the process, per period for an average, and the user's figure."""

    def __init__(self, plant: Inspected) -> None:
        model = self.model = plant.model
        self.revenue, self.sign = plant.revenue(), 1.0 if sense(model) == "min" else -1.0
        self.rate = 1 / model.step if model.is_average else 1.0

    def figure(self, cost: float) -> float:
        return self.sign * self.rate * (cost - self.revenue) + 0.0

    def cost(self, figure: float) -> float:
        return self.sign * figure / self.rate + self.revenue

    def allowance(self, costs: Bounds | None, goal: SolveOptions) -> float:
        """How far apart these bounds on the cost may be; for None, as if the figure were 0."""
        if costs is not None and not costs.lower <= self.revenue <= costs.upper:
            return goal.tolerance * min(abs(end - self.revenue) for end in costs)
        money = [amount for series in self.model._costs() for amount in entries(series)]
        smallest = min(filter(None, money), default=0.0)
        return goal.tolerance * _NEAR_ZERO * max(smallest, 0.01 * abs(self.revenue))


def total_of(model: Inspection, solutions: Sequence[Solution]) -> Solution:
    """From a solution for each of the model's groups."""
    if len(model._coupled_positions) == 1:
        return solutions[0]
    copies = np.array([len(group.copies) for group in model._groups])
    value, *bounds = (copies @ [(own.value, *own.bounds) for own in solutions]).tolist()
    longest = max(solutions, key=lambda own: own.iterations)
    apart = f"The parts fall into {copies.sum():,} groups that nothing couples, solved apart."
    return Solution(
        value,
        Bounds(*bounds),
        records=(),
        iterations=longest.iterations,
        spread=np.inf,
        proven=all(own.proven for own in solutions),
        stopped_early=any(own.stopped_early for own in solutions),
        method=longest.method,
        solver=next((own.solver for own in solutions if own.solver), None),
        notes=(apart, *dict.fromkeys(note for own in solutions for note in own.notes)),
    )


def result_of(policy: InspectionPolicy, solution: Solution, goal: SolveOptions) -> Result:
    plant, model = policy._plant, policy._model
    scale, rounding = Scale(plant), plant.revenue_error()
    least, most = (max(end, 0.0) for end in solution.bounds)
    bounds = Bounds(least - rounding, most + rounding)
    lower, upper = sorted(map(scale.figure, bounds))
    status: Status = "limit" if solution.stopped_early else "feasible"
    if bounds.upper - bounds.lower <= scale.allowance(bounds, goal):
        status = "optimal"
    table, end = calendar(policy)
    plants = [own._plant for own, _ in policy._groups]
    details: dict[str, Any] = {
        f"{action}_in_periods": _dates(model, table, action) for action in ("inspect", "replace")
    }
    notes = [
        f"{_SCOPE} {end}".rstrip(),
        *_model_notes(model, plants, solution.proven),
        *solution.notes,
    ]
    if status == "limit" and not any(note.startswith("Stopped") for note in notes):
        notes.append("Stopped by Ctrl-C." if goal.timer.interrupted else "Stopped early.")
    return Result(
        sense=sense(model),
        value=scale.figure(max(solution.value, 0.0)),
        lower=lower,
        upper=upper,
        bounds_are="proven" if solution.proven else "estimated",
        status=status,
        method=solution.method or "",
        solver=solution.solver,
        states=sum(own.largest for own in plants),
        iterations=solution.iterations,
        decision=policy.as_decision(policy.decide()),
        seconds=goal.timer.seconds,
        notes=tuple(notes),
        details=details,
        tables={"calendar": table} | _history(solution, scale),
        policy=policy,
        model=model,
    )


def _history(solution: Solution, scale: Scale) -> dict[str, Table]:
    ends = [sorted(map(scale.figure, bounds)) for bounds in solution.history.values()]
    lower, upper = ([own[side] for own in ends] for side in (0, 1))
    table: Table = {"iteration": list(solution.history), "lower": lower, "upper": upper}
    return {"history": table} if ends else {}


def _dates(model: Inspection, table: Table, action: str) -> str:
    dates = defaultdict(list)
    for period, part, done in zip(table["period"], table["part"], table["action"], strict=True):
        if done == action:
            dates[part].append(str(period))
    texts = {name: _first(dates[name], _MOST_DATES, ", ") or "none" for name in model.position_of}
    if len(texts) == 1:
        return texts[model.parts[0].name]
    return _first([f"{name}: {text}" for name, text in texts.items()], _MOST_NAMED, "; ")


def _first(words: list[str], most: int, separator: str) -> str:
    return separator.join(words[:most] + ["..."] * (len(words) > most))


def _model_notes(model: Inspection, plants: Sequence[Inspected], is_proven: bool) -> list[str]:
    notes = []
    for track in (track for plant in plants for track in plant.tracks):
        part, used = track.part, track.history(np.array(track.start), 0)
        for key in () if part.failed else ("age", "last_inspection"):
            given, taken = getattr(part, key), float(getattr(used, key))
            if abs(taken - given) > ROUNDING * given:
                notes.append(
                    f"The {key.replace('_', ' ')} of {part.name!r} was rounded from {given:.10g} "
                    f"to {taken:.10g}, a whole number of periods."
                )
        if part.max_age is None and model.periods is None:
            fate = "counts as failed" if track.fails_when_oldest else "is replaced"
            bounds = "The bounds allow for that." if is_proven else _UNPROVEN_LIMIT
            notes.append(
                f"{part.name!r} has no `max_age`, and {fate} after {track.oldest:,} periods "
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
