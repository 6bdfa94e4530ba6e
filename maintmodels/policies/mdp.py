"""The solved policy of a user's own MDP."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from maintmodels.models.mdp import MDP
from maintmodels.policies.base import Policy, ranked
from maintmodels.policies.tables import code_chances
from maintmodels.processes.explicit import process_of
from maintmodels.processes.process import Record
from maintmodels.reliability.lives import Floats
from maintmodels.validation import FieldError, checked, whole


class MDPPolicy(Policy[int]):
    """States and actions are their numbers. In `cost_to_go`, a reward is a negative cost."""

    def __init__(self, mdp: MDP, records: Sequence[Record], seed: int = 0) -> None:
        super().__init__(seed)
        self._mdp, self._records = mdp, records

    def __repr__(self) -> str:
        return f"<policy for {self._mdp.transitions.shape[1]:,} states>"

    def actions(self, period: int = 0) -> Any:
        """The action of every state; the likeliest one where the policy is randomised."""
        return self._records[self._stage(period)].codes.astype(np.int64)

    def values(self, period: int = 0) -> Floats:
        """The optimal value of every state; for a long-run average, relative to `start`."""
        totals = self._totals(slice(None), period)
        values = np.minimum.reduceat(totals, np.flatnonzero(np.diff(self._mdp.states, prepend=-1)))
        if self._is_average:
            values -= values[self._mdp.start]
        return values if self._mdp.rewards is None else -values

    def chances(self, state: int | None = None, period: int = 0) -> dict[int, float]:
        return code_chances(self._records[self._stage(period)], self._row(state))

    def cost_to_go(self, state: int | None = None, period: int = 0) -> dict[int, float]:
        row = self._row(state)
        pairs = slice(*np.searchsorted(self._mdp.states, [row, row + 1]))
        actions = self._mdp.actions[pairs].tolist()
        return ranked(actions, self._totals(pairs, period), relative=self._is_average)

    def _decision(self, action: int) -> dict[str, Any]:
        names = self._mdp.action_names
        return {"action": action if names is None else names[action]}

    @property
    def _is_average(self) -> bool:
        return self._mdp.periods is None and self._mdp.discount is None

    def _totals(self, pairs: slice, period: int) -> Floats:
        mdp, t = self._mdp, self._stage(period)
        onward = self._records[t].onward
        if onward is None:
            later = (mdp.discount or 1.0) * (mdp.transitions[pairs] @ self._later_values[t])
        else:
            later = onward[pairs]
        if mdp.rewards is None:
            assert mdp.costs is not None
            return later + mdp.costs[pairs]
        return later - mdp.rewards[pairs]

    @cached_property
    def _later_values(self) -> list[Floats]:
        """For each period of a finite horizon, the values of the next; a solve keeps none."""
        process = process_of(self._mdp)
        values = [np.zeros(process.stage(0).size)]
        for t in range(process.length - 1, 0, -1):
            values.append(process.stage(t).backup(values[-1], process.discount)[0])
        return values[::-1]

    def _stage(self, period: int) -> int:
        period, periods = checked("period", whole, period), self._mdp.periods
        if periods is not None and period >= periods:
            raise FieldError("period", f"must be one of 0 to {periods - 1}, not {period}.")
        return period % len(self._records)

    def _row(self, state: int | None) -> int:
        row = self._mdp.start if state is None else checked("state", whole, state)
        if row >= (size := self._mdp.transitions.shape[1]):
            raise FieldError("state", f"must be one of 0 to {size - 1}, not {row}.")
        return row
