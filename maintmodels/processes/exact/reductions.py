"""Exact ways to make a plant smaller before it is solved."""

from collections import defaultdict

from maintmodels.models.components import Component
from maintmodels.models.replacement import Replacement
from maintmodels.models.series import entries


def uncoupled_groups(model: Replacement) -> list[list[int]]:
    """The parts, by position, in groups that can be solved apart."""
    everything_is_coupled = (
        any(entries(model.setup_cost))
        or model.maintain == "on_failure"
        or model.failures != "independent"
        or model.min_reliability
        or model._is_short_handed
    )
    if everything_is_coupled:
        return [list(range(len(model.parts)))]
    groups = defaultdict(list)
    for position, part in enumerate(model.parts):
        groups[model._graph.cluster(part.name)[0]].append(position)
    return list(groups.values())


def can_pool(model: Replacement, part: Component) -> bool:
    """Whether a part's age never matters, and its failure only brings a cost and an occasion."""
    return (
        part.life is not None
        and part.life._steady_from() == 0
        and part.max_age is None
        and part.down_cost is None
        and model.failures == "independent"
        and len(model._graph.cluster(part.name)) == 1
    )
