"""The policies of a semi-Markov model are made, evaluated and simulated as an MDP's."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from maintmodels.core.accumulator import run_length
from maintmodels.core.arrays import Floats
from maintmodels.core.options import SolveOptions
from maintmodels.core.policy import Policy
from maintmodels.core.protocols import Kind, ModuleMethod
from maintmodels.core.result import Sense
from maintmodels.mdp.dynamics import pair_probabilities
from maintmodels.mdp.kind import KIND as MDP_KIND
from maintmodels.mdp.policy import TablePolicy, records_of
from maintmodels.mdp.simulate import WINDOW_STAGES, TableSimulator
from maintmodels.semi_markov.model import SemiMarkov
from maintmodels.semi_markov.policy import SemiMarkovPolicy


class SemiMarkovKind(Kind[SemiMarkov]):
    methods = (
        ModuleMethod("auto", "semi_markov.value_iteration"),
        ModuleMethod("value-iteration", "semi_markov.value_iteration"),
        ModuleMethod("lp", "semi_markov.lp", uses_solver=True),
    )
    formulation = "lp"
    plot_modules = MDP_KIND.plot_modules

    def sense(self, model: SemiMarkov) -> Sense:
        return MDP_KIND.sense(model.jumps)

    def input_notes(self, model: SemiMarkov) -> Sequence[str]:
        return model.input_notes

    def as_policy(
        self, model: SemiMarkov, given: Any, goal: SolveOptions, /, **options: Any
    ) -> TablePolicy:
        return MDP_KIND.as_policy(model.jumps, given, goal, **options)

    def exact_value(
        self, model: SemiMarkov, policy: Policy[Any], goal: SolveOptions
    ) -> float | None:
        # A period of the uniform form finds a stage in proportion to its weight.
        return MDP_KIND.exact_value(model.uniform_form, policy, goal, model.stage_weights)

    def simulator(
        self, model: SemiMarkov, policy: Policy[Any], horizon: float | None
    ) -> TableSimulator:
        records = records_of(model.jumps, policy)
        usual = float(
            np.average(model.durations, weights=pair_probabilities(model.jumps, records[0]))
        )
        span = run_length(model.discount_rate or 0.0, horizon, WINDOW_STAGES * usual)
        is_exponential = model.holding == "exponential"
        return TableSimulator(model.jumps, records, span, model.durations, is_exponential)

    def tables(self, model: SemiMarkov, counts: dict[str, Floats]) -> dict[str, Any]:
        return MDP_KIND.tables(model.jumps, counts)

    def restore(
        self, model: SemiMarkov, header: dict[str, Any], arrays: dict[str, Any]
    ) -> SemiMarkovPolicy:
        if {array.shape for array in arrays.values()} != {model.transitions.shape[1:]}:
            raise ValueError("the policy does not fit the model")
        policy = SemiMarkovPolicy(model, **arrays)
        pair_probabilities(model.jumps, policy.records[0])
        return policy

    def restore_model(self, header: dict[str, Any], arrays: dict[str, Any]) -> SemiMarkov:
        return SemiMarkov.from_saved(header, arrays)


KIND = SemiMarkovKind()
