"""A slow, plain solver for replacement models, which shares no code with the package.

It takes the dict that tomllib makes of a valid model file and lists every reachable state, every
set of parts and every outcome. Money read from a CSV file is not supported.

Inside, a state is a tuple with an age, FAILED or a condition index for each part.
"""

import decimal
import itertools
import math
from decimal import Decimal
from functools import cache

import numpy as np
from scipy import integrate, sparse, special
from scipy.sparse.linalg import spsolve

FAILED = "failed"
AGE_ROUNDING = 1e-9
FLOOR_ROUNDING = 1e-12

# Over an infinite horizon, ages that a part reaches with less than this chance are merged ...
CAP_SURVIVAL = 1e-16
# ... after some more periods, if the failure of another part can let it age for free.
CAP_EXTRA_PERIODS = 6
# The cap bends the values of the ages just under it, so `visited` stops well short.
TRUSTED_SURVIVAL = 1e-6

# A long-run average is found as a discounted value, with a discount this close to 1, in
# arithmetic of so many digits. Even the rarest event that a float can hold then counts.
NEARLY_NO_DISCOUNT, DIGITS = Decimal("1e-400"), 900
# That arithmetic is also used where a cost is so many times a value, which its rounding would hide.
LARGE_RATIO = 1e3


def at(series, period):
    """The entry for a period of a number, a list or a cycle."""
    if isinstance(series, dict):
        return series["cycle"][period % len(series["cycle"])]
    return series[period] if isinstance(series, list) else series


def entries(series):
    if isinstance(series, dict):
        return series["cycle"]
    return series if isinstance(series, list) else [series]


def cycle_length(item):
    """The least common multiple of the lengths of all cycles anywhere in a document."""
    if isinstance(item, dict):
        if isinstance(item.get("cycle"), list):
            return len(item["cycle"])
        return cycle_length(list(item.values()))
    return math.lcm(*map(cycle_length, item)) if isinstance(item, list) else 1


def subsets(items):
    items = list(items)
    for size in range(len(items) + 1):
        yield from itertools.combinations(items, size)


def reached(age, limit):
    return age >= limit * (1 - AGE_ROUNDING)


def support(life):
    """The ages between which a life from SciPy can end."""
    end = life["loc"] + life["scale"] if life["family"] == "uniform" else math.inf
    return life["loc"], end


def log_survival(life, age):
    """log S(age) of a life that has a density."""
    if age <= 0:
        return 0.0
    if life["type"] == "scipy":
        begin, end = support(life)
        if age <= begin * (1 + 1e-13):
            return 0.0
        if reached(age, end):
            return -math.inf
        x = (age - begin) / life["scale"]
        return math.log1p(-x) if life["family"] == "uniform" else -(x ** life.get("c", 1))
    match life["type"]:
        case "exponential":
            return -age / life["mean"]
        case "weibull":
            return -((age / life["scale"]) ** life["shape"])
        case "lognormal":
            return float(special.log_ndtr(-math.log(age / life["scale"]) / life["shape"]))
        case "gamma":
            below = special.gammainc(life["shape"], age / life["scale"])
            if below < 0.5:
                return math.log1p(-below)
            above = special.gammaincc(life["shape"], age / life["scale"])
            return math.log(above) if above else -math.inf
    raise ValueError(life["type"])


def log_density(life, age):
    if life["type"] == "exponential":
        return -age / life["mean"] - math.log(life["mean"])
    shape, scale = life["shape"], life["scale"]
    x = age / scale
    match life["type"]:
        case "weibull":
            return math.log(shape / scale) + (shape - 1) * math.log(x) - x**shape
        case "lognormal":
            return -0.5 * (math.log(x) / shape) ** 2 - math.log(age * shape * math.tau**0.5)
        case "gamma":
            return (shape - 1) * math.log(x) - x - math.lgamma(shape) - math.log(scale)
    raise ValueError(life["type"])


class LifePart:
    """A part that ages and fails. A `moment` is a fraction of the period, from 0 to 1."""

    def __init__(self, spec, step, extra_periods=0):
        self.life = spec["life"]
        self.type = self.life["type"]
        self.max_age = spec.get("max_age", math.inf)
        self.uses = [step * rate for rate in entries(spec.get("usage_rate", 1))]
        self.grid = self.uses[0] if len(set(self.uses)) == 1 else None
        self.start_age = self.snap(spec.get("age", 0))
        self.start = FAILED if spec.get("failed") else self.start_age
        self.cap, self.trusted_age = self.find_cap(extra_periods)

    def use(self, period):
        return self.uses[period % len(self.uses)]

    def snap(self, age):
        return float(round(round(age / self.grid) * self.grid if self.grid else age, 12))

    def older(self, age, period):
        return self.snap(age + self.use(period))

    def find_cap(self, extra_periods):
        """The age from which all ages are one state, and the age up to which that is harmless."""
        if self.max_age < math.inf or max(self.uses) == 0:
            return math.inf, math.inf
        if self.type == "exponential":
            return 0.0, math.inf
        if self.type == "fixed":
            return self.life["length"], math.inf
        if self.type == "discrete":
            return self.snap((len(self.life["hazard"]) - 1) * self.grid), math.inf
        if self.life.get("family") == "uniform":
            return support(self.life)[1], math.inf
        if self.life.get("family") == "expon":
            return self.life["loc"], math.inf
        stride = max(self.uses)
        cap = self.last_age_above(CAP_SURVIVAL, stride) + (1 + extra_periods) * stride
        return cap, self.last_age_above(TRUSTED_SURVIVAL, stride)

    def last_age_above(self, survival, stride):
        limit = log_survival(self.life, self.start_age) + math.log(survival)
        age = self.start_age
        if log_survival(self.life, age + 10_000 * stride) >= limit:
            return math.inf
        while log_survival(self.life, age + stride) >= limit:
            age += stride
        return self.snap(age)

    def hazard(self, age):
        hazards = self.life["hazard"]
        index = min(round(age / self.grid), len(hazards) - 1)
        return 1 if 1 in hazards[:index] else hazards[index]

    def log_lasts(self, age, period, moment=1):
        """The log of the chance that the part, on its own, still works at that moment."""
        later = age + moment * self.use(period)
        if self.type == "fixed":
            return -math.inf if reached(later, self.life["length"]) else 0.0
        if self.type == "discrete":
            chance = moment * self.hazard(age)
            return math.log1p(-chance) if chance < 1 else -math.inf
        if self.is_overdue(age):
            return -math.inf
        return log_survival(self.life, later) - log_survival(self.life, age)

    def is_overdue(self, age):
        """Whether the part is older than its life can be."""
        return self.type == "scipy" and reached(age, support(self.life)[1])

    def density(self, age, period, moment):
        """The density of the moment of failure, for any life but a fixed one."""
        if self.type == "discrete":
            return self.hazard(age)
        use = self.use(period)
        log = log_density(self.life, age + moment * use) - log_survival(self.life, age)
        return use * math.exp(log)

    def fixed_moment(self, age, period):
        """When a fixed life that ends within this period does so."""
        if self.is_overdue(age) or reached(age, self.life["length"]):
            return 0.0
        return min(1.0, (self.life["length"] - age) / self.use(period))


def quadrature(function, low, high, *arguments):
    accuracy = {"epsabs": 1e-30, "epsrel": 1e-11, "limit": 200, "full_output": True}
    return integrate.quad(function, low, high, args=arguments, **accuracy)[0]


def first_failure(running, period):
    """For each (part, age) that may fail, the chance that it is the first to: Koivisto's eq. 4."""
    fixed = {
        k: part.fixed_moment(age, period)
        for k, (part, age) in enumerate(running)
        if part.type == "fixed" or part.is_overdue(age)
    }
    smooth = [k for k in range(len(running)) if k not in fixed]

    def all_last(indices, moment):
        return math.exp(
            sum(running[k][0].log_lasts(running[k][1], period, moment) for k in indices)
        )

    def integrand(root, k, others):
        # The moment is root**2, which tames a density that is infinite at age 0.
        part, age = running[k]
        return 2 * root * part.density(age, period, root**2) * all_last(others, root**2)

    def over_hazard(k, others, low, high):
        # The variable is the cumulative hazard of part k, so no density is needed.
        part, age = running[k]
        life, before = part.life, -log_survival(part.life, age)

        def fails_first(hazard):
            total, is_uniform = before + hazard, life["family"] == "uniform"
            x = -math.expm1(-total) if is_uniform else total ** (1 / life.get("c", 1))
            moment = (life["loc"] + life["scale"] * x - age) / part.use(period)
            return math.exp(-hazard) * all_last(others, min(max(moment, low), high))

        ends = [min(-part.log_lasts(age, period, moment), 50) for moment in (low, high)]
        return quadrature(fails_first, *ends) if ends[0] < ends[1] else 0.0

    chances = [0.0] * len(running)
    end = min(fixed.values(), default=1.0)
    tied = [k for k, moment in fixed.items() if moment <= end + AGE_ROUNDING]
    for k in tied:
        chances[k] = all_last(smooth, end) / len(tied)
    if end > 0:
        while all_last(smooth, end / 2) < 1e-30:  # or the quadrature may miss a narrow peak
            end /= 2
        kinks = {
            (edge - age) / part.use(period)
            for part, age in running
            if part.type == "scipy" and part.use(period)
            for edge in support(part.life)
        }
        cuts = [0.0, *sorted(kink for kink in kinks if 1e-9 < kink < end - 1e-9), end]
        for k, (low, high) in itertools.product(smooth, itertools.pairwise(cuts)):
            others = [j for j in smooth if j != k]
            if running[k][0].type == "scipy":
                chances[k] += over_hazard(k, others, low, high)
            else:
                chances[k] += quadrature(integrand, low**0.5, high**0.5, k, others)
    return chances


def first_failure_approx(logs):
    """Koivisto's eq. 6, from the log of the chance of each part to last."""
    sure = [log == -math.inf for log in logs]
    if any(sure):
        return [flag / sum(sure) for flag in sure]
    # B_i is R_sys * (1 - R_i) / R_i, and only the ratios of the B_i matter.
    weights = [-math.expm1(log) * math.exp(min(logs) - log) for log in logs]
    return [-math.expm1(sum(logs)) * weight / sum(weights) for weight in weights]


def expand(components):
    """One entry for each part, with `count` spelt out."""
    specs = []
    for spec in components:
        count = spec.get("count", 1)
        for k in range(1, count + 1):
            specs.append({**spec, "name": spec["name"] if count == 1 else f"{spec['name']} {k}"})
    return specs


def tree_cost(parts, operations, period):
    """The cheapest tree from the root (None) over these parts and any operations, or infinity."""

    def arcs(spec, direct):
        found = {name: at(cost, period) for name, cost in spec.get("after", {}).items()}
        if direct in spec or "after" not in spec:
            found[None] = at(spec.get(direct, 0), period)
        return found

    def leads_to_root(node, parent):
        for _ in parent:
            node = parent[node]
            if node is None:
                return True
        return False

    best = math.inf
    for done in subsets(operations):
        into = {spec["name"]: arcs(spec, "replace_cost") for spec in parts}
        into |= {spec["name"]: arcs(spec, "cost") for spec in done}
        options = [[p for p in into[node] if p is None or p in into] for node in into]
        for choice in itertools.product(*options):
            parent = dict(zip(into, choice, strict=True))
            if all(leads_to_root(node, parent) for node in parent):
                best = min(best, sum(into[node][parent[node]] for node in parent))
    return best


class BruteForce:
    """The optimum of a replacement model.

    `value` is the cost from the start state, or revenue less cost if the model has a
    `revenue_rate`, or None if no policy keeps the constraints for sure.
    """

    def __init__(self, document):
        time = document.get("time", {})
        self.step = time.get("step", 1)
        self.periods = time.get("periods")
        self.discount = time.get("discount")
        if "discount_rate" in time:
            self.discount = math.exp(-time["discount_rate"] * self.step)
        if self.periods is not None and self.discount is None:
            self.discount = 1.0
        self.cycle = cycle_length(document)

        self.system = document.get("system", {})
        self.failures = self.system.get("failures", "independent")
        self.operations = document.get("operations", [])
        self.specs = expand(document["components"])
        self.names = [spec["name"] for spec in self.specs]
        self.sets = list(subsets(range(len(self.specs))))
        extra = 0 if self.failures == "independent" else CAP_EXTRA_PERIODS
        self.lives = {
            i: LifePart(spec, self.step, extra)
            for i, spec in enumerate(self.specs)
            if "life" in spec
        }
        self.start = tuple(
            self.lives[i].start if i in self.lives else spec.get("state", 0)
            for i, spec in enumerate(self.specs)
        )

        for name in ("set_cost", "logs", "outcomes", "choices", "key", "best", "future"):
            setattr(self, name, cache(getattr(self, name)))
        self.found = self.explore()
        if self.periods is None:
            self.values = self.solve_infinite()
        self.value = self.report(self.best(self.start, 0))

    def visited(self):
        """Yield (period, state) for the reachable states that have a feasible policy.

        Over an infinite horizon, merged ages appear as the first real state that was found, and
        the ages that are close to a cap (see TRUSTED_SURVIVAL) are left out.
        """
        for state, period in self.found.values():
            near_cap = self.periods is None and any(
                state[i] != FAILED and state[i] > part.trusted_age for i, part in self.lives.items()
            )
            if not near_cap and self.best(state, period) < math.inf:
                yield period, dict(zip(self.names, state, strict=True))

    def cost_to_go(self, state, period):
        """For each allowed set with a finite cost: the cost of it now and the optimum after.

        Costs are discounted to the given period, and leave out revenue.
        """
        if self.discount is None:
            raise ValueError("a long-run average has no cost to go")
        levels = [state[name] for name in self.names]
        for i, part in self.lives.items():
            if levels[i] != FAILED:
                levels[i] = part.snap(levels[i])
        if self.periods is None:
            period %= self.cycle
        return {
            tuple(self.names[i] for i in chosen): total
            for chosen, total in self.totals(tuple(levels), period).items()
            if total < math.inf
        }

    # One period. `after` is the state right after the decision; in it, a condition part that was
    # just replaced is None.

    def set_cost(self, chosen, period):
        if not chosen:
            return 0.0
        tree = tree_cost([self.specs[i] for i in chosen], self.operations, period)
        return at(self.system.get("setup_cost", 0), period) + tree

    def logs(self, after, period):
        """For each working part with a life, the log of its chance to last the period."""
        return {
            i: part.log_lasts(after[i], period)
            for i, part in self.lives.items()
            if after[i] != FAILED
        }

    def meets_floor(self, after, period):
        if "min_reliability" not in self.system:
            return True
        reliability = math.exp(sum(self.logs(after, period).values()))
        return reliability >= self.system["min_reliability"] * (1 - FLOOR_ROUNDING)

    def choices(self, state, period):
        """Every allowed set, as (indices, cost of this period, state after the decision)."""
        failed = {i for i in self.lives if state[i] == FAILED}
        too_old = {
            i
            for i, part in self.lives.items()
            if i not in failed and reached(state[i], part.max_age)
        }
        forced = too_old | {i for i in failed if "down_cost" not in self.specs[i]}
        may_stop = (
            self.system.get("maintain", "any_period") == "any_period"
            or failed
            or too_old
            or not self.meets_floor(state, period)
        )
        allowed = []
        for chosen in self.sets if may_stop else [()]:
            if len(chosen) > self.system.get("max_replacements", math.inf):
                continue
            if not forced.issubset(chosen):
                continue
            cost = self.set_cost(chosen, period)
            after = list(state)
            for i in chosen:
                after[i] = 0.0 if i in self.lives else None
            after = tuple(after)
            if cost == math.inf or not self.meets_floor(after, period):
                continue
            for i, spec in enumerate(self.specs):
                if i in failed:
                    cost += at(
                        spec.get("failure_cost", 0) if i in chosen else spec["down_cost"], period
                    )
                elif i not in self.lives:
                    cost += spec["condition"]["operating_cost"][0 if i in chosen else state[i]]
            allowed.append((chosen, cost, after))
        return allowed

    def failing_sets(self, after, period):
        """Every (set of parts that fail in the period, its chance)."""
        logs = self.logs(after, period)
        logs = {i: log for i, log in logs.items() if log < 0}
        if self.failures == "independent" or len(logs) < 2:
            return [
                (
                    failing,
                    math.prod(
                        -math.expm1(log) if i in failing else math.exp(log)
                        for i, log in logs.items()
                    ),
                )
                for failing in subsets(logs)
            ]
        if self.failures == "first":
            chances = first_failure([(self.lives[i], after[i]) for i in logs], period)
        else:
            chances = first_failure_approx(list(logs.values()))
        none = math.exp(sum(logs.values()))
        total = none + sum(chances)
        assert abs(total - 1) < 1e-9, (after, period, total)
        return [((), none / total)] + [
            ((i,), p / total) for i, p in zip(logs, chances, strict=True)
        ]

    def outcomes(self, after, period):
        """Every (state at the next decision, its chance), where that chance is positive."""
        moves = []
        for i, spec in enumerate(self.specs):
            if i in self.lives:
                level = FAILED if after[i] == FAILED else self.lives[i].older(after[i], period)
                moves.append([(level, 1.0)])
            elif after[i] is None:
                moves.append([(0, 1.0)])
            else:
                row = spec["condition"]["transitions"][after[i]]
                moves.append([(level, p / sum(row)) for level, p in enumerate(row) if p > 0])
        failing_sets = [(f, p) for f, p in self.failing_sets(after, period) if p > 0]
        results = []
        for move in itertools.product(*moves):
            moved = math.prod(p for _, p in move)
            for failing, chance in failing_sets:
                state = tuple(FAILED if i in failing else m[0] for i, m in enumerate(move))
                if moved * chance > 0:
                    results.append((state, moved * chance))
        return results

    # All periods.

    def following(self, period):
        return period + 1 if self.periods is not None else (period + 1) % self.cycle

    def key(self, state, period):
        """States with the same key count as one."""
        if self.periods is not None:
            return state, period
        levels = list(state)
        for i, part in self.lives.items():
            if levels[i] != FAILED:
                levels[i] = min(levels[i], part.cap)
        return tuple(levels), period

    def explore(self):
        """Key -> (state, period), for all that any run of allowed sets can reach."""
        queue = [(self.start, 0)]
        found = {self.key(self.start, 0): queue[0]}
        for state, period in queue:
            later = self.following(period)
            if later == self.periods:
                continue
            for _, _, after in self.choices(state, period):
                for successor, _ in self.outcomes(after, period):
                    key = self.key(successor, later)
                    if key not in found:
                        found[key] = (successor, later)
                        queue.append(found[key])
        return found

    def future(self, after, period):
        later = self.following(period)
        if later == self.periods:
            return 0.0
        return sum(p * self.best(state, later) for state, p in self.outcomes(after, period))

    def totals(self, state, period):
        return {
            chosen: cost + self.discount * self.future(after, period)
            for chosen, cost, after in self.choices(state, period)
        }

    def best(self, state, period):
        """The least cost from here; without discount or end, the least average per period."""
        if self.periods is None:
            return self.values[self.key(state, period)]
        return min(self.totals(state, period).values(), default=math.inf)

    def solve_infinite(self):
        number = {key: s for s, key in enumerate(self.found)}
        owners, costs, rows, columns, chances = [], [], [], [], []
        for s, (state, period) in enumerate(self.found.values()):
            later = self.following(period)
            for _, cost, after in self.choices(state, period):
                for successor, chance in self.outcomes(after, period):
                    rows.append(len(owners))
                    columns.append(number[self.key(successor, later)])
                    chances.append(chance)
                owners.append(s)
                costs.append(cost)
        moves = sparse.csr_array((chances, (rows, columns)), shape=(len(owners), len(number)))
        values = solve_pairs(np.array(owners, int), np.array(costs, float), moves, self.discount)
        return dict(zip(number, values.tolist(), strict=True))

    def report(self, cost):
        if cost == math.inf:
            return None
        if self.discount is None:
            cost /= self.step
        if "revenue_rate" not in self.system:
            return cost
        rates = [at(self.system["revenue_rate"], k) for k in range(self.periods or self.cycle)]
        if self.discount is None:
            return sum(rates) / len(rates) - cost
        revenue = sum(rate * self.step * self.discount**k for k, rate in enumerate(rates))
        if self.periods is None:
            revenue /= 1 - self.discount**self.cycle
        return revenue - cost


def solve_arrays(transitions, costs, discount, periods, precise=False):
    """The optimal value of each state; infinity where a barred action can't be avoided for sure.

    `transitions` is [S, A, S]; `costs` is [S, A], with infinity for a barred action. With neither
    `discount` nor `periods`, the value is the long-run average cost per period. `precise` asks
    for the last digit of an infinite horizon.
    """
    transitions, costs = np.asarray(transitions, float), np.asarray(costs, float)
    allowed = np.isfinite(costs)
    if periods is None:
        moves = sparse.csr_array(transitions[allowed])
        return solve_pairs(np.nonzero(allowed)[0], costs[allowed], moves, discount, precise)
    values = np.zeros(len(costs))
    for _ in range(periods):
        dead = np.isinf(values)
        future = transitions @ np.where(dead, 0, values)
        totals = costs + (1 if discount is None else discount) * future
        totals[~allowed | (transitions[:, :, dead] > 0).any(axis=2)] = np.inf
        values = totals.min(axis=1)
    return values


def solve_pairs(owners, costs, moves, discount, precise=False):
    """Solve an infinite horizon, given the state, cost and chances of each allowed action."""
    alive = np.ones(moves.shape[1], bool)
    while True:
        safe = moves @ (~alive).astype(float) == 0
        still = np.isin(np.arange(len(alive)), owners[safe])
        if (still == alive).all():
            break
        alive = still
    values = np.full(len(alive), np.inf)
    if alive.any():
        owners = (np.cumsum(alive) - 1)[owners[safe]]
        costs, moves = costs[safe], moves[np.flatnonzero(safe)][:, np.flatnonzero(alive)]
        values[alive], policy, settled = policy_iteration(owners, costs, moves, discount or 0.9999)
        is_swamped = np.abs(costs).max() > LARGE_RATIO * np.abs(values[alive]).min()
        if precise or discount is None or is_swamped or not settled:
            values[alive] = precise_policy_iteration(owners, costs, moves, discount, policy)
    return values


def policy_iteration(owners, costs, moves, discount):
    size = moves.shape[1]

    def cheapest(totals):
        order = np.lexsort((totals, owners))
        return order[np.searchsorted(owners[order], np.arange(size))]

    policy = cheapest(costs)
    for _ in range(100):
        matrix = sparse.eye_array(size) - discount * moves[policy]
        values = np.atleast_1d(spsolve(matrix.tocsc(), costs[policy]))
        totals = costs + discount * (moves @ values)
        greedy = cheapest(totals)
        better = totals[greedy] < totals[policy] - 1e-13 * (1 + np.abs(values).max())
        if not better.any():
            return values, policy, True
        policy = np.where(better, greedy, policy)
    return values, policy, False


def precise_policy_iteration(owners, costs, moves, discount, policy):
    """The least value of each state, or with no discount its least long-run average."""
    with decimal.localcontext(prec=DIGITS):
        costs = [Decimal(cost) for cost in costs.tolist()]
        rows = decimal_rows(moves, Decimal(discount or 1 - NEARLY_NO_DISCOUNT))
        margin = Decimal("1e-45") * (1 + max(map(abs, costs)))
        policy = policy.tolist()
        while True:
            values = eliminate([costs[pair] for pair in policy], [rows[pair] for pair in policy])
            least, before = [value - margin for value in values], list(policy)
            for pair, state in enumerate(owners.tolist()):
                total = costs[pair] + sum(p * values[to] for to, p in rows[pair].items())
                if total < least[state]:
                    least[state], policy[state] = total, pair
            if policy == before:
                return [float(value * (1 if discount else NEARLY_NO_DISCOUNT)) for value in values]


def decimal_rows(moves, discount):
    """Each row as {next state: discounted probability}. Before the discount it sums to 1."""
    rows = []
    for begin, end in itertools.pairwise(moves.indptr):
        entries = [Decimal(p) for p in moves.data[begin:end].tolist()]
        factor = discount / sum(entries)
        targets = moves.indices[begin:end].tolist()
        rows.append({to: p * factor for to, p in zip(targets, entries, strict=True) if p})
    return rows


def eliminate(costs, rows):
    """Solve v = costs + rows v by Gaussian elimination, the state with the least fill-in first."""
    costs, rows = list(costs), [dict(row) for row in rows]
    sources = [set() for _ in rows]
    for state, row in enumerate(rows):
        for to in row:
            sources[to].add(state)
    left, order = set(range(len(rows))), []
    while left:
        state = min(left, key=lambda s: len(sources[s]) * len(rows[s]))
        left.remove(state)
        order.append(state)
        stays = 1 / (1 - rows[state].pop(state, Decimal(0)))
        costs[state] *= stays
        rows[state] = {to: p * stays for to, p in rows[state].items()}
        for to in rows[state]:
            sources[to].discard(state)
        for source in sources[state] - {state}:
            share = rows[source].pop(state)
            costs[source] += share * costs[state]
            for to, p in rows[state].items():
                rows[source][to] = rows[source].get(to, 0) + share * p
                sources[to].add(source)
    for state in reversed(order):
        costs[state] += sum(p * costs[to] for to, p in rows[state].items())
    return costs
