"""Reading and fitting failure records: a million, ten million, and against relife."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from harness import Row, best_of, command, megabytes

import maintmodels as mm

SHAPE, SCALE = 2.5, 1000.0
MILLION = 10**6


def measure() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        yield from _large_files(Path(folder, "records.csv"))
    yield _against_relife()


def _large_files(path: Path) -> Iterator[Row]:
    """Whole commands, start-up included, on censored and truncated ages that nearly all differ."""
    _append_million(path, seed=0)
    times = {}
    for family in ("weibull", "lognormal", "gamma"):
        times[family], peak, is_right = _fit(path, family, MILLION)
        measured = f"{times[family]:.2f} s, {megabytes(peak)}"
        is_met = is_right and times[family] < 5
        yield Row(f"A million records read and fitted, {family}", measured, "under 5 s", is_met)
    for seed in range(1, 10):
        _append_million(path, seed)
    seconds, peak, is_right = _fit(path, "weibull", 10 * MILLION)
    ratio = seconds / times["weibull"]
    measured = f"{seconds:.1f} s, {ratio:.1f} times as long, {megabytes(peak)}"
    yield Row("Ten million records", measured, "about 10 times", is_right and ratio < 12)


def _append_million(path: Path, seed: int) -> None:
    rng = np.random.default_rng(seed)
    entry = np.round(rng.uniform(0, 500, MILLION) * (rng.random(MILLION) < 0.3), 4)
    life = SCALE * ((entry / SCALE) ** SHAPE + rng.exponential(size=MILLION)) ** (1 / SHAPE)
    end = entry + rng.uniform(1, 1500, MILLION)
    age = np.round(np.minimum(life, end) + 1e-4, 4)
    rows = map("{},{:d},{}\n".format, age.tolist(), (life <= end).tolist(), entry.tolist())
    with path.open("a") as file:
        file.write("time,event,entry\n" * (seed == 0) + "".join(rows))


def _fit(path: Path, family: str, units: int) -> tuple[float, int, bool]:
    seconds, peak, output = command("fit", str(path), "--life", family, "--json")
    fit = json.loads(output)
    found = [fit["life"]["shape"], fit["life"]["scale"]]
    is_near = family != "weibull" or np.allclose(found, [SHAPE, SCALE], rtol=0.01)
    return seconds, peak, fit["units"] == units and is_near


def _against_relife() -> Row:
    """Ours includes checking the rows, the intervals and the Kaplan-Meier curve."""
    what = "The Weibull fit of circuit_breaker.csv against relife"
    if not (corpus := os.environ.get("MAINTMODELS_CORPUS")):
        return Row(what, "not measured: MAINTMODELS_CORPUS is not set")
    from relife.lifetime_models import Weibull

    frame = pd.read_csv(Path(corpus, "life", "circuit_breaker.csv"))
    time, event, entry = (frame[key].to_numpy(float) for key in ("time", "event", "entry"))
    ours, fit = best_of(20, lambda: mm.fit(frame))
    theirs, peer = best_of(20, lambda: Weibull().fit(time, event=event > 0, entry=entry))
    agree = np.allclose([fit.life.shape, 1 / fit.life.scale], peer.get_params(), rtol=1e-4)
    measured = f"{ours * 1e3:.1f} ms against {theirs * 1e3:.1f} ms: {theirs / ours:.1f}x"
    return Row(what, measured, "no slower", agree and ours <= theirs)
