"""The method "epsilon-min" (Gröger, algorithm 6.5): `alpha_min` with no limit on the vectors.

With d the discount, each period's error is brought below epsilon / (1 + d + d^2 + ...), so that of
the whole is below epsilon at every belief.
"""

import math
from dataclasses import replace

from maintmodels.core.options import SolveOptions
from maintmodels.core.validation import Positive
from maintmodels.pomdp.alpha_min import Builder, Built, SearchOptions, default_epsilon
from maintmodels.pomdp.backward import Solved, Wanted
from maintmodels.pomdp.dynamics import BeliefMDP, Layer


class Options(SearchOptions):
    #: In the units of the value. By default, the tolerance times a guess at the value's size.
    epsilon: Positive | None = None


class _FinishingBuilder(Builder):
    """The error is promised, so pruning takes over at a cap on rounds that was not the user's."""

    def with_shortcuts(self, block: int, following: Layer) -> Built:
        alphas, error, sources = super().with_shortcuts(block, following)
        if error <= self.enough or self.options.iterations is not None:
            return alphas, error, sources
        self.counts["backups_by_pruning"] += 1
        return self.by_pruning(block, following, self.enough)


def run(process: BeliefMDP, goal: SolveOptions, options: Options, wanted: Wanted) -> Solved:
    epsilon = options.epsilon or default_epsilon(process, goal, options)
    builder = _FinishingBuilder(process, goal, options, epsilon, math.inf)
    solved = builder.solve("epsilon-min", wanted)
    notes = (*solved.notes, f"The error aimed at is {epsilon:.3g}.")
    error = float(solved.function.errors[0])
    if solved.stopped_early or error <= epsilon * (1 + 1e-9):
        return replace(solved, notes=notes)
    if options.iterations is not None or options.published:
        cause = " or at the MILP's tolerances" if options.published else ""
        note = f"Stopped at the cap on `iterations`{cause}, before that was proven."
        return replace(solved, stopped_early=True, notes=(*notes, note))
    note = f"Rounding errors allow no proof of less than {error:.3g} for all beliefs."
    return replace(solved, notes=(*notes, note))
