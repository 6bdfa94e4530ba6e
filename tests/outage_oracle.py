"""Outage plans priced from the definitions alone, and random models to try that on.

Models are dicts of `mm.Outage`'s keys. Nothing here uses the package.
"""

import math
from itertools import combinations, product

import numpy as np


def amount(series, k):
    values = series["cycle"] if isinstance(series, dict) else series
    return values[k % len(values)] if isinstance(values, list) else values


def ways_in(job):
    direct = job.get("replace_cost", job.get("cost", None if "after" in job else 0.0))
    return job.get("after", {}) | ({} if direct is None else {None: direct})


def cost_and_downtime(model, names, k):
    """Every choice of operations, and of the job before each job."""
    jobs = {job["name"]: job for job in model["components"] + model.get("operations", [])}
    best = (math.inf, 0.0)
    for operations in subsets([job["name"] for job in model.get("operations", [])]):
        done = [*names, *operations]
        for sources in product(
            *([s for s in ways_in(jobs[j]) if s in (None, *done)] for j in done)
        ):
            before, finish = dict(zip(done, sources, strict=True)), {None: 0.0}
            for _, job in product(done, done):
                if before[job] in finish:
                    finish[job] = finish[before[job]] + jobs[job].get("duration", 0.0)
            if len(finish) > len(done):
                cost = sum(amount(ways_in(jobs[job])[before[job]], k) for job in done)
                best = min(best, (round(cost, 10), max(finish.values())))
    return best[0] + bool(names) * amount(model.get("setup_cost", 0.0), k), best[1]


def lost_revenue(model, k, downtime):
    """For "covered", period by period until the downtime is used up."""
    if model.get("downtime_price", "start") == "start":
        return amount(model["revenue_rate"], k) * downtime
    lost = 0.0
    while downtime > 0:
        stretch = min(downtime, model.get("step", 1.0))
        lost += stretch * amount(model["revenue_rate"], min(k, model["periods"] - 1))
        downtime -= stretch
        k += 1
    return lost


def subsets(items):
    return [c for size in range(len(items) + 1) for c in combinations(items, size)]


def fails(life, age, usage):
    """The probability of failing within the period, with all its digits however small it is."""
    family = life.get("family", life["type"])
    if family in ("weibull", "weibull_min"):
        shape = life.get("shape", life.get("c"))
        before, after = (max(a - life.get("loc", 0), 0) / life["scale"] for a in (age, age + usage))
        return -math.expm1(before**shape - after**shape)
    if family == "uniform":
        start, end = max(age, life["loc"]), life["loc"] + life["scale"]
        return 1.0 if age + usage >= end else max(age + usage - start, 0) / (end - start)
    if family == "exponential":
        return -math.expm1(-usage / life["mean"])
    if family == "fixed":
        return float(age + usage >= life["length"] - 1e-9)
    return life["hazard"][min(round(age / usage), len(life["hazard"]) - 1)]


def best_value(model, plan=None):
    """The best of all plans, each walked to its end; or the value of the one given."""
    parts, step = model["components"], model.get("step", 1.0)
    fixed = model.get("fixed_outages", {})
    prices = []
    for k in range(model["periods"]):
        if plan is not None or k in fixed:
            sets = [(fixed if plan is None else plan).get(k, ())]
        else:
            is_closed = k in model.get("forbidden_periods", ())
            sets = [()] if is_closed else subsets([part["name"] for part in parts])
        prices.append([(names, *cost_and_downtime(model, names, k)) for names in sets])

    def value(k, ages):
        if k == model["periods"]:
            return 0.0
        best = -math.inf
        for names, cost, downtime in prices[k]:
            failure, later = 0.0, []
            for part, age in zip(parts, ages, strict=True):
                age = 0.0 if part["name"] in names else age
                usage = step * amount(part.get("usage_rate", 1.0), k)
                cost += math.inf if age >= part.get("max_age", math.inf) - 1e-9 else 0.0
                failure += (1 - failure) * fails(part["life"], age, usage)
                later.append(age + usage)
            if cost < math.inf and (onward := value(k + 1, later)) > -math.inf:
                now = amount(model["revenue_rate"], k) * step - lost_revenue(model, k, downtime)
                now -= cost + amount(model["loss_cost"], k) * failure
                best = max(best, now + model["discount"] * (1 - failure) * onward)
        return best

    return value(0, [part.get("age", 0.0) for part in parts])


def random_model(seed, parts, periods, odd=False):
    """Nested for every third seed, apart for the next, and else with several ways in.

    `odd` adds lives that are not smooth, age limits, and forbidden and fixed outages.
    """
    rng = np.random.default_rng(seed)
    step, names = float(rng.choice([0.5, 1, 2])), [f"part {i}" for i in range(parts)]

    def money():
        costs = rng.integers(0, 5, 3).astype(float).tolist()  # whole numbers give ties
        return {"cycle": costs} if rng.random() < 0.25 else costs[0]

    def duration():
        return float(rng.choice([0, 0.2, 0.5, 1.3]))

    components, operations = [], []
    for i, name in enumerate(names):
        scale = float(step * periods * rng.uniform(1.5, 6))
        life = {"type": "weibull", "shape": float(rng.uniform(1.3, 4)), "scale": scale}
        part = {"name": name, "life": life, "duration": duration()}
        part["age"] = step * int(rng.integers(periods)) * int(rng.random() < 0.5)
        if seed % 3 == 0:
            way = {"after": {names[i - 1]: money()}} if i else {"cost": money()}
            operations.append({"name": f"open {i}", "duration": duration(), **way})
            part["after"] = {f"open {i}": money()}
        else:
            part["replace_cost"] = money()
        if seed % 3 == 2:
            others = [other for other in (*names, "lid", "hatch") if other != name]
            part["after"] = {str(o): money() for o in rng.choice(others, 2, replace=False)}
        if rng.random() < 0.25:
            part["usage_rate"] = {"cycle": [1.0, 0.0, 2.5]}
        elif odd and rng.random() < 0.5:
            part["life"] = [
                {"type": "exponential", "mean": 9 * scale},
                {"type": "fixed", "length": step * int(rng.integers(2, 5))},
                {"type": "discrete", "hazard": [0.02, 0.01, float(rng.choice([0.2, 1]))]},
                life | {"shape": 0.6},
            ][rng.integers(4)]
        if odd and rng.random() < 0.3:
            part["max_age"] = step * int(rng.integers(2, 5))
        components.append(part)
    if seed % 3 == 2:
        operations = [
            {"name": "lid", "cost": money(), "duration": duration()},
            {"name": "hatch", "cost": money(), "after": {"lid": money()}, "duration": duration()},
        ]
    model = {
        "components": components,
        "operations": operations,
        "step": step,
        "periods": periods,
        "discount": float(rng.choice([0.97, 0.995, 1])),
        "revenue_rate": {"cycle": rng.uniform(-2 * (seed % 2), 8, rng.integers(3, 13)).tolist()},
        "setup_cost": money(),
        "loss_cost": float(rng.choice([30, 300, 1000])),
    }
    if seed % 4 == 1:
        model["loss_cost"] = {"cycle": [model["loss_cost"] * share for share in (1, 2, 0.5)]}
    if odd:
        closed, fixed = rng.choice(periods, 2, replace=False).tolist()
        model["forbidden_periods"] = [closed] * int(rng.random() < 0.5)
        model["fixed_outages"] = {fixed: names[:1]} if rng.random() < 0.5 else {}
    return model


def with_long_outages(model, seed, price):
    """Durations from none to past the horizon, some of them whole periods."""
    rng = np.random.default_rng([seed, 1])
    lengths = model["step"] * np.array([0, 0.3, 1, 1.5, 2, 2.75, model["periods"] + 0.5])
    jobs = {
        key: [job | {"duration": float(rng.choice(lengths))} for job in model[key]]
        for key in ("components", "operations")
    }
    return model | jobs | {"downtime_price": price, "loss_cost": 3000.0}


def with_rough_lives(model, seed):
    """Failure-free periods, jumps, infinite hazards and ends."""
    rng, step = np.random.default_rng([seed, 2]), model["step"]

    def life(part):
        start = step * float(rng.choice([1, 2, 2.5]))
        scale = step * model["periods"] * float(rng.choice([0.5, 1, 8]))
        shape = float(rng.choice([0.4, 1, 3]))
        lives = [
            {"type": "scipy", "family": "weibull_min", "c": shape, "loc": start, "scale": scale},
            {"type": "scipy", "family": "uniform", "loc": start, "scale": scale},
            {"type": "fixed", "length": start + step * int(rng.integers(3))},
            {"type": "weibull", "shape": 0.5, "scale": 100 * scale},
            {"type": "discrete", "hazard": rng.choice([0, 1e-18, 0.01, 0.3, 1], 4).tolist()},
        ]
        return lives[rng.integers(len(lives) - ("usage_rate" in part))]

    return model | {"components": [part | {"life": life(part)} for part in model["components"]]}


def with_rare_failures(model, seed):
    """Probabilities down to 1e-18, and a loss that makes them count."""
    rng, step = np.random.default_rng([seed, 3]), model["step"]
    rarity = float(rng.choice([1e-9, 1e-14, 1e-18]))

    def life(part):
        shape = float(rng.choice([1.5, 2, 4]))
        scale = step * rarity ** (-1 / shape)
        lives = [
            {"type": "weibull", "shape": shape, "scale": scale},
            {"type": "scipy", "family": "weibull_min", "c": shape, "loc": step, "scale": scale},
            {"type": "discrete", "hazard": [rarity, 0.0, 9 * rarity, 30 * rarity]},
        ]
        return lives[rng.integers(len(lives) - ("usage_rate" in part))]

    parts = [part | {"life": life(part)} for part in model["components"]]
    return model | {"components": parts, "loss_cost": 1 / rarity}
