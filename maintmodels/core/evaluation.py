"""Evaluate, simulate and compare policies, for a model of any kind."""

import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from maintmodels.core import dispatch
from maintmodels.core.dispatch import kind_of
from maintmodels.core.errors import InputError, TooLargeError, suggest
from maintmodels.core.limits import require_memory
from maintmodels.core.monte_carlo import (
    DeadEndError,
    Simulator,
    batches,
    cutoff_error,
    total_stderr,
)
from maintmodels.core.options import SolveOptions
from maintmodels.core.policy import Policy
from maintmodels.core.result import Comparison, Evaluation, Result, Simulation
from maintmodels.core.validation import FieldError, brief

DEFAULT_RUNS = 10_000
_TAIL_SHARE = 0.05
#: As shares of the mean: the rounding error of a run's sum, and a cut-off's error worth a note.
_ROUNDING, _NOTABLE = 1e-12, 1e-4
_CUT_OFF = (
    "Ending the runs can move the mean of {} by about {:.2g}. The interval allows for that, and "
    "the standard error does not."
)


def policy_of(model: Any, given: Any, goal: SolveOptions, **options: Any) -> Policy[Any]:
    """From a result, a policy, "optimal", the name of a method or baseline, a function, a plan."""
    kind = kind_of(model)
    given = given.policy if isinstance(given, Result) else given
    if isinstance(given, str) and given not in kind.policy_names:
        names = ["optimal", *kind.policy_names, *(method.name for method in kind.methods)]
        if given == "run-to-failure":  # the default of `evaluate`
            cure = f"Give a result, your own actions, or one of: {', '.join(names)}."
            raise FieldError("policy", f"this model has no parts to run to failure. {cure}")
        if given not in names:
            raise FieldError("policy", f"{brief(given)} is not knkind. {suggest(given, names)}")
        method = "auto" if given == "optimal" else given
        given, options = dispatch.solve(model, method, goal, **options).policy, {}
    if not isinstance(given, Policy):
        return kind.as_policy(model, given, goal, **options)
    for key in options:
        raise FieldError(key, "has no meaning for a policy that is already made. Leave it out.")
    return given


def name_of(given: Any) -> str:
    if isinstance(given, Result):
        return given.method
    if isinstance(given, Policy):
        return getattr(given, "_name", given.name)
    return given if isinstance(given, str) else getattr(given, "__name__", "given")


def evaluate(
    model: Any, policy: Policy[Any], name: str, goal: SolveOptions, runs: int
) -> Evaluation:
    kind = kind_of(model)
    if (value := kind.exact_value(model, policy, goal)) is not None:
        return Evaluation(policy=name, sense=kind.sense(model), value=value)
    found = simulate(model, policy, name, goal, runs)
    stderr = total_stderr(found.stderr, found.cutoff_error)
    return Evaluation(policy=name, sense=found.sense, value=found.mean, stderr=stderr)


def simulate(
    model: Any,
    policy: Policy[Any],
    name: str,
    goal: SolveOptions,
    runs: int,
    horizon: float | None = None,
    executor: Executor | None = None,
) -> Simulation:
    from scipy.special import stdtrit

    if runs < 2:
        raise FieldError("runs", "must be 2 or more, to tell how far the mean can be off.")
    require_memory(32 * runs, f"The simulation has {runs:,} runs", "Ask for fewer.")
    kind = kind_of(model)
    simulator: Simulator = kind.simulator(model, policy, horizon)
    blocks = batches(runs, goal.seed)
    pieces, changes = [], np.zeros(1)
    counts: dict[str, Any] = {}
    notes: dict[str, None] = {}
    for draws in (map if executor is None else executor.map)(simulator, blocks):
        pieces.append(draws.values)
        changes = changes + draws.cutoff_changes
        for key, count in draws.counts.items():
            counts[key] = counts.get(key, 0.0) + count
        notes.update(dict.fromkeys(draws.notes))
        goal.timer.show(f"simulating {name}", len(pieces), len(blocks))
    values, sense = np.concatenate(pieces), kind.sense(model)
    mean, std = float(values.mean()), float(values.std(ddof=1))
    by_sampling = float(stdtrit(runs - 1, 0.975)) * std / math.sqrt(runs)
    by_cutoff, by_rounding = cutoff_error(changes, runs), _ROUNDING * abs(mean)
    margin = math.hypot(by_sampling, by_cutoff, by_rounding)
    if by_cutoff > max(by_sampling, _NOTABLE * abs(mean)):
        notes[_CUT_OFF.format(name, by_cutoff)] = None
    worst_first = np.sort(values)[:: -1 if sense == "min" else 1]
    return Simulation(
        policy=name,
        sense=sense,
        runs=runs,
        mean=mean,
        std=std,
        stderr=std / math.sqrt(runs),
        interval=(mean - margin, mean + margin),
        cutoff_error=by_cutoff,
        tail=float(worst_first[: math.ceil(_TAIL_SHARE * runs)].mean()),
        notes=tuple(notes),
        values=values,
        tables=kind.tables(model, {key: count / runs for key, count in counts.items()}),
    )


def compare(
    model: Any,
    policies: Iterable[Any] | Mapping[str, Any] | None,
    goal: SolveOptions,
    runs: int,
    horizon: float | None = None,
    executor: Executor | None = None,
) -> Comparison:
    kind = kind_of(model)
    rows, notes = [], []
    for name, given in _named(
        ["optimal", *kind.baselines(model)] if policies is None else policies
    ):
        try:
            policy = policy_of(model, given, goal)
            simulation = simulate(model, policy, name, goal, runs, horizon, executor)
        except (TooLargeError, DeadEndError) as error:
            if policies is not None:
                raise
            notes.append(f"{name} was left out. {error}")
            continue
        exact = kind.exact_value(model, policy, goal) if horizon is None else None
        rows.append(replace(simulation, exact=exact))
    if not rows:
        raise InputError(" ".join(notes) or "There is no policy to compare. Name at least one.")
    is_exact = all(row.exact is not None for row in rows)
    worth = [row.exact if is_exact and row.exact is not None else row.mean for row in rows]
    least = (min if kind.sense(model) == "min" else max)(worth)
    best = rows[worth.index(least)]
    keys = ("policy", "mean", "std", "stderr", "tail", "exact")
    table = {key: [getattr(row, key) for row in rows] for key in keys}
    # Run by run, as the common random numbers make a difference more precise than either mean.
    table["behind"] = [abs(one - least) for one in worth]
    spreads = [0.0 if is_exact else (row.values - best.values).std(ddof=1) for row in rows]
    table["behind_stderr"] = [spread / math.sqrt(runs) for spread in spreads]
    notes += dict.fromkeys(note for row in rows for note in row.notes)
    return Comparison(
        sense=best.sense, policies=tuple(rows), notes=tuple(notes), tables={"policies": table}
    )


def _named(policies: Any) -> list[tuple[str, Any]]:
    if isinstance(policies, Mapping):
        return [(str(name), given) for name, given in policies.items()]
    is_single = isinstance(policies, str) or not isinstance(policies, Iterable)
    return [(name_of(given), given) for given in ([policies] if is_single else policies)]
