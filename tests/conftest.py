import os
import sys
from pathlib import Path

import pytest

from maintmodels.cli.commands import run as run_command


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
