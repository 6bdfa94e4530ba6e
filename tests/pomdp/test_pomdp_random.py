"""Random POMDPs with rare events, extreme scales and ties, against the tree of beliefs in decimals.

The bounds must hold with no allowance for rounding. To search further, call `check_seed`.
"""

from decimal import Decimal
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from decimal_solver import least_cost, many_digits
from pomdp_cases import saved_and_loaded

import maintmodels as mm

decimals = np.vectorize(lambda number: Decimal(float(number)), otypes=[object])


class Case(NamedTuple):
    """A model, and the decimals that its probabilities were rounded from."""

    model: mm.POMDP
    transitions: np.ndarray
    observations: np.ndarray

    def cost(self, belief=None, period=0, policy=None):
        """Of the best policy, or of following `decide` with the beliefs that `update` gives."""
        model = self.model
        costs = decimals(-model.rewards if model.costs is None else model.costs)
        first = model.belief(belief)
        beliefs = {(): (normalised(decimals(first)), first)}

        def outcomes(history, action):
            exact, rounded = beliefs[history]
            for seen, likelihood in enumerate(self.observations[action].T):
                joint = exact @ self.transitions[action] * likelihood
                # In the models with no last period, the latest step alone fixes the belief.
                after = (*history, (action, seen)) if model.periods else ((action, seen),)
                if joint.sum() and after not in beliefs:
                    updated = policy and model.update(rounded, action, seen)
                    beliefs[after] = normalised(joint), updated
                yield joint.sum(), after

        def choices(history):
            exact, rounded = beliefs[history]
            now = period + len(history)
            actions = [policy.decide(rounded, now)] if policy else range(costs.shape[1])
            is_last = now + 1 == model.periods
            return {
                action: (exact @ costs[:, action], [] if is_last else [*outcomes(history, action)])
                for action in actions
            }

        return least_cost((), choices, Decimal(model.discount))

    def value(self, *arguments, **keys):
        return self.cost(*arguments, **keys) * (-1 if self.model.costs is None else 1)


def normalised(weights):
    return weights / weights.sum(axis=-1, keepdims=True)


def random_rows(rng, style, *shape):
    if style == "ties":
        weights = rng.integers(0, 3, shape) * 1.0
    else:
        weights = rng.random(shape) ** 2 * (rng.random(shape) < 0.8)
    if style == "rare":
        weights *= np.where(rng.random(shape) < 0.4, 10.0 ** -rng.integers(6, 19, shape), 1.0)
    weights[..., 0] += weights.sum(axis=-1) == 0
    return weights


def random_money(rng, states, actions):
    money = rng.integers(-5, 6, (states, actions)) * rng.choice([1.0, 0.1])
    if rng.random() < 0.5:  # no action is the best in all states
        money[np.arange(states), np.arange(states) % actions] += 3
    if rng.random() < 0.4:
        money = money - money.max()
    large = 10.0 ** rng.integers(6, 19)
    match rng.integers(8):
        case 0:
            money[rng.integers(states), rng.integers(actions)] = -large
        case 1:
            money[-1] = large * rng.choice([-1, 1]) * (1 + rng.integers(0, 2, actions))
        case 2:
            money += rng.choice([-1, 1]) * min(large, 1e12)
        case 3:
            money[:-1], money[-1] = 0.0, -large * (1 + rng.integers(0, 3, actions))
        case 4:
            money[0], money[-1] = money[0] + large, money[-1] - large
    return money * rng.choice([1.0, 1.0, 1e-30, 1e30])


def random_case(rng):
    states, actions, signals = rng.integers(2, 5), rng.integers(2, 4), rng.integers(1, 4)
    style = rng.choice(["plain", "ties", "rare", "rare"])
    groups = rng.choice([1, 1, 2])
    group_of = np.arange(states) % groups
    is_finite = rng.random() < 0.7
    discount = rng.choice(
        [0, 0.9, 0.9, 1] if is_finite else [0, 0.5, 0.9, 0.999, 1 - 1e-6, 1 - 1e-10]
    )
    # The last state may be one that is hardly ever reached.
    reach = np.append(np.ones(states - 1), 10.0 ** -(rng.integers(6, 19) * (rng.random() < 0.4)))

    def rows(*shape, weights=1.0):
        return normalised(decimals(random_rows(rng, style, *shape) * weights))

    if is_finite:
        transitions = rows(actions, states, states, weights=reach)
    else:  # where it arrives within a group doesn't depend on where it came from
        groups, group_of = 2, np.arange(states) % 2
        within = decimals((random_rows(rng, style, actions, 1, states) + 1e-18) * reach)
        for group in range(groups):
            within[..., group_of == group] = normalised(within[..., group_of == group])
        # A chain that never forgets its start takes some 1 / (1 - discount) backups.
        between = 9 * rows(actions, states, groups) + rows(groups) * (discount > 0.9)
        transitions = normalised(between)[..., group_of] * within
    sights = decimals(np.zeros((actions, states, groups, signals)))
    sights[:, np.arange(states), group_of] = rows(actions, states, signals)
    sights = sights.reshape(actions, states, -1)
    money = random_money(rng, states, actions)
    if rng.random() < 0.2:  # two actions that are the same
        transitions[-1], sights[-1], money[:, -1] = transitions[0], sights[0], money[:, 0]
    longest = 4 if actions * signals * groups <= 6 else 3
    model = mm.POMDP(
        transitions.astype(float) * rng.choice([1.0, 1.0003]),
        sights.astype(float),
        discount=discount,
        periods=int(rng.integers(2, longest + 1)) if is_finite else None,
        start=rows(states, weights=reach).astype(float),
        **({"rewards": money} if rng.random() < 0.5 else {"costs": -money}),
    )
    return Case(model, transitions, sights)


def random_calls(rng, model):
    """Each method with some options, and one run that is stopped at once."""
    solver = (
        rng.choice(["highs", "glpk" if model.periods else "highs"]) if rng.random() < 0.1 else None
    )
    calls = [
        ("auto", {}),
        ("incremental-pruning", {"tolerance": rng.choice([1e-12, 0.1]), "solver": solver}),
        ("auto", {"time_limit": 1e-9}),
    ]
    if model.periods:
        budget = {"vectors": int(rng.integers(1, 4)), "iterations": int(rng.integers(1, 4))}
        calls += [("alpha-min", budget | {"solver": solver}), ("epsilon-min", {})]
    return [(method, keys | {"split": bool(rng.random() < 0.5)}) for method, keys in calls]


def check_result(case, result, optimum, tolerance=1e-7):
    model, policy = case.model, result.policy
    assert result.bounds_are == "proven"
    assert result.lower <= optimum <= result.upper
    assert result.lower <= result.value <= result.upper
    followed = case.value(policy=policy)
    assert result.lower <= followed <= result.upper
    if not any("at least as well" in note for note in result.notes):
        # Near 0, and where gains and losses cancel, only an absolute error can be promised.
        money = model.rewards if model.costs is None else model.costs
        is_absolute = money.min() < 0 < money.max() or result.lower <= 0 <= result.upper
        horizon = model.periods or 1 / (1 - model.discount)
        slack = 1e-11 * horizon * np.abs(money).max() if is_absolute else 0.0
        assert result.value == pytest.approx(float(followed), rel=2e-7, abs=slack)
    if result.status == "optimal" and not result.lower <= 0 <= result.upper:
        assert abs(followed - optimum) <= Decimal(tolerance) * abs(optimum)


def check_seed(seed):
    rng = np.random.default_rng(seed)
    with many_digits():
        case = random_case(rng)
        model, value = case.model, cache(case.value)
        other, period = int(rng.integers(len(model.start))), int(rng.integers(2))
        for method, options in random_calls(rng, model):
            result = mm.solve(model, method, **options)
            result = saved_and_loaded(result) if seed % 2 else result
            check_result(case, result, value(), options.get("tolerance", 1e-7))
            lower, upper = result.policy.bounds(other, period)
            assert lower <= value(other, period) <= upper


@pytest.mark.parametrize("seed", range(12))
def test_bounds_hold_and_the_value_is_that_of_decide(seed):
    check_seed(seed)
