"""The policies of a semi-Markov model are made, priced and simulated as an MDP's."""

from typing import Any

from maintmodels.core.protocols import ModuleMethod
from maintmodels.mdp.kind import MDPKind
from maintmodels.mdp.policy import SemiMarkovPolicy
from maintmodels.mdp.simulate import pair_chances
from maintmodels.semi_markov.model import SemiMarkov


class SemiMarkovKind(MDPKind[SemiMarkov]):
    methods = (
        ModuleMethod("auto", "semi_markov.value_iteration"),
        ModuleMethod("value-iteration", "semi_markov.value_iteration"),
        ModuleMethod("lp", "semi_markov.lp", uses_solver=True),
    )

    def restore(
        self, model: SemiMarkov, header: dict[str, Any], arrays: dict[str, Any]
    ) -> SemiMarkovPolicy:
        if {array.shape for array in arrays.values()} != {model.transitions.shape[1:]}:
            raise ValueError("the policy does not fit the model")
        policy = SemiMarkovPolicy(model, **arrays)
        pair_chances(model, policy._records[0])
        return policy

    def restore_model(self, header: dict[str, Any], arrays: dict[str, Any]) -> SemiMarkov:
        return SemiMarkov.from_saved(header, arrays)


KIND = SemiMarkovKind()
