"""Follow a table of actions through an MDP whose stages may last for different times."""

from collections.abc import Sequence
from itertools import count

import numpy as np
from scipy import sparse

from maintmodels.core.accumulator import CostAccumulator, RunLength, check_length
from maintmodels.core.arrays import Floats, RowSampler
from maintmodels.core.monte_carlo import Batch, Draws
from maintmodels.mdp.dynamics import costs_of, pair_probabilities
from maintmodels.mdp.model import MDP
from maintmodels.mdp.process import Record

#: The long run is measured over so many stages of the policy's usual length.
WINDOW_STAGES = 1000


class TableSimulator:
    """In its n-th stage, a run meets the same random numbers under every policy."""

    def __init__(
        self,
        model: MDP,
        records: Sequence[Record],
        span: RunLength,
        durations: Floats,
        is_exponential: bool = False,
    ) -> None:
        """A stage lasts its pair's duration, or an exponential time with that mean."""
        self._model, self._records, self._span = model, records, span
        self._durations, self._is_exponential = durations, is_exponential
        self._moves = RowSampler(model.transitions)
        check_length(
            span, float(np.average(durations, weights=pair_probabilities(model, records[0])))
        )

    def __call__(self, batch: Batch) -> Draws:
        model, rng = self._model, batch.rng()
        accumulator = CostAccumulator(self._span, batch)
        runs, times = np.arange(batch.count), np.zeros(batch.count)
        states, costs = np.full(batch.count, model.start), costs_of(model)
        taken = np.zeros(len(costs))
        for stage in count():
            if stage < len(self._records):
                choices = self._choices(self._records[stage])
            for_action, for_state, for_time = rng.random((3, batch.count))[:, runs]
            pairs = choices.draw(states, for_action)
            np.add.at(taken, pairs[accumulator.pay(runs, times, costs[pairs])], 1.0)
            stretch = -np.log1p(-for_time) if self._is_exponential else 1.0
            times = times + self._durations[pairs] * stretch
            goes_on = times < accumulator.ends[runs]
            runs, times = runs[goes_on], times[goes_on]
            if not runs.size:
                break
            states = self._moves.draw(pairs[goes_on], for_state[goes_on])
        return accumulator.draws({"taken": taken}, 1.0 if model.rewards is None else -1.0)

    def _choices(self, record: Record) -> RowSampler:
        model = self._model
        probabilities = pair_probabilities(model, record)
        pairs = np.flatnonzero(probabilities)
        shape = model.transitions.shape[::-1]
        return RowSampler(
            sparse.csr_array((probabilities[pairs], (model.states[pairs], pairs)), shape)
        )
