"""The method "rollout": improve on any base policy by simulating it."""

from typing import Any

import numpy as np

from maintmodels.core import evaluation as judging
from maintmodels.core.limits import require_memory
from maintmodels.core.options import SolveOptions
from maintmodels.core.result import Result
from maintmodels.core.validation import Counting, Description
from maintmodels.replacement.approximate.greedy import FEW_PARTS
from maintmodels.replacement.approximate.optimality_gap import Search, price
from maintmodels.replacement.approximate.rollout_policy import Rollout
from maintmodels.replacement.approximate.tuning import tuned_greedy
from maintmodels.replacement.model import Replacement
from maintmodels.replacement.simulate import period_weights
from maintmodels.replacement.transfer import as_batch

#: Part-periods: for pricing the policy exactly, and for simulating one run of it.
_EXACT_WORK, _RUN_WORK = 3e8, 1.5e7
_LEAST_SAMPLES, _MOST_SAMPLES = 4, 64
_TOO_SLOW = "There was no time to price the rollout's own decisions, so the policy is its base."


class Options(Description):
    #: Anything that `evaluate` takes as a policy.
    base: Any = "per-part"
    #: The runs from each set that is tried, their periods, and the actions besides the base's own.
    samples: Counting | None = None
    depth: Counting | None = None
    breadth: Counting = 3


def solve(model: Replacement, goal: SolveOptions, options: Options) -> Result:
    search = Search(model, goal)
    base = search.first_policy
    with search.for_share(0.3):
        if isinstance(options.base, str) and options.base == "per-part":
            base = tuned_greedy(search.plant, search.bound.multipliers, goal)
        else:
            base = as_batch(model, judging.policy_of(model, options.base, goal))
    if base.plant.true_ages:
        search = Search(model, goal, base.plant)
    plant = search.plant
    depth = options.depth or int(np.clip(plant.lifespan // 2, 4, 10))
    per_sample = (
        len(period_weights(plant)) * plant.part_count * options.breadth * depth * base.effort
    )
    affordable = _MOST_SAMPLES if plant.part_count <= FEW_PARTS else _RUN_WORK / per_sample
    samples = options.samples or int(np.clip(affordable, _LEAST_SAMPLES, _MOST_SAMPLES))
    needed = 40 * samples * (options.breadth + 1) * plant.part_count + 8 * depth
    require_memory(needed, f"A rollout has {samples:,} samples", "Ask for fewer.")
    policy = Rollout(base, search.guide, samples, depth, options.breadth, goal.seed)
    details = {"base": base.name, "samples": samples, "depth": depth}
    priced = None
    with search.for_share(0.8, is_search=False):
        priced = price(policy, goal, _EXACT_WORK, insist=False)
    if priced is None:
        search.was_cut = True
        return search.result(base, "rollout", notes=[_TOO_SLOW], details={"base": base.name})
    return search.result(policy, "rollout", priced, details=details)
