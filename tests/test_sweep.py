"""Sweeps and shared simulations: on threads, local processes and a Dask cluster on loopback."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import psutil
import pytest

import maintmodels as mm
from maintmodels.workers import LocalProcesses

COSTS = {"system.setup_cost": [0, 5, 20]}


class Counting(ThreadPoolExecutor):
    count = 0

    def submit(self, *args):
        self.count += 1
        return super().submit(*args)


def counted(*args, **kwargs):
    with Counting(1) as executor:
        return mm.sweep(*args, executor=executor, **kwargs), executor.count


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.drop(columns="seconds"), other.drop(columns="seconds"))


def test_rows_are_those_of_single_solves_in_order():
    frame, _ = counted("t1-infinite", COSTS, methods=["auto", "value-iteration"], seeds=[1])
    assert list(frame.columns[:4]) == ["system.setup_cost", "method", "seed", "status"]
    assert frame["system.setup_cost"].tolist() == [0, 0, 5, 5, 20, 20]
    for row in frame.to_dict("records"):
        model = mm.load_model("t1-infinite", {"system.setup_cost": row["system.setup_cost"]})
        assert row["value"] == mm.solve(model, row["method"]).value
    assert frame["error"].isna().all()


def test_a_model_in_python_and_cases_one_by_one():
    model = mm.load_model("t1")
    cases = pd.DataFrame({"components.a.life.scale": [4.0, 5.0], "time.periods": [10, 31]})
    frame, _ = counted(model, cases)
    assert frame["value"][1] == pytest.approx(173.889448)
    assert frame["value"][0] == mm.solve(mm.load_model("t1", cases.to_dict("records")[0])).value


def test_a_case_that_fails_is_a_row():
    frame, _ = counted("two-parts", {"system.setup_cost": [-1, 10]}, methods=["auto", "fast"])
    assert frame["status"].tolist() == ["error", "error", "optimal", "error"]
    assert "must not be negative" in frame["error"][0]
    assert "no method 'fast'" in frame["error"][3]


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({"system.setup_cst": [1, 2]}, "Did you mean 'setup_cost'"),
        ({"system.setup_cost": []}, "no case"),
        ({"system.setup_cost": range(2000), "time.step": range(2000)}, "limit is 1,000,000"),
        (3, "dict of lists"),
    ],
)
def test_a_wrong_sweep_is_refused(vary, message):
    with pytest.raises(mm.InputError, match=message):
        mm.sweep("two-parts", vary)


def test_only_what_is_missing_or_changed_is_solved_again(tmp_path):
    plant, output = tmp_path / "plant.toml", tmp_path / "rows.csv"
    text = 'format = 1\nkind = "replacement"\n[time]\nperiods = 9\n[[components]]\nname = "a"\n'
    text += 'life = { type = "fixed", length = 2 }\nreplace_cost = '
    plant.write_text(text + "1")
    first, count = counted(plant, COSTS, output=output)
    assert (count, first["value"].tolist()) == (3, [4, 24, 84])
    assert pd.read_csv(output)["value"].tolist() == [4, 24, 84]

    journal = tmp_path / "rows.csv.jsonl"
    journal.write_bytes(journal.read_bytes()[:-20])  # as a kill in mid-line leaves it
    again, count = counted(plant, COSTS, output=output)
    assert count == 1
    assert_same(first, again)
    assert counted(plant, COSTS, output=output)[1] == 0
    assert counted(plant, COSTS, output=output, tolerance=1e-3)[1] == 3

    plant.write_text(text + "2")
    changed, count = counted(plant, COSTS, output=output)
    assert (count, changed["value"].tolist()) == (3, [8, 28, 88])


def test_another_file_is_not_taken_for_a_journal(tmp_path):
    (path := tmp_path / "notes.jsonl").write_text('{"mine": 1}\n')
    with pytest.raises(mm.InputError, match="not a sweep's file"):
        mm.sweep("two-parts", output=path)
    assert path.read_text() == '{"mine": 1}\n'


def test_a_killed_sweep_resumes(tmp_path, command):
    costs = ",".join(map(str, range(1, 41)))
    words = ["sweep", "t2", "--vary", f"system.setup_cost={costs}", "--output", "rows.jsonl"]
    process = psutil.Popen([sys.executable, "-m", "maintmodels", *words, "--workers", "1"])
    journal = tmp_path / "rows.jsonl"
    while process.poll() is None and (not journal.exists() or journal.read_text().count("\n") < 4):
        time.sleep(0.01)
    for own in [*process.children(recursive=True), process]:
        own.kill()
    process.wait()
    kept = [json.loads(line)["row"] for line in journal.read_text().splitlines()[1:4]]

    status, output, _ = command(*words, "--json")
    rows = json.loads(output)["rows"]
    assert (status, len(rows), journal.read_text().count('"optimal"')) == (0, 40, 40)
    assert {row["seconds"] for row in kept} < {row["seconds"] for row in rows}
    assert rows[19]["value"] == pytest.approx(240.081189)


def test_a_script_needs_no_main_guard(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import maintmodels as mm\nprint(mm.sweep('two-parts', workers=1)['value'][0])"
    )
    assert subprocess.check_output([sys.executable, script], text=True) == "22.0\n"


def test_a_worker_that_dies_takes_only_its_own_task():
    with LocalProcesses(1) as pool:
        dying, next_one = pool.submit(os._exit, 1), pool.submit(os.getenv, "OMP_NUM_THREADS")
        with pytest.raises(mm.SolverError, match="died"):
            dying.result()
        assert next_one.result() == "1"


def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    vary, journal = {"system.setup_cost": range(1, 41)}, tmp_path / "rows.jsonl"
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim, lines_at_kill = next(iter(client.run(os.getpid).values())), []

        def kill_on_the_way():
            while not journal.exists() or (lines := journal.read_text().count("\n")) < 3:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            lines_at_kill.append(lines)

        threading.Thread(target=kill_on_the_way, daemon=True).start()
        frame = mm.sweep("t2", vary, executor=cluster.scheduler_address, output=journal)
        shared = mm.simulate("t1", runs=5500, seed=3, executor=client)
    assert lines_at_kill[0] < 41
    assert_same(frame, counted("t2", vary)[0])
    assert shared.to_dict() == mm.simulate("t1", runs=5500, seed=3).to_dict()


def test_a_simulation_is_the_same_on_local_processes():
    alone, shared = (mm.simulate("t1", runs=2500, seed=1, workers=n) for n in (None, 2))
    assert (alone.values == shared.values).all()
    assert alone.tables == shared.tables
