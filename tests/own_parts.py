"""Random plants with parts of the user's own, and a slow solver for them.

The solver works on the model's document, state by state, and shares no code with the package.
Besides chains it knows a condition, and a discrete life with a `max_age`.
"""

import itertools
import math
import random

import numpy as np

DISCOUNT = 0.8


def random_document(seed):
    rng = random.Random(seed)
    time = rng.choice([{"periods": 4}, {"periods": 3, "discount": 0.9}, {"discount": DISCOUNT}, {}])
    parts = [_random_chain(rng, f"c{i}", time) for i in range(rng.choice([1, 2, 2, 3]))]
    if len(parts) < 3 and rng.random() < 0.5:
        life = {"type": "discrete", "hazard": [0.1, 0.3, 0.5]}
        costs = {"replace_cost": 3, "failure_cost": 4, "down_cost": 6}
        parts.append({"name": "life", "life": life, "max_age": 3, "age": 1, **costs})
    if len(parts) < 3 and rng.random() < 0.3:
        condition = {"transitions": [[0.6, 0.4], [0, 1]], "operating_cost": [1, 5]}
        parts.append({"name": "worn", "condition": condition, "replace_cost": 4})
    rng.shuffle(parts)
    system = {"setup_cost": rng.choice([0, 2, 5, {"cycle": [1, 4]}])}
    can_fail = any("life" in p or p.get("chain", {}).get("failed") for p in parts)
    if rng.random() < 0.3:
        system["max_replacements"] = rng.choice([1, 2])
    if can_fail and rng.random() < 0.25:
        system["maintain"] = "on_failure"
    if can_fail and rng.random() < 0.25:
        system["min_reliability"] = rng.choice([0.21, 0.43])
    document = {"format": 1, "kind": "replacement", "time": time, "system": system}
    replaced = [p for p in parts if "replace_cost" in p]
    if rng.random() < 0.3 and replaced:
        document["operations"] = [{"name": "open", "cost": 2}]
        for part in replaced:
            part["after"] = {"open": part.pop("replace_cost")}
    return document | {"components": parts}


def _random_chain(rng, name, time):
    size = rng.choice([2, 3, 3, 4])
    states = ["new", "used", "worn", "failed"][:size]
    others = rng.choice([["replace"], ["service", "replace"], ["replace", "service"], ["fix"]])
    others += ["rest"] * (rng.random() < 0.2)

    def row():
        weights = [rng.choice([0, 0, 1, 2, 5]) for _ in states]
        weights[rng.randrange(size - 1)] += 2
        return [weight / sum(weights) for weight in weights]

    def cost(may_bar):
        if may_bar and rng.random() < 0.2:
            return math.inf
        amount = rng.choice([0, 1, 2, 3.5, 7, 12, -2] if seed_has_rewards else [0, 1, 2, 3.5, 7])
        return {"cycle": [amount, amount + 1]} if rng.random() < 0.05 else amount

    seed_has_rewards = rng.random() < 0.4
    transitions = {"keep": [row() for _ in states]}
    costs = {"keep": [cost(may_bar=state > 0) for state in range(size)]}
    for action in others:
        transitions[action] = rng.choice([states[0], row(), [row() for _ in states]])
        costs[action] = [cost(may_bar=state < size - 1) for state in range(size)]
    for state in range(size):
        if all(own[state] == math.inf for own in costs.values()):
            costs["keep"][state] = 1
    chain = {"states": states, "transitions": transitions, "costs": costs}
    if rng.random() < 0.6:
        chain["failed"] = states[-1:]
    if "periods" in time and rng.random() < 0.5:
        chain["terminal_costs"] = [rng.choice([-4, 0, 3, 9]) for _ in states]
    part = {"name": name, "chain": chain, "state": rng.choice(states)}
    return part | ({"replace_cost": 2} if "replace" in others else {})


def _at(amount, period):
    return amount["cycle"][period % 2] if isinstance(amount, dict) else amount


def _states(part):
    return (
        part["chain"]["states"]
        if "chain" in part
        else [0, 1, 2, 3, "failed"]
        if "life" in part
        else [0, 1]
    )


def _options(part, state, period):
    """By allowed action: its cost, the probability not to fail, and the next states."""
    if "chain" in part:
        chain, found = part["chain"], {}
        place, failed = chain["states"].index(state), chain.get("failed", [])
        for action, given in chain["transitions"].items():
            if isinstance(given, str):
                following = {given: 1.0}
            else:
                row = given[place] if isinstance(given[0], list) else given
                following = {s: p for s, p in zip(chain["states"], row, strict=True) if p}
            lasts = sum(p for s, p in following.items() if s not in failed)
            waits = action == "keep" and state in failed
            if (cost := _at(chain["costs"][action][place], period)) < math.inf:
                found[action] = cost, 1.0 if waits else lasts, following
        return found
    if "condition" in part:
        costs, rows = part["condition"]["operating_cost"], part["condition"]["transitions"]
        kept = {s: p for s, p in enumerate(rows[state]) if p}
        return {"keep": (costs[state], 1.0, kept), "replace": (costs[0], 1.0, {0: 1.0})}

    def running(age, cost):
        hazard = part["life"]["hazard"][age]
        return cost, 1 - hazard, {"failed": hazard, age + 1: 1 - hazard}

    if state == "failed":
        waiting = part["down_cost"], 1.0, {"failed": 1.0}
        return {"keep": waiting, "replace": running(0, part["failure_cost"])}
    return {"replace": running(0, 0)} | ({"keep": running(state, 0)} if state < 3 else {})


class Oracle:
    def __init__(self, document):
        self.parts, self.system = document["components"], document["system"]
        self.periods = document["time"].get("periods")
        self.discount = document["time"].get("discount", 1.0)
        self.names = [part["name"] for part in self.parts]
        self.states = list(itertools.product(*map(_states, self.parts)))
        self.number = {state: i for i, state in enumerate(self.states)}
        self.start = self.number[tuple(p.get("state", p.get("age", 0)) for p in self.parts)]
        #: [period in the cycle of two][state]: each allowed decision's cost and row.
        self.choices = [[self._choices(state, t) for state in self.states] for t in range(2)]

    def _choices(self, state, period):
        options = [_options(p, own, period) for p, own in zip(self.parts, state, strict=True)]
        floor, found = self.system.get("min_reliability", 0), {}
        has_failed = any(
            own in (part["chain"].get("failed", []) if "chain" in part else ["failed"])
            for part, own in zip(self.parts, state, strict=True)
        )
        is_due = any("keep" not in own for own in options)
        is_occasion = has_failed or is_due or math.prod(o["keep"][1] for o in options) < floor
        for actions in itertools.product(*options):
            costs, lasts, rows = zip(*map(dict.get, options, actions), strict=True)
            maintained = sum(action != "keep" for action in actions)
            if maintained > self.system.get("max_replacements", 9) or math.prod(lasts) < floor:
                continue
            if maintained and self.system.get("maintain") and not is_occasion:
                continue
            replaced = [p for p, a in zip(self.parts, actions, strict=True) if a == "replace"]
            cost = sum(costs) + (_at(self.system["setup_cost"], period) if maintained else 0)
            cost += sum(p["after"]["open"] if "after" in p else p["replace_cost"] for p in replaced)
            cost += 2 * any("after" in part for part in replaced)
            row = np.zeros(len(self.states))
            for outcome in itertools.product(*(own.items() for own in rows)):
                row[self.number[tuple(s for s, _ in outcome)]] += math.prod(p for _, p in outcome)
            pairs = zip(self.names, actions, strict=True)
            found[tuple(n if a == "replace" else (n, a) for n, a in pairs if a != "keep")] = (
                cost,
                row,
            )
        return found

    def terminal(self):
        def cost(part, state):
            costs = part.get("chain", {}).get("terminal_costs")
            return costs[_states(part).index(state)] if costs else 0.0

        return np.array([sum(map(cost, self.parts, state)) for state in self.states])

    def action_values(self, state, period, following):
        """Each allowed decision's cost from now on."""
        return {
            decision: cost + self.discount * row[row > 0] @ following[row > 0]
            for decision, (cost, row) in self.choices[period % 2][state].items()
        }

    def backup(self, period, following):
        values = (self.action_values(s, period, following) for s in range(len(self.states)))
        return np.array([min(own.values(), default=math.inf) for own in values])

    def optimum(self):
        """Infinite if no policy keeps the constraints; None if an average has not settled."""
        values = self.terminal()
        if self.periods or self.discount < 1:
            for period in reversed(range(self.periods or 130)):
                values = self.backup(period, values)
            return values[self.start]
        gains = []
        for _ in range(150):  # damped, so that cycles die away
            later = (values + self.backup(0, self.backup(1, values))) / 2
            if later[self.start] == math.inf:
                return math.inf
            gains.append(later[self.start] - values[self.start])
            values = later
        return gains[-1] if abs(gains[-1] - gains[-30]) < 1e-11 else None

    def value_of(self, policy, cycle=2):
        """From the start, by asking the policy about each state that it reaches."""
        known = {}

        def step(period, state):
            if (key := (period if self.periods else period % cycle, state)) not in known:
                asked = dict(zip(self.names, self.states[state], strict=True))
                found = policy.chances(asked, key[0]).items()
                choices = [(p, *self.choices[period % 2][state][decision]) for decision, p in found]
                known[key] = sum(p * c for p, c, _ in choices), sum(p * r for p, _, r in choices)
            return known[key]

        shares, costs = np.eye(len(self.states))[self.start], []
        for period in range(self.periods or (130 if self.discount < 1 else 1200)):
            steps = [(shares[state], *step(period, state)) for state in np.flatnonzero(shares)]
            costs.append(self.discount**period * sum(share * cost for share, cost, _ in steps))
            shares = sum(share * row for share, _, row in steps)
        if self.periods is None and self.discount == 1:
            return np.mean(costs[-360:])
        return sum(costs) + self.discount ** len(costs) * shares @ self.terminal()
