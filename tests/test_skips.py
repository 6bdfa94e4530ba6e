"""In CI a skipped test fails, unless its reason is listed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

SKIPS = """
import pytest

def test_listed():
    pytest.skip("MAINTMODELS_CORPUS is not set")

@pytest.mark.skipif(True, reason="another reason")
def test_marked():
    pass

def test_missing():
    pytest.importorskip("no_such_module")
"""


def test_only_a_listed_reason_may_skip_a_test_in_ci(tmp_path):
    shutil.copy(Path(__file__).with_name("conftest.py"), tmp_path)
    (tmp_path / "test_some.py").write_text(SKIPS)
    (tmp_path / "test_all.py").write_text("import pytest\npytest.importorskip('no_such_module')")
    ran = subprocess.run(
        [sys.executable, "-m", "pytest", "--continue-on-collection-errors"],
        cwd=tmp_path,
        env=os.environ | {"CI": "true", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert "1 failed, 1 skipped, 2 errors" in ran.stdout
