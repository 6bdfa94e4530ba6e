"""The solved policy of a semi-Markov model."""

from typing import Any

from maintmodels.core.arrays import Floats
from maintmodels.mdp.dynamics import costs_of
from maintmodels.mdp.policy import SolvedTable
from maintmodels.mdp.process import Record
from maintmodels.semi_markov.model import SemiMarkov


class SemiMarkovPolicy(SolvedTable):
    """From the values of the states, as costs; for a long-run average, relative ones."""

    def __init__(self, model: SemiMarkov, codes: Any, values: Floats, gains: Floats) -> None:
        super().__init__(model.uniform_form, [Record(codes)])
        self._model, self._values, self._gains = model, values, gains

    def _totals(self, pairs: slice, period: int) -> Floats:
        model = self._model
        self._stage(period)
        later, weights = model.transitions[pairs] @ self._values, model.stage_weights[pairs]
        if self.is_average:
            return costs_of(model.jumps)[pairs] + later - self._gains[model.states[pairs]] * weights
        return costs_of(model.jumps)[pairs] + (1 - weights) * later

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {}, {"codes": self.actions(), "values": self._values, "gains": self._gains}
