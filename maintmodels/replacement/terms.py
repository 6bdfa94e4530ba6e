"""Between the costs that the methods minimise and the model as the user gave it."""

import math

import numpy as np

from maintmodels.core.validation import ROUNDING
from maintmodels.replacement.exact.subsystem import span_of
from maintmodels.replacement.model import Replacement
from maintmodels.system.amounts import entries, over
from maintmodels.system.components import FAILED


def revenue_of(model: Replacement, first: int = 0) -> float:
    """From the period `first` on, in the units of a result: a present value, or a rate."""
    span = span_of(model, first)
    if model.revenue_rate is None:
        return 0.0
    count = span.length if span.finite else len(entries(model.revenue_rate))
    rates = over(model.revenue_rate, span.first, count)
    if not span.finite and span.discount == 1:
        return float(rates.mean())
    value = model.step * float(rates @ span.discount ** np.arange(count))
    return value if span.finite else value / -math.expm1(count * math.log(span.discount))


def in_users_terms(model: Replacement, cost: float) -> float:
    """The cost itself, or the profit if the model has a revenue."""
    return cost if model.revenue_rate is None else revenue_of(model) - cost


def input_notes(model: Replacement) -> list[str]:
    """Where the model was not taken quite as it was given."""
    notes = []
    for part in model.components:
        if part.condition is not None:
            miss = max(abs(math.fsum(row) - 1) for row in part.condition.transitions)
            if miss > ROUNDING:
                notes.append(f"Rows of {part.name!r} missed 1 by {miss:.1g} and were rescaled.")
        elif part._start() != FAILED:
            age = model.rounded_age(part, part.age)
            if abs(age - part.age) > ROUNDING * part.age:
                notes.append(
                    f"The age of {part.name!r} was rounded from {part.age:.10g} to "
                    f"{age:.10g}, a whole number of periods."
                )
    if any(operation.duration for operation in model.operations):
        notes.append("A replacement takes no time in this model: `duration` is not used.")
    return notes
