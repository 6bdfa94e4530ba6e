"""Exact ways to make a plant smaller before it is solved."""

from collections import defaultdict

from maintmodels.replacement.model import Replacement
from maintmodels.system.amounts import entries
from maintmodels.system.components import Component


def uncoupled_groups(model: Replacement) -> list[list[int]]:
    """The parts, by position, in groups that can be solved apart."""
    everything_is_coupled = (
        any(entries(model.setup_cost))
        or model.maintain == "on_failure"
        or model.failures != "independent"
        or model.min_reliability
        or model.has_crew_limit
    )
    if everything_is_coupled:
        return [list(range(len(model.parts)))]
    groups = defaultdict(list)
    for position, part in enumerate(model.parts):
        groups[model.access_graph.cluster(part.name)[0]].append(position)
    return list(groups.values())


def can_pool(model: Replacement, part: Component) -> bool:
    """Whether a part's age never matters, and its failure only brings a cost and an occasion."""
    return (
        part.life is not None
        and part.life.steady_from() == 0
        and part.max_age is None
        and part.down_cost is None
        and model.failures == "independent"
        and len(model.access_graph.cluster(part.name)) == 1
    )
