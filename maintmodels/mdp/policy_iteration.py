"""Policy iteration (Howard): the next values are those of the greedy policy, by a linear solve.

It stops on the bounds, not on a repeated policy, so ties can't make it cycle. Large discounted
systems are solved iteratively, and only as finely as the current bounds can use.

Under a long-run average a policy may split the states into classes with different gains. It is
then improved as in Puterman, "Markov Decision Processes", section 9.2: first on the gains g, and
among ties on the relative values h. That is the greedy step for h + M g, once M is large enough.

A set of states that is left with the probability p has relative values of the size 1 / p, which
may be more than a float can weigh against the costs. Such a policy is evaluated with a very slight
discount, which is enough to improve it. If the last policy is still of that sort, its values prove
nothing, and modified policy iteration finds the bounds.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.options import SolveOptions
from maintmodels.mdp import modified_policy_iteration, value_iteration
from maintmodels.mdp.iteration import iterate
from maintmodels.mdp.linear_systems import SMALL
from maintmodels.mdp.policy_evaluation import Chain
from maintmodels.mdp.process import Actions, Process
from maintmodels.mdp.round import Round, chain_of, round_from
from maintmodels.mdp.several_gains import can_lower, noise
from maintmodels.mdp.solution import Solution

_REDUCTION = 1e-2
#: In a large process, the first policy looks this many periods ahead. A period costs far less
#: than a linear solve, and a short-sighted policy takes many improvements to mend.
_FIRST_LOOKAHEAD = 20
#: Far more improvements than any sound run needs.
_MOST_EVALUATIONS = 300
#: Relative values past so many times the largest cost are mostly rounding error.
_LARGEST_RATIO = 1e11
_SLIGHT_DISCOUNT = 1 - 1e-12
#: Modified policy iteration then has so many rounds to narrow the bounds by a tenth.
_PATIENCE = 30
_TAKEN_OVER = (
    "Some states are left too rarely for a linear solve, so modified policy iteration found the "
    "bounds."
)


def solve(process: Process, goal: SolveOptions, first: Floats | None = None) -> Solution:
    improver = Improver(process, goal)
    solution = iterate(process, goal, "policy iteration", improver.advance, first, patience=1000)
    if improver.can_evaluate:
        return solution
    return replace(solution, notes=(*solution.notes, _TAKEN_OVER))


class Improver:
    def __init__(self, process: Process, goal: SolveOptions) -> None:
        self.process, self.goal = process, goal
        self.actions: Sequence[Actions] = ()
        self.chain: Chain | None = None
        self.evaluations = 0
        self.can_evaluate = True
        #: Whether the latest evaluation needed the slight discount, and the last round that didn't.
        self.was_discounted = False
        self.last_sound: Round
        self.widths: list[float] = []

    def advance(self, now: Round) -> Floats | None:
        if not self.can_evaluate:
            return self._modified(now)
        if not self.evaluations and len(now.values) > SMALL:
            for _ in range(_FIRST_LOOKAHEAD // self.process.length):
                if not self.goal.timer.expired:
                    now = round_from(self.process, value_iteration.advance(now))
        guess = now.finite_values
        if not self.process.is_average:
            return self._discounted(now, guess)
        return self._average(now, guess)

    def _modified(self, now: Round) -> Floats | None:
        """A round of modified policy iteration, as long as such rounds narrow the bounds."""
        self.widths.append(now.width)
        if len(self.widths) > _PATIENCE and now.width > 0.9 * self.widths[-1 - _PATIENCE]:
            return None
        return modified_policy_iteration.stepper(self.process, self.goal)(now)

    def _average(self, now: Round, guess: Floats) -> Floats:
        if not self.was_discounted:
            self.last_sound = now
        actions = self._keeping_ties(now)
        if _same(actions, self.actions) or self.evaluations >= _MOST_EVALUATIONS:
            self.can_evaluate = not self.was_discounted
            # Otherwise only rounding errors are left to smooth away.
            return value_iteration.advance(self.last_sound)
        self.actions, self.chain = actions, chain_of(self.process, actions, now.alive)
        self.evaluations += 1
        relative, gains = self.chain.solve(self.goal.timer, guess)
        is_sound = np.ptp(relative[now.alive]) <= _LARGEST_RATIO * np.abs(self.chain.cost).max()
        self.was_discounted = not is_sound
        if not is_sound:
            return self.chain.with_discount(_SLIGHT_DISCOUNT).solve(self.goal.timer).relative
        return relative if gains is None else self._weighted(now, relative, gains)

    def _discounted(self, now: Round, guess: Floats) -> Floats:
        self.evaluations += 1
        if self.evaluations > _MOST_EVALUATIONS:
            return value_iteration.advance(now)
        return now.chain.solve(self.goal.timer, guess, _REDUCTION * now.span).relative

    def _keeping_ties(self, now: Round) -> Sequence[Actions]:
        """The greedy actions, but the old ones wherever they are as good."""
        if self.chain is None:
            return now.actions
        values, actions = now.values, []
        for t in reversed(range(self.process.length)):
            rule = self.chain.rules[t]
            as_before = rule.cost + rule.carry(values)
            values, best = self.process.stage(t).backup(values, 1.0)
            as_good = as_before <= values + 1e-13 * now.magnitude
            actions.append(np.where(as_good, self.actions[t], best))
        return actions[::-1]

    def _weighted(self, now: Round, relative: Floats, gains: Floats) -> Floats:
        """h + M g, with M raised until the greedy step raises no gain and misses no lower one."""
        gains = np.where(now.alive, gains, gains[self.process.start])
        slack = noise(now, gains)
        if np.ptp(gains) <= slack:
            return relative
        weight = (np.ptp(relative[now.alive]) + now.magnitude) / np.ptp(gains)
        must_change = can_lower(now, gains)
        for _ in range(40):
            trial = round_from(self.process, relative + weight * (gains - gains.min()))
            chain = chain_of(self.process, self._keeping_ties(trial), now.alive)
            change = (chain.carry(gains) - gains)[now.alive]
            if change.max() <= slack and (change.min() < -slack or not must_change):
                break
            weight *= 4
        return trial.values


def _same(actions: Sequence[Actions], others: Sequence[Actions]) -> bool:
    return len(actions) == len(others) and all(map(np.array_equal, actions, others))
