"""Modified policy iteration (Puterman and Shin; Puterman, section 6.5).

Iteration n finds the policy p that is greedy for v(n-1), and evaluates it in part, by m steps of
its own operator T_p v = c_p + d P_p v:

    v(n) = T_p^m T v(n-1).

With m = 0 this is `value_iteration`, whose damping, bounds and rule to stop apply here too.

Unless `evaluation_steps` fixes m, the steps go on until the policy's own residual is a small part
of the one that the improvement left, since precision beyond that is lost at the next improvement.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.options import SolveOptions
from maintmodels.core.timer import Timer
from maintmodels.core.validation import Whole
from maintmodels.mdp import value_iteration
from maintmodels.mdp.process import Process
from maintmodels.mdp.solution import Solution
from maintmodels.mdp.stopping import Round, round_from, run_until_stop

_REDUCTION = 0.2
_MOST_STEPS = 99
_STEPS_BETWEEN_CHECKS = 3


class Options(value_iteration.Options):
    evaluation_steps: Whole | None = None


class ModifiedPolicyIteration:
    def __init__(self, process: Process, timer: Timer, options: Options) -> None:
        self.process, self.timer, self.steps = process, timer, options.evaluation_steps
        self.damping = options.damping or value_iteration.usual_damping(process)
        self.total_steps = 0

    def iterates(self, values: Floats) -> Iterator[Round]:
        level = 0.0
        while True:
            now = round_from(self.process, values, level)  # policy improvement
            yield now
            values, steps = self._evaluate_in_part(now)
            level = now.level * value_iteration.shrinkage(self.process, self.damping) ** (1 + steps)
            self.total_steps += steps

    def _evaluate_in_part(self, now: Round) -> tuple[Floats, int]:
        """The next values, and the steps that they took."""
        values = value_iteration.step(now, self.damping)
        dead = np.flatnonzero(~now.alive)
        if dead.size:
            values = np.where(now.alive, values, 0.0)
        step = 0
        for step in range(1, 1 + (_MOST_STEPS if self.steps is None else self.steps)):
            before = values
            values = now.chain.step(before)
            if self.damping < 1:
                values *= self.damping
                values += (1 - self.damping) * before
            if step % _STEPS_BETWEEN_CHECKS == 0 and self._is_enough(now, values, before, dead):
                break
        values[dead] = np.inf
        return values, step

    def _is_enough(self, now: Round, values: Floats, before: Floats, dead: np.ndarray) -> bool:
        if self.steps is None:
            change = np.delete(values - before, dead) if dead.size else values - before
            if change.max() - change.min() <= _REDUCTION * now.span:
                return True
        return self.timer.expired


def solve(process: Process, goal: SolveOptions, options: Options) -> Solution:
    method = ModifiedPolicyIteration(process, goal.timer, options)
    rounds = method.iterates(options.first_values(process))
    solution = run_until_stop(rounds, goal, "modified policy iteration", options.max_iterations)
    details = {
        "damping": method.damping,
        "evaluation_steps": "adaptive" if method.steps is None else method.steps,
        "total_evaluation_steps": method.total_steps,
    }
    return replace(solution, details=details)
