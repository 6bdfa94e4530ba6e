"""Small inspection models, and their values by a plain recursion."""

import math
from functools import cache
from itertools import product

import maintmodels as mm

CRACK = mm.load_model("inspection-601").components[0].crack.updated(critical_length=0.016)


def part(name="blade", **keys):
    usual = {"replace_cost": 3, "failure_cost": 60, "inspect_cost": 0.3, "finding_cost": 4}
    return mm.Component(name, **{"crack": CRACK, "max_age": 2000} | usual | keys)


def plant(*parts, **keys):
    usual = {"step": 500, "periods": 5, "discount": 0.95, "setup_cost": 0.1}
    return mm.Inspection(components=parts or [part()], **usual | keys)


def nested():
    inner = part(
        "disc",
        replace_cost=None,
        after={"blade": 1},
        inspect_cost=None,
        inspect_after={"casing": 0.1},
        max_age=1500,
    )
    outer = part(replace_cost=None, after={"casing": 2}, age=1000, last_inspection=500)
    return plant(outer, inner, operations=[mm.Operation("casing", cost=0.4)], periods=4)


def nested_access(moves):
    if moves[1] == "replace" and moves[0] != "replace":
        return math.inf
    own = {"keep": (0, 0), "inspect": (0.3, 0.1), "replace": (2, 1)}
    is_open = "replace" in moves or moves[1] == "inspect"
    return own[moves[0]][0] + own[moves[1]][1] + 0.4 * is_open


def recursion(model, access=None):
    """Over every outcome, with the chances straight from the law of the largest flaw."""

    def at(amount, period):
        return amount[period] if isinstance(amount, tuple) else amount

    def below(crack, age, last):
        size = min(
            crack.grown_back(crack.detectable_length, last),
            crack.grown_back(crack.critical_length, age),
        )
        return math.exp(-crack.flaw_intensity / 0.05 * size**-0.05)

    @cache
    def outcomes(i, state, move, period):
        own = model.parts[i]
        usage = model.step * at(own.usage_rate, period)

        def run(age, last, chance, cost):
            lasts = below(own.crack, age + usage, last) / below(own.crack, age, last)
            return [(chance * lasts, cost, (age + usage, last)), (chance * (1 - lasts), cost, None)]

        if move == "replace":
            return run(0, 0, 1, at(own.failure_cost, period) * (state is None))
        if state is None:
            return [(1, own.down_cost, None)] if move == "keep" and own.down_cost else []
        if state[0] >= (own.max_age or math.inf):
            return []
        if move == "keep":
            return run(*state, 1, 0)
        clean = below(own.crack, state[0], state[0]) / below(own.crack, *state)
        return run(state[0], state[0], clean, 0) + run(
            0, 0, 1 - clean, at(own.finding_cost, period)
        )

    def direct(moves, period):
        keys = zip(model.parts, moves, strict=True)
        return sum(at(getattr(own, f"{move}_cost", 0), period) for own, move in keys)

    def meets_floor(states, moves, period):
        lasts = [
            sum(chance for chance, _, after in outcomes(i, state, move, period) if after)
            for i, (state, move) in enumerate(zip(states, moves, strict=True))
            if state or move != "keep"
        ]
        return math.prod(lasts) >= (model.min_reliability or 0)

    def is_allowed(states, moves, period):
        jobs = len(moves) - moves.count("keep")
        can_run = all(
            state and outcomes(i, state, "keep", period) for i, state in enumerate(states)
        )
        is_calm = can_run and meets_floor(states, ["keep"] * len(states), period)
        if jobs and is_calm and model.maintain == "on_failure":
            return False
        return jobs <= (model.max_replacements or jobs) and meets_floor(states, moves, period)

    @cache
    def value(states, period):
        if period == model.periods:
            return 0.0
        best = math.inf
        for moves in product(["keep", "inspect", "replace"], repeat=len(states)):
            if not is_allowed(states, moves, period):
                continue
            each = [
                outcomes(i, *pair, period) for i, pair in enumerate(zip(states, moves, strict=True))
            ]
            cost = access(moves) if access else direct(moves, period)
            cost += at(model.setup_cost, period) * (set(moves) != {"keep"})
            for joint in product(*([o for o in own if o[0] > 0] for own in each)):
                chances, costs, after = zip(*joint, strict=True)
                cost += math.prod(chances) * (
                    sum(costs) + model.discount * value(after, period + 1)
                )
            best = min(best, cost) if all(each) else best
        return best

    return value(tuple(None if p.failed else (p.age, p.last_inspection) for p in model.parts), 0)
