"""Policy iteration in decimals of 150 digits, for processes of a few hundred states.

A process is its start, and `choices(state)`: for each allowed action, its cost and a list of pairs
of a probability and a next state. A run ends where that list is empty.
"""

from collections import defaultdict
from decimal import Decimal, localcontext
from functools import partial

many_digits = partial(localcontext, prec=150)
#: Policies whose values differ by no more than this share are taken to tie.
TIE = Decimal("1e-90")


def least_cost(start, choices, discount):
    """The least expected discounted cost, or None if no policy avoids the dead ends."""
    table = _without_dead_ends(_reachable(start, choices))
    if start not in table:
        return None
    policy = {state: actions[0] for state, actions in table.items()}
    while True:
        values, is_stable = _evaluate(policy, discount), True
        for state, actions in table.items():
            for cost, outcomes in actions:
                total = cost + discount * sum(p * values[after] for p, after in outcomes)
                if total < values[state] - TIE * (abs(total) + abs(cost)) - TIE**2:
                    policy[state], values[state], is_stable = (cost, outcomes), total, False
        if is_stable:
            return values[start]


def _reachable(start, choices):
    table, queue = {start: []}, [start]
    for state in queue:
        for cost, outcomes in choices(state).values():
            outcomes = [(p, after) for p, after in outcomes if p]
            table[state].append((cost, outcomes))
            for _, after in outcomes:
                if after not in table:
                    table[after] = []
                    queue.append(after)
    return table


def _without_dead_ends(table):
    while dead := {state for state, actions in table.items() if not actions}:
        table = {
            state: [own for own in actions if not any(after in dead for _, after in own[1])]
            for state, actions in table.items()
            if actions
        }
    return table


def _evaluate(policy, discount):
    """Gaussian elimination, the states that were found last first."""
    costs, rows, users = {}, {}, defaultdict(set)
    for state, (cost, outcomes) in policy.items():
        costs[state], rows[state] = cost, defaultdict(Decimal)
        for p, after in outcomes:
            rows[state][after] += discount * p
            users[after].add(state)
    done = set()
    for state in reversed(policy):
        done.add(state)
        row = rows[state]
        leaving = 1 - row.pop(state, Decimal(0))
        costs[state] /= leaving
        for after in row:
            row[after] /= leaving
        for user in users[state] - done:
            weight = rows[user].pop(state)
            costs[user] += weight * costs[state]
            for after, p in row.items():
                rows[user][after] += weight * p
                users[after].add(user)
    values = {}
    for state in policy:
        values[state] = costs[state] + sum(p * values[after] for after, p in rows[state].items())
    return values
