"""Small random POMDPs, and their values by recursion over the whole tree of beliefs."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import maintmodels as mm


def random_pomdp(seed, states=3, actions=2, observations=2, periods=3, groups=1, **more):
    """With `groups`, the observation also tells which group the state is in."""
    rng = np.random.default_rng(seed)

    def rows(*shape):
        weights = rng.random(shape) ** 3 * (rng.random(shape) < 0.8)
        weights[..., 0] += weights.sum(axis=-1) == 0
        return weights / weights.sum(axis=-1, keepdims=True)

    sights = np.zeros((actions, states, groups, observations))
    sights[:, np.arange(states), np.arange(states) % groups] = rows(actions, states, observations)
    money = {"costs" if seed % 2 else "rewards": rng.integers(-5, 6, (states, actions)) * 1.0}
    keys = {"discount": 0.9, "periods": periods, "start": rows(states)} | money | more
    return mm.POMDP(rows(actions, states, states), sights.reshape(actions, states, -1), **keys)


def tiger(**more):
    """Kaelbling, Littman and Cassandra's problem, from its published figures."""
    anew, hear = np.full((2, 2), 0.5), [[0.85, 0.15], [0.15, 0.85]]
    keys = {
        "rewards": [[-1, -100, 10], [-1, 10, -100]],
        "discount": 0.95,
        "state_names": ["left", "right"],
        "action_names": ["listen", "open-left", "open-right"],
        "observation_names": ["left", "right"],
    }
    return mm.POMDP([np.eye(2), anew, anew], [hear, anew, anew], **keys | more)


def tree_value(model, belief, periods):
    """In the model's own sense. Beliefs are not normalised, so no chance is divided by."""
    moves, sights = ([m.toarray() for m in own] for own in (model.transitions, model.observations))
    money, best = (model.rewards, max) if model.costs is None else (model.costs, min)

    def value(weights, left):
        if not left or not weights.any():
            return 0.0
        return best(
            weights @ money[:, a]
            + model.discount * sum(value(weights @ moves[a] * o, left - 1) for o in sights[a].T)
            for a in range(len(moves))
        )

    return value(np.asarray(belief), periods)


def saved_and_loaded(result):
    with TemporaryDirectory() as folder:
        mm.save_result(result, Path(folder, "result.zip"))
        return mm.load_result(Path(folder, "result.zip"))


def sampled_beliefs(model, count=6):
    states = len(model.start)
    drawn = np.random.default_rng(0).dirichlet(np.full(states, 0.5), count)
    return [model.start, np.eye(states)[0], *drawn]
