"""The examples in the manual run as written, and its names exist."""

import re
import shlex
from pathlib import Path

import pytest

import maintmodels as mm

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("maintmodels")
    ]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), names)  # they hold asserts
    assert names["mm"] is mm


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda p: p.name)
def test_commands(page, command):
    for words in commands(page):
        assert command(*words)[0] == 0, words


def test_the_output_shown_in_the_readme(command):
    line, *shown = blocks(PAGES[0], "console")[0].splitlines()
    assert command(*shlex.split(line)[2:])[1].splitlines()[: len(shown)] == shown


def test_the_sample_model_file(tmp_path):
    (tmp_path / "pump.toml").write_text(blocks(ROOT / "docs" / "model-file.md", "toml")[0])
    assert mm.solve(tmp_path / "pump.toml").status == "optimal"


def test_public_names_exist_and_are_documented():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    assert set(re.findall(r"\bmm\.(\w+)", text)) == set(mm.__all__)
    assert all(getattr(mm, name) for name in mm.__all__)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            text = path.read_text("utf-8") if anchor else ""
            headings = re.findall(r"^#+ (.*)", re.sub("[`,']", "", text.lower()), re.MULTILINE)
            assert not anchor or anchor in [h.replace(" ", "-") for h in headings], (page, anchor)
