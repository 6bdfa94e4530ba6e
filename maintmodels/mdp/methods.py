"""The exact methods, which apply to an MDP and to a replacement model alike."""

from maintmodels.mdp.driver import ExactMethod

FASTEST_EXACT = ExactMethod("auto", "mdp.automatic", vectors=17)
EXACT_METHODS = (
    ExactMethod("backward", "mdp.backward", infinite=False),
    ExactMethod("value-iteration", "mdp.value_iteration", finite=False, vectors=17),
    ExactMethod("policy-iteration", "mdp.policy_iteration", finite=False, vectors=24),
    ExactMethod(
        "modified-policy-iteration", "mdp.modified_policy_iteration", finite=False, vectors=17
    ),
    ExactMethod("lp", "mdp.lp", uses_solver=True, vectors=24),
    ExactMethod("dual-lp", "mdp.dual_lp", uses_solver=True, vectors=24),
)
