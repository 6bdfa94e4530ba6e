"""The policies of a semi-Markov model are made, priced and simulated as an MDP's; see `judging`."""

from typing import Any

from maintmodels.mdp.kind import NAMES, as_policy, baselines, exact_value, sense, simulator, tables
from maintmodels.mdp.policy import SemiMarkovPolicy
from maintmodels.mdp.simulate import pair_chances
from maintmodels.semi_markov.model import SemiMarkov

__all__ = [
    "NAMES",
    "as_policy",
    "baselines",
    "exact_value",
    "restore",
    "sense",
    "simulator",
    "tables",
]


def restore(model: SemiMarkov, header: dict[str, Any], arrays: dict[str, Any]) -> SemiMarkovPolicy:
    if {array.shape for array in arrays.values()} != {model.transitions.shape[1:]}:
        raise ValueError("the policy does not fit the model")
    policy = SemiMarkovPolicy(model, **arrays)
    pair_chances(model, policy._records[0])
    return policy
