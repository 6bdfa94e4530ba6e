"""This checkout's speed against another's, side by side: `python benchmarks/against.py FOLDER`.

Each checkout has a process of its own, and the two run each case in turns. The shortest time of
each counts. Words after the folder choose the cases that hold one of them. The exit status is 1 if
a case takes over 10% longer here.
"""

import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path

HERE = Path(__file__).resolve().parent.parent
ALLOWED = 1.1
#: A case is repeated for about so many seconds, and at least so many times.
SECONDS, LEAST_TURNS = 4.0, 2
#: And for so long while it seems too slow, since a busy machine only ever adds time.
PATIENCE = 30.0

#: Builds the input, which is not timed, and gives the call that is.
Case = Callable[[], Callable[[], object]]


def cases() -> dict[str, Case]:
    """The work of the other benchmarks, through the public interface alone."""
    import numpy as np
    import pandas as pd
    from scipy import sparse

    import maintmodels as mm

    def solve(make: Callable[[], object], method: str = "auto", **options: object) -> Case:
        def case() -> Callable[[], object]:
            model = make()
            return lambda: mm.solve(model, method, threads=1, **options)

        return case

    def example(name: str, changes: dict | None = None) -> Callable[[], object]:
        return lambda: mm.load_model(name, changes)

    def parts(count: int, scale: float = 8) -> list:
        lives = (mm.Weibull(shape=3, scale=scale * (1 + i / count)) for i in range(count))
        costs = {"replace_cost": 1, "failure_cost": 5}
        return [mm.Component(f"{i}", life=life, **costs) for i, life in enumerate(lives)]

    def worn_plant() -> object:
        moves = 0.5 * (np.eye(25) + np.eye(25, k=1))
        moves[-1, -1] = 1
        wear = mm.Condition(transitions=moves, operating_cost=0.1 * np.arange(25) ** 2)
        worn = [mm.Component(f"{i}", condition=wear, replace_cost=3 + i) for i in range(5)]
        return mm.Replacement(components=worn, setup_cost=9, periods=20)

    def random_mdp(states: int, periods: int | None = None) -> Callable[[], object]:
        rng, pairs = np.random.default_rng(0), 5 * states
        entries = rng.dirichlet(np.ones(10), pairs).ravel(), rng.integers(states, size=10 * pairs)
        matrix = sparse.csr_array((*entries, np.arange(0, 10 * pairs + 1, 10)), (pairs, states))
        owner, action = np.divmod(np.arange(pairs), 5)
        keys = {"costs": rng.random(pairs), "states": owner, "actions": action}
        return lambda: mm.MDP(matrix, **keys, discount=0.98, periods=periods)

    def simulate(make: Callable[[], object], rule: str, runs: int, **limits: float) -> Case:
        def case() -> Callable[[], object]:
            model = make()
            policy = mm.make_policy(model, rule, **limits)
            return lambda: mm.simulate(model, policy, runs=runs)

        return case

    def fit() -> Callable[[], object]:
        records = pd.DataFrame({"time": np.random.default_rng(0).weibull(2.5, 10**6), "event": 1})
        return lambda: mm.fit(records)

    def command(words: str) -> Case:
        line = [sys.executable, "-m", "maintmodels", *words.split()]
        return lambda: lambda: subprocess.run(line, capture_output=True)

    by_auto = (
        "turbine-2 turbine-3 turbine-5 wind-turbine t1 t1-infinite t2 fleet-3 fleet-coupled "
        "transport transport-fine two-parts plant-24 fixed-lives-10 inspection-2353 group-3 "
        "age-replacement"
    )
    found = {name: solve(example(name)) for name in by_auto.split()}
    for name, method in [
        *(("t1-infinite", method) for method in ("lp", "approximate-lp", "lstd", "adp")),
        *(("fleet-coupled", method) for method in ("approximate-lp", "lstd")),
        *(("t2", method) for method in ("adp", "interpolation", "rollout")),
        *(("inspection-2353", method) for method in ("incremental-pruning", "alpha-min")),
        ("outage-3-daily", "nlp"),
        ("outage-10-daily", "search"),
    ]:
        found[f"{name} by {method}"] = solve(example(name), method)
    five_parts = example("group-3", {"components.unit.count": 5})
    return found | {
        "fleet-6 by lstd": solve(example("fleet-6"), "lstd", trajectories=200, length=100),
        "outage-3 by nlp, cold": solve(example("outage-3"), "nlp", start="cold", polish=False),
        "group of five": solve(five_parts, tolerance=0.01),
        "9.8 million states": solve(worn_plant, "backward"),
        "random MDP, 1,000 states": solve(random_mdp(1000)),
        "random MDP, 50,000 states": solve(random_mdp(50_000)),
        "random MDP, 50,000 states, 50 periods": solve(random_mdp(50_000, 50)),
        "transport as a plain MDP": solve(lambda: mm.to_mdp("transport")),
        "3,000 periods of t1": solve(example("t1", {"time.periods": 3000})),
        "2,000 periods of inspection-601": solve(example("inspection-601", {"time.periods": 2000})),
        "200 parts apart": solve(lambda: mm.Replacement(components=parts(200), periods=30)),
        "20,000 ages": solve(lambda: mm.Replacement(components=parts(1, 2e4), discount=0.99995)),
        "simulating t1": simulate(example("t1"), "run-to-failure", 200_000),
        "simulating plant-24": simulate(
            example("plant-24"), "age", 5000, limits=20, opportunistic_limits=10
        ),
        "simulating 100 parts": simulate(
            lambda: mm.Replacement(components=parts(100), periods=50), "run-to-failure", 10_000
        ),
        "fitting a million records": fit,
        "command --help": command("--help"),
        "command solve t1": command("solve t1"),
        "command, wrong method": command("solve plant-24 --method backward"),
        "command, too large": command("solve plant-24 --method value-iteration"),
    }


def serve(checkout: Path, pipe: Connection) -> None:
    """Send the cases' names, and then answer each name with the seconds of one run."""
    os.chdir(checkout)
    sys.path.insert(0, str(checkout))
    known = cases()
    pipe.send(list(known))
    for name in iter(pipe.recv, None):
        run = known[name]()
        started = time.perf_counter()
        run()
        pipe.send(time.perf_counter() - started)


def shortest_times(name: str, pipes: list[Connection]) -> tuple[float, float]:
    def timed(pipe: Connection) -> float:
        pipe.send(name)
        return pipe.recv()

    turns = [[timed(pipe) for pipe in pipes]]  # the first may compile kernels
    started = time.perf_counter()
    while True:
        turns.append([timed(pipe) for pipe in pipes])
        here, there = (min(own) for own in zip(*turns, strict=True))
        enough = SECONDS if here <= ALLOWED * there else PATIENCE
        if len(turns) > LEAST_TURNS and time.perf_counter() - started > enough:
            return here, there


def main(folder: str, *words: str) -> int:
    if not Path(folder, "maintmodels").is_dir():
        sys.exit(f"{folder} is no checkout. Make one by `git worktree add {folder} COMMIT`.")
    context, pipes, servers = multiprocessing.get_context("spawn"), [], []
    for checkout in (HERE, Path(folder).resolve()):
        ours, theirs = context.Pipe()
        servers.append(context.Process(target=serve, args=(checkout, theirs), daemon=True))
        servers[-1].start()
        pipes.append(ours)
    names, _ = (pipe.recv() for pipe in pipes)
    print("| Case | Here | There | Ratio |\n|---|---|---|---|")
    ratios = []
    for name in names:
        if not words or any(word in name for word in words):
            here, there = shortest_times(name, pipes)
            ratios.append(here / there)
            print(f"| {name} | {here:.3g} s | {there:.3g} s | {here / there:.2f} |", flush=True)
    for pipe, server in zip(pipes, servers, strict=True):
        pipe.send(None)
        server.join()
    return 1 if max(ratios, default=0) > ALLOWED else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
