"""Random inspection models with rare events, extreme costs and ties, against a search in decimals.

The search keeps ages in cycles, and has the probabilities from the law of the largest flaw. To
search further, call `check_seed`.
"""

import math
from decimal import Decimal
from functools import cache
from itertools import product

import numpy as np
import pytest
from decimal_solver import least_cost, many_digits
from pomdp_cases import saved_and_loaded

import maintmodels as mm

STEP = 100
#: Where nothing else ends its life, a part fails once it is less likely than this to be so old.
UNLIKELY = Decimal("1e-45")
#: A discount that is this close to 1 gives the long-run average.
VANISHING = Decimal("1e-60")
INFINITY = Decimal("Infinity")


def entries(amount):
    if isinstance(amount, mm.Cycle):
        return amount.cycle
    return amount if isinstance(amount, tuple) else (amount or 0,)


def at(amount, period):
    return Decimal(entries(amount)[period % len(entries(amount))])


@cache
def flaws(crack, stress, length, cycles):
    """The mean number of flaws that reach this length within so many cycles."""
    rate = Decimal(crack.paris_coefficient * (stress * math.sqrt(math.pi)) ** crack.paris_exponent)
    power, excess = 1 - Decimal(crack.paris_exponent) / 2, Decimal(crack.flaw_exponent) - 1
    if power:
        root = Decimal(length) ** power - power * rate * cycles
        first = root ** (1 / power) if root > 0 else 0
    else:
        first = Decimal(length) * (-rate * cycles).exp()
    return Decimal(crack.flaw_intensity) / excess * first**-excess if first else INFINITY


@cache
def flawless(crack, age, last):
    """The probability of no flaw that fails by `age` or is found by `last`."""
    volumes = [Decimal(volume) for volume in np.atleast_1d(crack.volumes or 1.0)]
    total = 0
    for stress, volume in zip(np.atleast_1d(crack.stress), volumes, strict=True):
        breaking = flaws(crack, stress, crack.critical_length, age)
        total += volume * max(breaking, flaws(crack, stress, crack.detectable_length, last))
    return (-total / sum(volumes)).exp()


class Search:
    """A state is the period and, for each part, None if failed or else its two ages."""

    def __init__(self, model):
        self.model, self.outcomes = model, cache(self._outcomes)
        keys = ("usage_rate", "replace_cost", "inspect_cost", "failure_cost")
        amounts = [getattr(part, key) for part in model.parts for key in keys]
        self.cycle = math.lcm(*(len(entries(own)) for own in [*amounts, model.revenue_rate]))

    def value(self, policy=None):
        """Of the best policy, or of following `decide`; None if there is no way to keep going."""
        model = self.model
        ages = [(Decimal(part.age), Decimal(part.last_inspection)) for part in model.parts]
        start = tuple(None if p.failed else own for p, own in zip(model.parts, ages, strict=True))
        is_average = model.periods is None and model.discount is None
        discount = 1 - VANISHING if is_average else Decimal(model.discount or 1)
        cost = least_cost((0, start), lambda state: self._choices(*state, policy), discount)
        if cost is None:
            return None
        cost *= VANISHING / STEP if is_average else 1
        return float(cost if model.revenue_rate is None else -cost)

    def _choices(self, period, states, policy):
        model, choices = self.model, {}
        following = period + 1 if model.periods else (period + 1) % self.cycle
        for moves in self._asked(period, states, policy):
            if not self._is_allowed(period, states, moves):
                continue
            cost = self._access(period, moves) - STEP * at(model.revenue_rate, period)
            onward = []
            for joint in product(*self._each(period, states, moves)):
                probabilities, costs, after = zip(*joint, strict=True)
                cost += math.prod(probabilities) * sum(costs)
                onward.append((math.prod(probabilities), (following, after)))
            if onward and cost < INFINITY:
                choices[moves] = cost, [] if following == model.periods else onward
        return choices

    def _asked(self, period, states, policy):
        if policy is None:
            return product(["keep", "inspect", "replace"], repeat=len(states))
        names = [part.name for part in self.model.parts]
        told = [tuple(map(float, own)) if own else mm.FAILED for own in states]
        work = policy.decide(dict(zip(names, told, strict=True)), period)
        moves = dict.fromkeys(work.inspect, "inspect") | dict.fromkeys(work.replace, "replace")
        return [tuple(moves.get(name, "keep") for name in names)]

    def _access(self, period, moves):
        """A part that has an `after` lies behind the first."""
        cost = at(self.model.setup_cost, period) * (set(moves) != {"keep"})
        for part, move in zip(self.model.parts, moves, strict=True):
            if move == "replace" and part.after:
                cost += Decimal(*part.after.values()) if moves[0] == "replace" else INFINITY
            elif move != "keep":
                cost += at(getattr(part, f"{move}_cost"), period)
        return cost

    def _is_allowed(self, period, states, moves):
        model, idle = self.model, ["keep"] * len(moves)
        jobs = len(moves) - moves.count("keep")
        if jobs > (model.max_replacements or jobs):
            return False
        can_run = all(states) and all(self._each(period, states, idle))
        is_calm = can_run and self._meets_floor(period, states, idle)
        if jobs and is_calm and model.maintain == "on_failure":
            return False
        return self._meets_floor(period, states, moves)

    def _meets_floor(self, period, states, moves):
        each = zip(self._each(period, states, moves), states, moves, strict=True)
        running = [own for own, state, move in each if state or move != "keep"]
        reliability = math.prod(sum(p for p, _, after in own if after) for own in running)
        return reliability >= (self.model.min_reliability or 0)

    def _each(self, period, states, moves):
        pairs = enumerate(zip(states, moves, strict=True))
        return [self.outcomes(i, state, move, period) for i, (state, move) in pairs]

    def _outcomes(self, i, state, move, period):
        """Triples of a probability, a cost and the next state; none if the move is barred."""
        part, new = self.model.parts[i], Decimal(0)
        crack, usage = part.crack, STEP * at(part.usage_rate, period)

        def run(age, last, probability, cost):
            if not probability:
                return []
            later = flawless(crack, age + usage, last)
            least = 0 if part.max_age or self.model.periods else UNLIKELY
            is_possible = later > least * flawless(crack, new, new)
            lasts = later / flawless(crack, age, last) if is_possible else 0
            both = (lasts, (age + usage, last)), (1 - lasts, None)
            return [(probability * p, cost, after) for p, after in both if p]

        if move == "replace":
            return run(new, new, 1, at(part.failure_cost, period) * (state is None))
        if state is None:
            may_wait = move == "keep" and part.down_cost is not None
            return [(1, at(part.down_cost, period), None)] if may_wait else []
        age, last = state
        if age >= (part.max_age or math.inf):
            return []
        if move == "keep":
            return run(age, last, 1, 0)
        clean = flawless(crack, age, age) / flawless(crack, age, last)
        return run(age, age, clean, 0) + run(new, new, 1 - clean, at(part.finding_cost, period))


def random_crack(rng, wears_out):
    """With a failure-free period or none; below the exponent 2, the hazard becomes infinite."""
    exponent = rng.choice([1.0, 2.0] if wears_out else [1.0, 2.0, 3.0, 4.0])
    growth = rng.uniform(0.4, 0.6) if wears_out else rng.uniform(0.2, 0.9)
    intensities = [0.05, 1.0] if wears_out else [1e-18, 1e-12, 1e-6, 0.05, 0.3, 1.0, 10.0]
    field = {"stress": [1.0, 1.3], "volumes": [1.0, 0.1]} if rng.random() < 0.2 else {}
    return mm.Crack(
        paris_coefficient=growth / STEP / math.pi ** (exponent / 2),
        paris_exponent=exponent,
        flaw_exponent=3.0 if wears_out else rng.choice([1.05, 2.0, 3.0]),
        flaw_intensity=rng.choice(intensities),
        detectable_length=rng.choice([0.3, 0.7, 0.95, 1.5]),
        critical_length=1.0,
        **{"stress": 1.0} | field,
    )


def random_model(rng):
    count = rng.choice([1, 1, 2])
    periods = int(rng.integers(2, 8 if count == 1 else 5)) if rng.random() < 0.6 else None
    unit, has_ties = rng.choice([1.0, 1.0, 1e-30, 1e30]), rng.random() < 0.3
    keys = {}
    if rng.random() < 0.15:
        keys["min_reliability"] = rng.choice([0.3, 0.9])
    if rng.random() < 0.15:
        keys["maintain"] = "on_failure"
    if count == 2 and rng.random() < 0.3:
        keys["max_replacements"] = 1

    def money(usual, rarely_large=False):
        amount = rng.integers(0, 3) if has_ties else usual * rng.uniform(0.3, 2)
        if rarely_large and rng.random() < 0.15:
            amount *= 10.0 ** rng.integers(6, 19)
        return unit * amount

    def varying(amount):
        return mm.Cycle([amount, amount * rng.choice([0, 4])]) if rng.random() < 0.15 else amount

    def part(name):
        is_limited = rng.random() < 0.7 or (periods is None and (count == 2 or keys))
        crack, age = random_crack(rng, not is_limited and periods is None), rng.choice([0, 0, 1])
        usage = rng.choice([1, 1, 1, 1, mm.Cycle([0, 1]), mm.Cycle([0.5, 1])])
        own = {"replace_cost": varying(money(3, rarely_large=True))}
        if name == "b" and "max_replacements" not in keys and rng.random() < 0.3:
            own = {"after": {"a": money(1)}}
        if "max_replacements" in keys or rng.random() < 0.3:
            own["down_cost"] = money(10)
        return mm.Component(
            name,
            crack=crack,
            max_age=STEP * int(rng.integers(2, 7 if count == 1 else 4)) if is_limited else None,
            age=STEP * age,
            last_inspection=STEP * age * rng.integers(2),
            failed=not age and rng.random() < 0.1,
            usage_rate=usage if is_limited and (periods or count == 1) else 1,
            inspect_cost=varying(money(0.2)),
            finding_cost=money(3),
            failure_cost=varying(money(30, True) / min(crack.flaw_intensity, 1)),
            **own,
        )

    return mm.Inspection(
        components=[part(name) for name in "ab"[:count]],
        step=STEP,
        periods=periods,
        discount=rng.choice([None, 0.9] if periods else [None, 0.5, 0.95, 1 - 1e-9]),
        setup_cost=money(1) * rng.integers(2),
        revenue_rate=varying(money(0.1, rarely_large=True)) if rng.random() < 0.3 else None,
        **keys,
    )


def random_calls(rng, model):
    calls = [("auto", {}), ("auto", {"tolerance": 0.05})]
    is_limited = all(part.max_age for part in model.parts)
    if model.max_replacements or not (model.periods or (model.discount and is_limited)):
        return calls
    if model.periods is None:
        is_quick = len(model.parts) == 1 and model.discount < 0.99
        return [*calls, ("incremental-pruning", {"time_limit": None if is_quick else 1e-9})]
    return [
        ("auto", {}),
        ("backward", {}),
        ("incremental-pruning", {"time_limit": rng.choice([None, None, 1e-9])}),
        ("alpha-min", {"vectors": int(rng.integers(1, 3)), "iterations": 1}),
        *([("epsilon-min", {})] if len(model.parts) == 1 else []),
    ]


def check_result(search, result, optimum, tolerance=1e-7):
    """Probabilities are differences of two floats here, so that 12 digits are all that is asked."""
    model, followed = search.model, search.value(result.policy)
    periods = model.periods or (1 / (1 - model.discount) if model.discount else 1 / STEP)
    rounding = 1e-12 * abs(optimum) + 1e-14 * STEP * periods * max(entries(model.revenue_rate))
    rounding += 1e-100 + 1e-40 * max(max(entries(part.failure_cost)) for part in model.parts)
    assert result.lower - rounding <= optimum <= result.upper + rounding
    assert result.lower <= result.value <= result.upper
    assert result.lower - rounding <= followed <= result.upper + rounding
    is_at_zero = result.status == "optimal" and result.lower <= 0 <= result.upper
    if not is_at_zero and not any("the worst that it can be" in note for note in result.notes):
        assert result.value == pytest.approx(followed, rel=2e-7, abs=rounding)
    if result.status == "optimal" and not is_at_zero:
        assert followed == pytest.approx(optimum, rel=tolerance, abs=rounding)


def check_seed(seed):
    rng = np.random.default_rng(seed)
    try:
        model = random_model(rng)
    except mm.InputError as error:
        if "even new parts miss the floor" not in str(error):
            raise
        return
    with many_digits():
        search = Search(model)
        if (optimum := search.value()) is None:
            with pytest.raises(mm.InfeasibleError):
                mm.solve(model)
            return
        for method, options in random_calls(rng, model):
            result = mm.solve(model, method, **options)
            result = saved_and_loaded(result) if seed % 2 else result
            check_result(search, result, optimum, options.get("tolerance", 1e-7))


@pytest.mark.parametrize("seed", range(12))
def test_bounds_hold_and_the_value_is_that_of_decide(seed):
    check_seed(seed)
