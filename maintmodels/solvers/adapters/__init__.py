"""One module for each way to reach a solver, and the contract that they keep.

A profile names its module under `adapter`. An adapter prints nothing, leaves the model unchanged
and holds nothing after it returns. Choosing, scaling, checking, retrying and loading the solution
are done for it.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from importlib import import_module
from threading import RLock
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeVar, cast

from maintmodels.solvers.profiles import Profile

if TYPE_CHECKING:  # it loads Pyomo
    from maintmodels.solvers.problem import Problem, Vector

#: One thread at a time may use a solver or Pyomo. Ipopt's MUMPS keeps global state. So does Pyomo,
#: in its pause of the garbage collector, its capture of logs and output, and its temporary files.
LOCK = RLock()
#: Parts of the names of options that are in the objective's units, such as a cutoff.
_IN_OBJECTIVE_UNITS = ("obj", "abs", "cutoff", "increment", "allow", "bestbd")

T = TypeVar("T")
Status = Literal[
    "optimal",
    "feasible",
    "limit",
    "interrupted",
    "infeasible",
    "unbounded",
    "infeasible or unbounded",
    "failed",
]


@dataclass(frozen=True)
class Job:
    """One attempt. `options` already hold the settings; `seconds` is infinite with no limit."""

    name: str
    profile: Profile
    problem: Problem
    options: Mapping[str, Any]
    seconds: float


@dataclass(frozen=True)
class Answer:
    """How an attempt ended.

    `values` follow `problem.columns`. `duals` follow `problem.rows`: each is the change of the
    objective per unit rise of the right-hand side. `reduced_costs` are the same for the columns'
    bounds, and are needed only for the class "nlp". `bound` is the solver's own.

    An adapter gives what the solver said; the checks set the last two fields.
    """

    status: Status
    raw_status: str
    values: Vector | None = None
    duals: Vector | None = None
    bound: float | None = None
    reduced_costs: Vector | None = None
    #: What has been taken off the bound for the solver's tolerances.
    margin: float = 0.0
    #: Why values that are feasible may not be optimal, though the solver says so.
    doubt: str | None = None

    @property
    def is_stopped(self) -> bool:
        return self.status in ("limit", "interrupted")

    @property
    def is_settled(self) -> bool:
        """Whether another run is needless, or is ruled out by a limit."""
        return self.is_stopped or (self.values is not None and self.doubt is None)

    @property
    def claims_no_optimum(self) -> bool:
        return self.status in ("infeasible", "unbounded", "infeasible or unbounded")

    @property
    def ending(self) -> str:
        """How it ended, for a message that begins with the solver's name."""
        return f"ended with {self.raw_status!r}" + (f", but {self.doubt}" if self.doubt else "")

    def with_status_of(self, other: Answer) -> Answer:
        return replace(self, status=other.status, raw_status=other.raw_status)


class Unusable(Exception):
    """The solver is missing or unlicensed, or can't take this model; another one may serve."""


class BadOption(Exception):
    """The solver has no such option, or refuses its value."""

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(key, reason)
        self.key = key
        self.reason = reason


class Adapter(Protocol):
    """The functions of an adapter module."""

    def probe(self, name: str, profile: Profile) -> tuple[str | None, str]:
        """The version and a word on the licence. Raises `Unusable`."""

    def check_options(self, options: Mapping[str, Any]) -> Mapping[str, Any]:
        """The options, with text turned into the types that they need. Raises `BadOption`."""

    def solve(self, job: Job) -> Answer:
        """Run the solver once. Raises `Unusable` or `BadOption`."""


def load(profile: Profile) -> Adapter:
    """Import a profile's adapter, which may import its solver at the top."""
    try:
        return cast(Adapter, import_module(f"{__name__}.{profile.adapter}"))
    except ImportError as error:
        raise missing(profile, str(error)) from error


def missing(profile: Profile, cause: str) -> Unusable:
    cure = f"To install it: {profile.install}" if profile.install else "Install it first."
    return Unusable(f"not installed ({cause}). {cure}")


def folded(key: str) -> str:
    """A key as Gurobi compares it, to which "TimeLimit" and "time_limit" are one option."""
    return key.lower().replace("_", "")


def is_in_objective_units(options: Mapping[str, Any]) -> bool:
    """Whether scaling the objective would change the meaning of one of these options."""
    words = (key.lower().replace("allow_", "") for key in options)
    return any(part in word for word in words for part in _IN_OBJECTIVE_UNITS)


def typed(key: str, value: Any, kind: type) -> Any:
    """The value as an option of this type. From the command line every value is text."""
    text = str(value)
    truth = {"true": True, "on": True, "1": True, "false": False, "off": False, "0": False}
    try:
        if kind is str:
            return text
        if kind is bool:
            return truth[text.lower()]
        number = float(truth.get(text.lower(), text))
        if number == kind(number):
            return kind(number)
    except (KeyError, ValueError, OverflowError):
        pass
    expected = {bool: "true or false", int: "a whole number", float: "a number"}[kind]
    raise BadOption(key, f"expected {expected}; got {value!r}.")


def silenced() -> AbstractContextManager[Any]:
    """Discard all output, also what a solver prints past Python's own streams."""
    from pyomo.common.tee import capture_output

    return capture_output(io.StringIO(), capture_fd=True)


def interruptible(work: Callable[[], T], stop: Callable[[], None]) -> tuple[T, bool]:
    """The result of `work`, and whether Ctrl-C was pressed meanwhile.

    Ctrl-C becomes a request to stop, so that a solver can hand over its best solution.
    Python sees a signal only in the main thread and between its own instructions, so the work goes
    to a new thread. `stop` is called again and again, as a solver may not be listening at first.
    """
    interrupted = False
    with ThreadPoolExecutor(max_workers=1) as pool:
        future = pool.submit(work)
        try:
            while not future.done():
                try:
                    if interrupted:
                        stop()
                    wait([future], timeout=0.1)
                except KeyboardInterrupt:
                    interrupted = True
        finally:
            if not future.done():  # another signal's handler raised
                stop()
    if interrupted and future.exception():
        raise KeyboardInterrupt
    return future.result(), interrupted
