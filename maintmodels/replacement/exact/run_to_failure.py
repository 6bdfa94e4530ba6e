"""Running to failure: replace what has failed, and otherwise only what the constraints demand.

A part with a condition counts as failed in its worst state. The rule is the best one-period
decision under other prices, so it keeps every constraint of the model by construction.
"""

from dataclasses import replace

import numpy as np

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InfeasibleError
from maintmodels.core.timer import Timer
from maintmodels.mdp.policy_evaluation import Chain, worth_over_periods
from maintmodels.mdp.process import NO_POLICY, Process, Record, Rule
from maintmodels.replacement.exact.ages import DOWN
from maintmodels.replacement.exact.axes import Axis, Layer
from maintmodels.replacement.exact.subsystem import Subsystem

#: Leaving one part failed is worse than replacing every part there can be.
_WAITING = 1000.0


def run_to_failure(group: Subsystem, process: Process, timer: Timer) -> float:
    """What the rule costs from the start state of the group's `process`."""
    repriced = group.process(reprice=_urgency)
    last = process.stage(process.length - 1)
    outlook: Floats = np.zeros(last.next_size) if process.finite else process.blank_values()

    def rule_of(t: int) -> Rule:
        nonlocal outlook
        urgency, actions = repriced.stage(t).backup(outlook, 1.0)
        outlook = np.where(np.isinf(urgency), np.inf, 0.0)
        if t == 0 and np.isinf(outlook[process.start]):
            raise InfeasibleError(NO_POLICY)
        timer.show("run to failure", process.length - t, process.length)
        return process.stage(t).follow(actions)

    if process.finite:
        return worth_over_periods(process, rule_of)
    rules = [rule_of(t) for t in reversed(range(process.length))][::-1]
    return Chain(process, rules, np.isfinite(outlook)).value(timer)


def run_to_failure_records(group: Subsystem) -> list[Record]:
    """The rule's decisions, stage by stage."""
    process, records = group.process(reprice=_urgency), []
    last = process.stage(process.length - 1)
    outlook: Floats = np.zeros(last.next_size) if process.finite else process.blank_values()
    for t in reversed(range(process.length)):
        urgency, record = process.record(t, outlook, with_onward=False)
        outlook = np.where(np.isinf(urgency), np.inf, 0.0)
        records.append(record)
    if np.isinf(outlook[process.start]):
        raise InfeasibleError(NO_POLICY)
    return records[::-1]


def _urgency(layer: Layer) -> Layer:
    """Fewest parts left failed, then fewest replaced, then the cheapest set."""
    costs = layer.set_costs
    dearest = costs[np.isfinite(costs)].max() or 1.0
    by_size = np.bitwise_count(np.arange(len(costs))) + costs / (2 * dearest)
    return replace(layer, axes=tuple(map(_urgent_axis, layer.axes)), set_costs=by_size)


def _urgent_axis(axis: Axis) -> Axis:
    failed = axis.states == (max(axis.states[-1], 1.0) if axis.has_condition else DOWN)
    running = np.where(np.isinf(axis.running), np.inf, 0.0)
    running[axis.kept[failed & (axis.kept > 0)]] = _WAITING
    surcharge = np.where(np.isinf(axis.surcharge), np.inf, 0.0)
    return replace(axis, running=running, surcharge=surcharge)
