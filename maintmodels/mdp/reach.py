"""Tell at once when a row added to the program over frequencies can't be met.

Simplex may take minutes to prove that. But a row is an expected amount, and dynamic programming
finds the least and the most that any policy can make it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from maintmodels.core.errors import InfeasibleError
from maintmodels.core.options import SolveOptions
from maintmodels.formulations.frequency_lp import is_own_row
from maintmodels.mdp import programs
from maintmodels.mdp.programs import Block

_MOST_ROWS_CHECKED = 100


def fingerprint(lp: Any) -> list[float | None]:
    """The right-hand sides of the program's own active rows."""
    return [row.ub for row in _rows(lp) if is_own_row(lp, row)]


def check_added_rows(lp: Any, blocks: Sequence[Block]) -> None:
    """Sound only while the program's own rows are as they were built."""
    added = [row for row in _rows(lp) if not is_own_row(lp, row)]
    for row in added[:_MOST_ROWS_CHECKED]:
        terms = generate_standard_repn(row.body, quadratic=False)
        variables = terms.linear_vars
        if not terms.is_linear() or any(
            v.parent_component() is not lp.frequency for v in variables
        ):
            continue
        weights = {v.index(): w for v, w in zip(variables, terms.linear_coefs, strict=True)}
        for sign, bound, word in ((1, row.ub, "least"), (-1, row.lb, "most")):
            if bound is None:
                continue
            best = terms.constant + sign * sum(_least(block, weights, sign) for block in blocks)
            if sign * (best - bound) > 1e-7 * (1 + abs(bound)):
                raise InfeasibleError(
                    f"No policy meets {row.name}: the {word} that it can come to is {best:.7g}, "
                    f"and its bound is {bound:.7g}. Relax it."
                )


def _rows(lp: Any) -> list[Any]:
    return list(lp.component_data_objects(pyo.Constraint, active=True))


def _least(block: Block, weights: dict[Any, float], sign: int) -> float:
    amounts = [sign * np.array([weights.get(c, 0.0) for c in p.choices]) for p in block.periods]
    return programs.least_total(block, amounts, SolveOptions(absolute=1e-10)).bounds.lower
