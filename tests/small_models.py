"""A small model of each kind and horizon, with its optimum from a source other than the package."""

import numpy as np
from pomdp_cases import tiger

import maintmodels as mm

# Run on, or repair for 5; the worn state costs 3. Repairing it is best.
MOVES = [[[0.8, 0.2], [1.0, 0.0]], [[0.0, 1.0], [1.0, 0.0]]]
COSTS = [[0, 5], [3, 5]]


def renewal():
    """Wear grows by a half each stage and costs 4 x wear, until it is renewed for 3."""
    return mm.RenewalProcess(
        grid=mm.Grid([0, 0.5, 1]),
        start=0.0,
        discount_rate=np.log(2),
        actions=lambda wear: ["run", "renew"],
        cost=lambda wear, action: 3 if action == "renew" else 4 * wear,
        outcomes=lambda wear, action: [(1, 1, 0.0 if action == "renew" else min(wear + 0.5, 1))],
    )


def fixed_lives():
    """Both parts go together in periods 2, 4 and 6: cheaper than a stop for the second alone."""
    parts = [mm.Component(f"{n}", life=mm.Fixed(length=n), replace_cost=1) for n in (2, 3)]
    return mm.Replacement(components=parts, setup_cost=10, periods=8)


ARRAYS = {"costs": COSTS, "layout": "by_state"}
#: By name: how to make it, and its optimum.
MODELS = {
    "finite": (lambda: mm.load_model("fleet-3"), 125.299383),
    "infinite": (lambda: mm.load_model("t1-infinite"), 107.756925),
    "fixed-lives": (fixed_lives, 36),
    "mdp": (lambda: mm.MDP(MOVES, **ARRAYS, discount=0.9), 0.9 / (1 - 0.72 - 0.162)),
    "finite-mdp": (lambda: mm.MDP(MOVES, **ARRAYS, periods=2), 0.6),
    "outage": (lambda: mm.load_model("outage-3"), 99.7596786),
    "interval": (lambda: mm.load_model("interval-2"), 9775.6347),
    "inspection": (lambda: mm.load_model("inspection-601"), 21.0623103),
    # Listen twice; then open if both sounds agree, or else listen again.
    "pomdp": (lambda: tiger(periods=3), -1.95 + 0.95**2 * (7.225 - 2.25 - 0.255)),
    "group": (lambda: mm.load_model("age-replacement"), 0.00346204),
    "semi-markov": (lambda: mm.SemiMarkov(MOVES, **ARRAYS, durations=[[1, 2], [1, 2]]), 5 / 7),
    "renewal": (renewal, 2.0),
}
