"""Hard surroundings: little memory, a kill, a read-only install; and faults that users of other
packages have reported and no other test covers."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pomdp_cases import tiger
from small_models import MODELS

import maintmodels as mm
from maintmodels.io.model_file import example_texts

posix = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits and signals")

HEAD = 'format = 1\nkind = "{}"\n[time]\n{}\n[[components]]\nname = "a"\nreplace_cost = 1\n{}\n'
LIFE = 'life = { type = "weibull", shape = 3, scale = 1e7 }\nfailure_cost = 9'
LINKED = "".join(
    f'[[components]]\nname = "{i}"\n{LIFE}\nafter = {{ a = 1 }}\nmax_age = 1\n' for i in range(17)
)
NESTED = '{ type = "series", lives = [' * 40 + '{ type = "exponential", mean = 1 }' + "] }" * 40
PAST_A_LIMIT = {
    "parts.toml": HEAD.format("replacement", "", LIFE + "\ncount = 100000000"),
    "periods.toml": HEAD.format("replacement", "periods = 10000000000", LIFE),
    "ages.toml": HEAD.format("replacement", "discount = 0.99999999", LIFE),
    "states.toml": HEAD.format("replacement", "periods = 400", LIFE + "\ncount = 5")
    + "[system]\nsetup_cost = 1",
    "linked.toml": HEAD.format("replacement", "periods = 2", LIFE + "\nmax_age = 1") + LINKED,
    "lists.toml": HEAD.format("replacement", "step = " + "[" * 5000 + "]" * 5000, LIFE),
    "structures.toml": HEAD.format("replacement", "periods = 2", f"life = {NESTED}"),
    "size.toml": "#" * 2**25 + "\n",
    "outage.toml": example_texts()["outage-10-daily"],
    "inspection.toml": example_texts()["inspection-2353"].replace('"blade"', '"b"\ncount = 7'),
    "states.pomdp": "discount: 0.9\nvalues: cost\nstates: 9999999999\nactions: 2\nobservations: 2",
}
CAPPED = """
import resource, sys
import maintmodels as mm
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for name in sys.argv[1:]:
    try:
        model = mm.load_model(name)
        mm.solve(model, "backward" if model.periods else "policy-iteration")
    except mm.InputError as error:
        print(name, error)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
"""


def python(code, *words, cwd, **variables):
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | variables
    line = [sys.executable, "-c", code, *words]
    return subprocess.run(line, cwd=cwd, env=env, capture_output=True, text=True)


@posix
def test_input_past_a_limit_is_refused_before_memory_is_taken(tmp_path):
    for name, text in PAST_A_LIMIT.items():
        (tmp_path / name).write_text(text)
    # By way of a small process, as a child inherits the peak of the one that starts it.
    relay = "import subprocess, sys; subprocess.run([sys.executable, '-c', *sys.argv[1:]])"
    run = python(relay, CAPPED, *PAST_A_LIMIT, cwd=tmp_path)
    *refusals, megabytes = run.stdout.splitlines()
    assert [line.split()[0] for line in refusals] == list(PAST_A_LIMIT), run.stderr
    for line in refusals:
        assert any(word in line for word in ("limit", "memory", "deep", "more than")), line
        assert "ran out" not in line
    assert int(megabytes) < 600


@posix
def test_a_kill_during_a_save_leaves_the_old_file_whole(tmp_path):
    mm.save_result(mm.solve("two-parts"), tmp_path / "result.zip")
    code = """
import os, signal
import maintmodels as mm
from maintmodels.io import result_file
result = mm.load_result("result.zip")
result_file.write_ragged = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
mm.save_result(result, "result.zip")
"""
    before = (tmp_path / "result.zip").read_bytes()
    assert python(code, cwd=tmp_path).returncode == -signal.SIGKILL
    assert (tmp_path / "result.zip").read_bytes() == before


@posix
def test_an_install_where_nothing_can_be_cached(tmp_path):
    """A file in the place of each cache's folder stops even root from writing there."""
    copy = tmp_path / "maintmodels"
    shutil.copytree(Path(mm.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [copy, *filter(Path.is_dir, copy.rglob("*"))]:
        (folder / "__pycache__").touch()
    nowhere = str(copy / "__pycache__")
    code = """
import maintmodels as mm
print(mm.__file__, mm.solve(mm.MDP([[[1.0]]], costs=[[2]], periods=3)).value)
"""
    run = python(code, cwd=tmp_path, HOME=nowhere, XDG_CACHE_HOME=nowhere, NUMBA_CACHE_DIR=nowhere)
    assert (run.stdout, run.stderr) == (f"{copy / '__init__.py'} 6.0\n", "")
    assert not list(tmp_path.rglob("*.nbi"))


MONEY = (
    *("setup_cost", "revenue_rate", "loss_cost", "cost", "replace_cost", "failure_cost"),
    *("inspect_cost", "finding_cost", "after"),
)


def in_units(thing, unit):
    def times(amount):
        if isinstance(amount, dict):
            return {key: times(value) for key, value in amount.items()}
        return (
            mm.Cycle(unit * np.array(amount.cycle))
            if isinstance(amount, mm.Cycle)
            else unit * amount
        )

    changes = {key: times(getattr(thing, key)) for key in thing.model_fields_set & set(MONEY)}
    for key in thing.model_fields_set & {"components", "operations"}:
        changes[key] = [in_units(job, unit) for job in getattr(thing, key)]
    return thing.updated(**changes)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
@pytest.mark.parametrize(
    ("name", "method"),
    [
        *(("infinite", "auto"), ("fixed-lives", "milp"), ("fixed-lives", "lp")),
        *(("outage", "nlp"), ("interval", "auto"), ("group", "auto")),
        *(("inspection", "auto"), ("inspection", "incremental-pruning")),
    ],
)
def test_the_unit_of_money_does_not_matter_in_any_kind(name, method, unit):
    make, optimum = MODELS[name]
    assert mm.solve(in_units(make(), unit), method).value / unit == pytest.approx(optimum, rel=2e-6)


def test_a_discount_near_one_in_a_first_failure_model():
    def solved(discount):
        return mm.solve(mm.load_model("transport", {"time.discount": discount}))

    patient, average = solved(0.99999), solved(None)
    assert patient.status == average.status == "optimal"
    assert patient.value * 1e-5 == pytest.approx(average.value, rel=1e-4)


def test_never_to_replace_is_null_and_not_nan(command):
    words = ["--set", "components.part.life.shape=1", "--json"]
    status, output, _ = command("solve", "age-replacement", *words)
    assert status == 0
    assert '"decision": {"next_stop": null}' in output
    assert "NaN" not in output


def test_an_impossible_observation_is_named():
    sure = tiger(periods=2).updated(observations=[np.eye(2)] * 3)
    with pytest.raises(mm.InputError, match="observation"):
        sure.update([1, 0], 0, 1)


def test_counts_to_plan_with_come_beside_the_cost():
    counts = mm.simulate(MODELS["fixed-lives"][0](), runs=10).to_frame()
    assert counts["replacements"].sum() == 6
    assert counts["failures"].sum() == 4  # while running in periods 1, 3, 5 and 7
