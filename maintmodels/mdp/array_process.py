"""What `process(model)` gives for an MDP."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from maintmodels.core.arrays import Ints, RowSampler
from maintmodels.core.names import number_of
from maintmodels.core.policy import Policy
from maintmodels.core.validation import FieldError, checked_index
from maintmodels.mdp.dynamics import pair_probabilities, pairs_of, process_of, sense_of, stage_of
from maintmodels.mdp.model import MDP
from maintmodels.mdp.policy import MDPPolicy, records_of
from maintmodels.mdp.process import Record, Rule


class ArraySource:
    def __init__(self, mdp: MDP) -> None:
        self.model, self.sense, self.process = mdp, sense_of(mdp), process_of(mdp)
        self.discount, self.length = self.process.discount, self.process.length
        self.stage = stage_of(mdp)
        self.action_count = len(mdp.action_names or range(mdp.actions.max() + 1))

    def revenue(self, t: int) -> float:
        return 0.0

    def follow(self, actions: Ints | Policy[Any], t: int) -> Rule:
        if isinstance(actions, Policy):
            records = records_of(self.model, actions)
            return self.stage.mix(pair_probabilities(self.model, records[t % len(records)]))
        return self.stage.follow_codes(actions)

    def policy(self, records: Sequence[Record]) -> MDPPolicy:
        return MDPPolicy(self.model, records)

    def states(self, t: int) -> Any:
        import pandas as pd

        return pd.DataFrame({"state": list(self.model.state_names or range(self.stage.size))})

    def action(self, code: int) -> int | str:
        names = self.model.action_names
        code = checked_index("code", code, self.action_count)
        return code if names is None else names[code]

    def step(
        self, state: int | str, action: int | str, period: int, rng: np.random.Generator
    ) -> tuple[int, float]:
        mdp = self.model
        state = number_of("state", state, mdp.state_names, self.stage.size)
        action = number_of("action", action, mdp.action_names, self.action_count)
        pairs = pairs_of(mdp, state)
        allowed = mdp.actions[pairs].tolist()
        if action not in allowed:
            raise FieldError(
                "action", f"{action} is not allowed in state {state}. Allowed: {allowed[:20]}."
            )
        pair = pairs.start + allowed.index(action)
        (following,) = self._sampler.draw(np.array([pair]), rng.random(1))
        amounts: Any = mdp.costs if mdp.rewards is None else mdp.rewards
        return int(following), float(amounts[pair])

    @cached_property
    def _sampler(self) -> RowSampler:
        return RowSampler(self.model.transitions)
