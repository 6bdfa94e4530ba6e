"""What solving, evaluating, simulating and comparing give back."""

from dataclasses import dataclass, field
from typing import Any, Literal

from maintmodels.core.arrays import Floats
from maintmodels.core.policy import Policy
from maintmodels.core.reports import Report

Sense = Literal["min", "max"]
Status = Literal["optimal", "feasible", "limit"]


@dataclass(frozen=True, kw_only=True)
class Result(Report):
    #: "min" for a cost, "max" for a profit or reward.
    sense: Sense
    #: What `policy` is worth from the start state, and its standard error if it was simulated.
    value: float
    stderr: float | None = None
    #: Bounds on the optimum, or None where none is known.
    lower: float | None
    upper: float | None
    bounds_are: Literal["proven", "estimated"]
    #: "optimal": the bounds meet within the tolerance. "feasible": no proof. "limit": cut short.
    status: Status
    method: str
    solver: str | None
    states: int | None
    iterations: int | None
    #: Without start-up and reading.
    seconds: float
    #: What to do now, such as {"replace": ["seal"]}.
    decision: dict[str, Any] | None
    #: What a careful reader should know: rounded ages, reductions, doubts.
    notes: tuple[str, ...] = ()
    #: Further figures of the method or the kind of model, such as a relaxation's value.
    details: dict[str, Any] = field(default_factory=dict)
    #: Both are None for a Pyomo model of the user's own.
    policy: Policy[Any] | None = field(repr=False)
    model: Any = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class Evaluation(Report):
    """What a given policy is worth from the start state."""

    policy: str
    sense: Sense
    value: float
    #: None if the value is exact.
    stderr: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Simulation(Report):
    """A policy's costs, or profits, over many runs."""

    policy: str
    sense: Sense
    runs: int
    mean: float
    #: Of one run, and of the mean.
    std: float
    stderr: float
    #: The mean's 95% confidence interval, with `cutoff_error` in it.
    interval: tuple[float, float]
    #: An estimate of how far the mean is off because the runs of an infinite horizon end.
    cutoff_error: float = 0.0
    #: The mean of the worst 5% of the runs.
    tail: float
    #: The policy's exact value, where `compare` could reach it.
    exact: float | None = None
    notes: tuple[str, ...] = ()
    #: The outcome of each run.
    values: Floats = field(repr=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison(Report):
    """Policies that were simulated on the same random numbers."""

    sense: Sense
    policies: tuple[Simulation, ...]
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        rows = [simulation.to_dict() for simulation in self.policies]
        return super().to_dict() | {"policies": rows}
