"""What a planner counts: the failures, replacements and spending that go with each choice."""

from typing import NamedTuple

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.mdp.sparse_stage import SparseStage
from maintmodels.replacement.exact.axes import PoolTrack
from maintmodels.replacement.exact.listing import failure_chances
from maintmodels.replacement.exact.subsystem import Subsystem


class Tallies(NamedTuple):
    """Expected amounts by choice, for one period."""

    failures: dict[str, Floats]
    replacements: dict[str, Floats]
    occasions: Floats
    #: Set-up, access and parts; not the costs of failure, waiting or operation.
    spending: Floats


def tallies(group: Subsystem, t: int, stage: SparseStage) -> Tallies:
    assert stage.layer is not None
    assert stage.post_cells is not None
    shape = [len(axis.running) for axis in stage.layer.axes]
    slots = np.column_stack(np.unravel_index(stage.post_cells, shape))
    chances = failure_chances(stage.layer, slots)[stage.post]
    failures, replacements = {}, {}
    spending = stage.layer.set_costs[stage.code]
    for axis, (members, track) in enumerate(zip(group.members, group.tracks, strict=True)):
        names = [group.model.parts[i].name for i in members]
        replaced = (stage.code >> axis & 1).astype(float)
        if isinstance(track, PoolTrack):
            own_chances, shares = -np.expm1(track.log_reliabilities(t)), track.shares(t)
            for name, chance, share in zip(names, own_chances, shares, strict=True):
                failures[name] = np.full_like(replaced, chance)
                replacements[name] = share * replaced
            spending += replaced * (shares @ track.prices(t)[0])
        else:
            failures[names[0]], replacements[names[0]] = chances[:, axis], replaced
    return Tallies(failures, replacements, (stage.code > 0).astype(float), spending)


def start_tallies(group: Subsystem) -> tuple[dict[str, float], float]:
    """The replacements and spending to add once, as it is known which pooled parts start failed."""
    for members, track in zip(group.members, group.tracks, strict=True):
        if isinstance(track, PoolTrack):
            names, excess = [group.model.parts[i].name for i in members], track.start_excess()
            return dict(zip(names, excess.tolist(), strict=True)), excess @ track.prices(0)[0]
    return {}, 0.0
