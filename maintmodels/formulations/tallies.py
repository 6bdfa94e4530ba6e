"""What a planner counts, as the data that the program over frequencies sums."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from maintmodels.core.arrays import Floats


class PeriodTallies(NamedTuple):
    """Expected amounts by choice, for one period. Failures and replacements go by part."""

    failures: Mapping[str, Floats]
    replacements: Mapping[str, Floats]
    occasions: Floats
    #: Set-up, access and parts; not the costs of failure, waiting or operation.
    spending: Floats


class Tallies(NamedTuple):
    #: All parts of the model, in its order.
    parts: Sequence[str]
    periods: Sequence[PeriodTallies]
    #: To add once in period 0, beyond what the start state's choices show.
    start_replacements: Mapping[str, float]
    start_spending: float
