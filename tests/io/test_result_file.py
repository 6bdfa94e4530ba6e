"""Saved results: round trips, damaged files, and saves that fail."""

import errno
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import maintmodels as mm
from maintmodels.io import result_file
from maintmodels.replacement.exact import saved as exact_saved

FORMAT_1 = Path(__file__).parents[1] / "format_1"


@pytest.fixture
def saved(tmp_path):
    mm.save_result(mm.solve("two-parts"), tmp_path / "result.zip")
    return tmp_path / "result.zip"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as archive:
        for member, data in members.items():
            archive.writestr(member, data)


@pytest.mark.parametrize("model", ["t1", "transport", "fleet-6", "seasonal"])
def test_a_result_comes_back_whole(model, tmp_path):
    result = mm.solve(model)
    mm.save_result(result, tmp_path / "result")
    again = mm.load_result(tmp_path / "result")
    assert (again.to_dict(), again.model) == (result.to_dict(), result.model)
    assert again.policy.cost_to_go() == result.policy.cost_to_go()


def test_decisions_come_from_the_file_without_a_solve(saved, monkeypatch):
    monkeypatch.setattr(exact_saved, "solve_from", None)
    monkeypatch.setattr(exact_saved, "partial", lambda *_: None)
    assert mm.load_result(saved).policy.decide({"first": mm.FAILED, "second": 1}, 1) == ("first",)


def test_a_scipy_life_is_saved_by_name_or_refused(tmp_path):
    def solved(life):
        part = mm.Component("a", life=life, replace_cost=1, failure_cost=5)
        return mm.solve(mm.Replacement(components=[part], periods=6))

    result = solved(stats.fisk(4, scale=3))
    mm.save_result(result, tmp_path / "named.zip")
    assert mm.solve(mm.load_result(tmp_path / "named.zip").model).value == result.value
    with pytest.raises(mm.InputError, match="discrete life"):
        mm.save_result(solved(stats.Uniform(a=1, b=4)), tmp_path / "other.zip")


@pytest.mark.parametrize(
    ("name", "value", "state", "period", "action"),
    [
        ("two-parts", 22, {"first": mm.FAILED, "second": 1}, 1, ("first",)),
        (
            "fleet-6",
            369.642239,
            {f"machine {i}": 9 * (i == 4) for i in range(1, 7)},
            0,
            ("machine 4",),
        ),
        (
            "transport",
            56819.8067,
            {"engine 1": mm.FAILED, "engine 2": 1, "chassis": 1, "wheels": 1},
            0,
            ("engine 1",),
        ),
        ("arrays", 22, None, 0, 3),
    ],
)
def test_files_of_format_1_still_open(name, value, state, period, action):
    result = mm.load_result(FORMAT_1 / f"{name}.zip")
    assert result.value == pytest.approx(value)
    assert result.policy.decide(state, period) == action
    assert min(result.policy.cost_to_go().values()) == pytest.approx(value)


def test_a_newer_format_is_named(saved):
    rewrite(saved, "header.json", lambda data: json.dumps(json.loads(data) | {"format": 2}))
    with pytest.raises(mm.InputError, match=r"format 2.*Upgrade"):
        mm.load_result(saved)


def test_every_truncation_and_flipped_byte_is_refused_or_harmless(saved):
    data, truth = saved.read_bytes(), mm.load_result(saved)
    for place in range(0, len(data), 23):
        flipped = data[:place] + bytes([data[place] ^ 0x55]) + data[place + 1 :]
        for damaged in (data[:place], flipped):
            saved.write_bytes(damaged)
            try:
                result = mm.load_result(saved)
            except mm.InputError:
                continue
            assert result.to_dict() == truth.to_dict()
            assert result.policy.cost_to_go() == truth.policy.cost_to_go()


def test_pickled_objects_are_not_loaded(saved):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{"a": 1}], dtype=object), allow_pickle=True)
    rewrite(saved, "0/codes.npy", lambda _: pickled.getvalue())
    with pytest.raises(mm.InputError, match=r"result\.zip: is not a saved result"):
        mm.load_result(saved)


def test_a_full_disk_leaves_the_old_file_whole(saved, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(result_file, "write_ragged", full)
    with pytest.raises(mm.InputError, match="No space left"):
        mm.save_result(mm.solve("t1"), saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
