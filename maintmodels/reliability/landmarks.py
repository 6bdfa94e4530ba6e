"""Where a hazard changes abruptly: at a jump, a pole, a narrow peak or an atom of the life.

The search looks at increments of the cumulative hazard, so it finds a peak by its probability,
however narrow it is.
"""

from typing import Any, NamedTuple

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.validation import ROUNDING
from maintmodels.reliability.lives import Life

#: Neighbouring intervals are halved while their mean hazards differ by more than this factor.
_CONTRAST = 1.5
#: As shares of the age: no interval is halved below the first, and the second marks a corner.
_FINEST, _CORNER = 1e-12, 1e-8
#: Corners that are closer than this share of the age are taken for one.
_SAME_CORNER = 1e-6
#: As shares of the age: a peak is narrow if its intervals are, and a gap parts it from the next.
_NARROW, _GAP = 1e-3, 2e-2
_MOST_AGES = 30_000


class Landmarks(NamedTuple):
    #: Ages that resolve every abrupt change. There are none for a smooth hazard.
    ages: Floats
    #: Those of them at which the hazard jumps, or a narrow peak begins or ends.
    #: A stop at one is in time for what begins there.
    corners: Floats


def landmarks(life: Life, probes: Floats) -> Landmarks:
    """Within the range of the rising ages `probes`."""
    if life.is_smooth():
        return Landmarks(np.empty(0), np.empty(0))
    before_atoms = np.array(life.survival_jumps()) * (1 - 2 * ROUNDING)
    corners = np.union1d(life.density_breaks(), before_atoms)
    ages = np.union1d(probes, corners)
    hazards = -life.log_survival(ages)
    while True:
        is_abrupt, shares = _is_abrupt(ages, hazards), np.diff(ages) / ages[1:]
        split = np.flatnonzero(is_abrupt & (shares > _FINEST) & (ages[:-1] > 0))
        if not split.size or len(ages) > _MOST_AGES:
            break
        middles = (ages[split] + ages[split + 1]) / 2
        ages = np.insert(ages, split + 1, middles)
        hazards = np.insert(hazards, split + 1, -life.log_survival(middles))
    for age in ages[:-1][is_abrupt & (shares < _CORNER)]:
        if not (np.abs(corners - age) < _SAME_CORNER * age).any():
            corners = np.append(corners, age)
    corners = np.append(corners, _ends_of_peaks(ages, probes, corners))
    return Landmarks(np.union1d(np.setdiff1d(ages, probes), corners), np.sort(corners))


def rounding_of(hazards: Floats) -> Floats:
    """The error of a cumulative hazard, whose survival may have been taken as 1 less the rest."""
    return 1e-15 * np.exp(np.minimum(hazards, 100.0))


def _ends_of_peaks(ages: Floats, probes: Floats, corners: Floats) -> list[float]:
    """A peak shows as a cluster of intervals that were halved many times, with no corner in it."""
    widths = np.diff(ages)
    is_new = ~np.isin(ages[:-1], np.append(probes, corners))
    narrow = np.flatnonzero(is_new & (widths < _NARROW * ages[1:]))
    gaps = np.flatnonzero(np.diff(ages[narrow]) > _GAP * ages[narrow[1:]])
    ends = []
    for cluster in np.split(narrow, gaps + 1) if narrow.size else ():
        finest = cluster[widths[cluster] <= 4 * widths[cluster].min()]
        first, last = ages[finest[0]], ages[finest[-1] + 1]
        if not ((corners > first * (1 - _GAP)) & (corners < last * (1 + _GAP))).any():
            ends += [first, last]
    return ends


def _is_abrupt(ages: Floats, hazards: Floats) -> Any:
    """For each interval, whether its mean hazard is far from a neighbour's."""
    widths, noise = np.diff(ages), 10 * rounding_of(hazards[:-1])
    increments = np.diff(np.minimum(hazards, 1e6))
    least, most = (increments - noise) / widths, (increments + noise) / widths
    differs = (least[1:] > _CONTRAST * most[:-1]) | (least[:-1] > _CONTRAST * most[1:])
    differs &= ages[:-2] > 0  # a power of the age is steep at 0, where the probes are dense anyway
    return np.append(differs, False) | np.append(False, differs)
