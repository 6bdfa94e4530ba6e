"""What all policies of a replacement model share."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import TooLargeError
from maintmodels.core.policy import Policy, ranked
from maintmodels.replacement import joint_actions
from maintmodels.replacement.joint_actions import Actions, Decision, decision_of
from maintmodels.replacement.model import Replacement


class PlantPolicy(Policy[Decision]):
    """A decision is a tuple, in the model's order, of the names of the parts to replace.

    A part that is given another action stands in it as a pair, such as ("pump", "service").

    A state maps each name to an age in life units, `FAILED`, the number of a condition or the name
    of a chain's state. Parts with a constant hazard may be left out while they work.
    """

    #: Its exact value from the start of its own model, if that is known.
    known_value: float | None = None

    def __init__(self, model: Replacement, seed: int = 0) -> None:
        super().__init__(seed)
        self.model = model

    def as_decision(self, action: Decision) -> dict[str, Any]:
        return joint_actions.as_json(self.model, action)

    def likeliest_first(self, choices: Iterable[tuple[Actions, float]]) -> dict[Decision, float]:
        """From joint actions with their probabilities."""
        found: dict[Decision, float] = {}
        for row, probability in choices:
            decision = decision_of(self.model, row)
            found[decision] = found.get(decision, 0.0) + float(probability)
        return dict(sorted(found.items(), key=lambda item: -item[1]))

    def actions_to_compare(self, given: Iterable[Any] | None, most: int) -> Actions:
        """Those that a user has named, or else all."""
        if given is not None:
            return joint_actions.as_rows(self.model, given)
        counts = [len(chain.actions) for chain in self.model.chains]
        if math.prod(counts) > most:
            raise TooLargeError(
                f"{len(counts)} parts have too many sets to list. Name some with `sets`."
            )
        return joint_actions.all_actions(counts)

    def ranked(self, actions: Actions, costs: Floats) -> dict[Decision, float]:
        allowed = np.flatnonzero(costs < np.inf)
        decisions = [decision_of(self.model, row) for row in actions[allowed]]
        return ranked(decisions, costs[allowed], relative=self.model.is_average)
