"""Simulate a policy over beliefs."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from maintmodels.core.arrays import Floats, Ints, RowSampler
from maintmodels.core.cutoff import Cutoff
from maintmodels.core.monte_carlo import Batch, Draws
from maintmodels.pomdp.model import POMDP
from maintmodels.pomdp.policy import BeliefPolicy


@dataclass(frozen=True)
class BeliefSimulator:
    """Runs with the same history share one belief."""

    model: POMDP
    policy: BeliefPolicy
    cutoff: Cutoff

    def __call__(self, batch: Batch) -> Draws:
        model, rng, gains = self.model, batch.rng(), self.model._gains
        _, actions, observations = model._sizes
        moves, sights = [
            [RowSampler(m) for m in own] for own in (model.transitions, model.observations)
        ]
        history = np.zeros(batch.count, dtype=np.int64)
        states = RowSampler(sparse.csr_array(model.start[None])).draw(
            history, rng.random(batch.count)
        )
        beliefs, totals, taken = model.start[None], np.zeros(batch.count), np.zeros(actions)
        earned = np.zeros(len(self.cutoff.weights))
        for period, weight in enumerate(self.cutoff.weights):
            luck = rng.random((3, batch.count))
            odds = self.policy._chances(beliefs, period).cumsum(axis=1)[history]
            chosen = (odds <= luck[0, :, None] * odds[:, -1:]).sum(axis=1)
            totals += weight * gains[states, chosen]
            earned[period] = gains[states, chosen].sum()
            taken += np.bincount(chosen, minlength=actions)
            children, count = [], 0
            for action in np.unique(chosen).tolist():
                runs = np.flatnonzero(chosen == action)
                states[runs] = moves[action].draw(states[runs], luck[1, runs])
                seen = sights[action].draw(states[runs], luck[2, runs])
                pairs, which = np.unique(history[runs] * observations + seen, return_inverse=True)
                arrived = beliefs[pairs // observations] @ model.transitions[action]
                children.append(updated_beliefs(model, arrived, action, pairs % observations))
                history[runs], count = count + which, count + len(pairs)
            beliefs = np.concatenate(children)
        changes = self.cutoff.changes(earned)
        return Draws(model._sign * totals, {"actions": taken}, self.cutoff.notes, changes)


def updated_beliefs(model: POMDP, arrived: Floats, action: int, observations: Ints) -> Floats:
    """Bayes' rule, row by row."""
    likelihoods = model.observations[action].T.tocsr()[observations].toarray()
    joint = arrived * likelihoods
    lost = ~joint.any(axis=1)  # the true state's chance fell below the smallest number
    joint[lost] = likelihoods[lost]
    return np.asarray(joint / joint.sum(axis=1, keepdims=True))
