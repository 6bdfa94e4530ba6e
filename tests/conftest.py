import os
import sys
from pathlib import Path

import pytest

from maintmodels.cli.commands import run as run_command

#: In CI, a test that is skipped for any other reason fails.
SKIPS_ALLOWED_IN_CI = (
    "MAINTMODELS_CORPUS is not set",  # the public files are not part of the project
    "the Gurobi licence has no size limit",  # a test of that limit, on a machine with a licence
)


def fail_if_skipped(report):
    if not (os.environ.get("CI") and report.skipped) or hasattr(report, "wasxfail"):
        return report
    reason = report.longrepr[2].removeprefix("Skipped: ")
    if reason not in SKIPS_ALLOWED_IN_CI:
        report.outcome = "failed"
        report.longrepr = f"Skipped in CI for a reason that conftest.py does not list: {reason}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return fail_if_skipped((yield))


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Run the command line in an empty folder: its exit status, output and error output."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["maintmodels", *map(str, words)])
        with pytest.raises(SystemExit) as ending:
            run_command()
        return ending.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def corpus():
    """The folder of public test files, which are not part of the project."""
    if not (folder := os.environ.get("MAINTMODELS_CORPUS")):
        pytest.skip("MAINTMODELS_CORPUS is not set")
    return Path(folder)
