"""What a planner counts: the failures, replacements and spending that go with each choice."""

from collections.abc import Sequence

import numpy as np

from maintmodels.formulations.tallies import PeriodTallies, Tallies
from maintmodels.mdp.sparse_stage import SparseStage
from maintmodels.replacement.exact.axes import PoolTrack
from maintmodels.replacement.exact.listing import failure_chances
from maintmodels.replacement.exact.subsystem import Subsystem


def tallies(group: Subsystem, stages: Sequence[SparseStage]) -> Tallies:
    periods = [_period_tallies(group, t, stage) for t, stage in enumerate(stages)]
    return Tallies([part.name for part in group.model.parts], periods, *_start_tallies(group))


def _period_tallies(group: Subsystem, t: int, stage: SparseStage) -> PeriodTallies:
    layer = group.layer(t)
    assert stage.post_cells is not None
    shape = [len(axis.running) for axis in layer.axes]
    slots = np.column_stack(np.unravel_index(stage.post_cells, shape))
    chances = failure_chances(layer, slots)[stage.post]
    failures, replacements = {}, {}
    spending = layer.set_costs[stage.code]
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
    return PeriodTallies(failures, replacements, (stage.code > 0).astype(float), spending)


def _start_tallies(group: Subsystem) -> tuple[dict[str, float], float]:
    """The replacements and spending to add once, as it is known which pooled parts start failed."""
    for members, track in zip(group.members, group.tracks, strict=True):
        if isinstance(track, PoolTrack):
            names, excess = [group.model.parts[i].name for i in members], track.start_excess()
            return dict(zip(names, excess.tolist(), strict=True)), excess @ track.prices(0)[0]
    return {}, 0.0
