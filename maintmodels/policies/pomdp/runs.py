"""What a policy over beliefs earns: exactly, over the beliefs that it reaches, or by simulation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from maintmodels.arrays import Floats, Ints, RowSampler
from maintmodels.models.pomdp import POMDP
from maintmodels.policies.cutoff import Cutoff, periods_until
from maintmodels.policies.pomdp.base import BeliefPolicy
from maintmodels.policies.runs import Batch, Draws
from maintmodels.watch import Watch

#: Exact pricing gives up past this many entries of beliefs in one period, or so many periods.
_MOST_ENTRIES = 5_000_000
_MOST_PERIODS = 10_000
#: A discounted chance below this is left out; beliefs that agree to these digits are merged.
_NEGLIGIBLE, _DIGITS = 1e-14, 13


def exact_worth(
    model: POMDP, policy: BeliefPolicy, most_beliefs: int = 100_000, watch: Watch | None = None
) -> float | None:
    """As a reward, or None if the policy reaches too many beliefs, or time runs out."""
    periods = model.periods or periods_until(model.discount, _NEGLIGIBLE)
    if periods > _MOST_PERIODS:
        return None
    weights: Any = np.ones(1)
    beliefs, worth, visited = model.start[None], 0.0, 0
    for period in range(int(periods)):
        if watch is not None and watch.expired:
            return None
        taken = weights[:, None] * policy._chances(beliefs, period)
        worth += float((taken * (beliefs @ model._gains)).sum())
        if period == periods - 1:
            break
        children, child_weights = [], []
        for action in np.flatnonzero(taken.any(axis=0)).tolist():
            rows = np.flatnonzero(taken[:, action])
            arrived = beliefs[rows] @ model.transitions[action]
            seen = (sparse.csr_array(arrived) @ model.observations[action]).tocoo()
            visited += seen.nnz
            if visited > most_beliefs or seen.nnz * beliefs.shape[1] > _MOST_ENTRIES:
                return None
            weight = model.discount * taken[rows[seen.row], action] * seen.data
            counts = weight > _NEGLIGIBLE * model.discount**period
            children.append(_updated(model, arrived[seen.row[counts]], action, seen.col[counts]))
            child_weights.append(weight[counts])
        if not len(beliefs := np.concatenate(children)):
            break
        keys = np.ascontiguousarray(beliefs.round(_DIGITS)).view(f"V{8 * beliefs.shape[1]}")
        _, first, which = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        beliefs, weights = beliefs[first], np.bincount(which, np.concatenate(child_weights))
    return worth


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
                children.append(_updated(model, arrived, action, pairs % observations))
                history[runs], count = count + which, count + len(pairs)
            beliefs = np.concatenate(children)
        changes = self.cutoff.changes(earned)
        return Draws(model._sign * totals, {"actions": taken}, self.cutoff.notes, changes)


def _updated(model: POMDP, arrived: Floats, action: int, observations: Ints) -> Floats:
    """Bayes' rule, row by row."""
    likelihoods = model.observations[action].T.tocsr()[observations].toarray()
    joint = arrived * likelihoods
    lost = ~joint.any(axis=1)  # the true state's chance fell below the smallest number
    joint[lost] = likelihoods[lost]
    return np.asarray(joint / joint.sum(axis=1, keepdims=True))
