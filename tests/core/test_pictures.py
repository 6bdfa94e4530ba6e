"""Pictures and notebook tables: what they show, and that users' names stay text."""

from html.parser import HTMLParser

import nbclient
import nbformat
import numpy as np
import pytest
from matplotlib.figure import Figure

import maintmodels as mm

ODD = "<script>$x^$ & co"


def axes():
    return Figure().add_subplot()


def odd_model():
    parts = [
        mm.Component(name, life=mm.Weibull(shape=3, scale=4), replace_cost=1, failure_cost=9)
        for name in (ODD, "_b")
    ]
    return mm.Replacement(components=parts, setup_cost=4, periods=9, name=ODD)


def cells(ax):
    """Each cell of a map, by the labels of its column and row, where both have one."""
    grid = ax.collections[0].get_array()
    columns, rows = (
        {
            label.get_text(): int(tick)
            for tick, label in zip(a.get_ticklocs(), a.get_ticklabels(), strict=True)
        }
        for a in (ax.xaxis, ax.yaxis)
    )
    state = {label: label if label == mm.FAILED else float(label) for label in [*columns, *rows]}
    return {(state[x], state[y]): grid[j, i] for x, i in columns.items() for y, j in rows.items()}


def test_the_map_shows_the_policys_decisions():
    result = mm.solve("t1")
    ax = axes()
    assert result.plot(ax=ax, parts=["c", "b"], period=9, state={"a": mm.FAILED}) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("age of c", "age of b")
    assert len(set(cells(ax).values())) > 2
    for (c, b), code in cells(ax).items():
        chosen = result.policy.decide({"a": mm.FAILED, "b": b, "c": c}, 9)
        assert code == ("c" in chosen) + 2 * ("b" in chosen)


@pytest.mark.parametrize("name", ["t1", "t1-infinite"])
def test_the_value_picture_shows_the_costs_to_go(name):
    result = mm.solve(name)
    for (a, b), cost in list(cells(result.plot("value", axes(), period=25)).items())[::9]:
        costs = result.policy.cost_to_go({"a": a, "b": b, "c": 1}, 25)
        assert cost == pytest.approx(min(costs.values()))


def test_the_bounds_close_on_the_value():
    result = mm.solve("t1-infinite", "value-iteration")
    upper, lower, _ = (line.get_ydata() for line in result.plot("bounds", axes()).lines)
    assert (np.array(lower) <= 107.756925 + 1e-6).all()
    assert (np.array(upper) >= 107.756925 - 1e-6).all()
    assert upper[0] - lower[0] > 1 > 1e-4 > upper[-1] - lower[-1]


def test_the_graph_shows_every_job_and_cost():
    texts = {text.get_text() for text in mm.load_model("transport").plot(axes()).texts}
    assert texts >= {"engine 1", "wheels", "set-up: 388", "51", "393", "416", "1000", "1167"}


@pytest.mark.parametrize("picture", ["policy", "value", "graph"])
def test_a_name_is_not_read_as_mathematics(picture, tmp_path):
    mm.solve(odd_model()).plot(picture, axes()).figure.savefig(tmp_path / "picture.png", dpi=30)
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"picture": "polcy"}, "Did you mean 'policy'"),
        ({"part": ["a"]}, "Did you mean 'parts'"),
        ({"parts": ["a", "z"]}, "No part is named 'z'"),
        ({"parts": ["a", "b", "c"]}, "two different ones"),
        ({"period": 99}, "0 to 30"),
        ({"period": 2, "state": {"c": 8}}, "No such state"),
    ],
)
def test_a_wrong_picture_is_named(options, message):
    with pytest.raises(mm.InputError, match=message):
        mm.solve("t1").plot(ax=axes(), **options)


def test_a_map_has_no_false_gaps_at_great_ages():
    parts = [
        mm.Component("a", life=mm.Weibull(shape=3, scale=12), replace_cost=3, failure_cost=25),
        mm.Component("b" * 200, life=mm.Weibull(shape=2, scale=30), failure_cost=50),
    ]
    ax = mm.solve(mm.Replacement(components=parts, setup_cost=8, discount=0.95)).plot(ax=axes())
    assert not np.ma.is_masked(ax.collections[0].get_array())
    assert len(ax.get_ylabel()) < 40


def test_every_picture_shows_in_a_notebook():
    cells = ["import maintmodels as mm; r = mm.solve('seasonal')", "r.plot();", "r.plot('value');"]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    nbclient.execute(notebook)
    assert [sum("image/png" in o.get("data", ()) for o in c.outputs) for c in notebook.cells] == [
        0,
        1,
        1,
    ]


def test_exact_values_rank_a_comparison():
    table = mm.compare("t1", ["run-to-failure", "optimal"], runs=2).tables["policies"]
    assert table["behind"] == pytest.approx([258.229907 - 173.889448, 0])
    assert table["behind_stderr"] == [0, 0]


def test_the_flag_writes_a_file(command, tmp_path):
    assert command("solve", "seasonal", "--plot", "map.svg")[0] == 0
    assert "age of part" in (tmp_path / "map.svg").read_text()
    status, output, error = command("solve", "seasonal", "--plot", "map.doc")
    assert (status, output) == (2, "")
    assert ".png, .svg or .pdf" in error


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_names_stay_text_in_html_and_text_is_short():
    model = odd_model()
    result = mm.solve(model)
    comparison = mm.compare(model, {ODD: result, "other": "run-to-failure"}, runs=50)
    for thing in (model, result, comparison, comparison.policies[0]):
        page = Page(thing._repr_html_())
        assert page.tags <= {"div", "table", "caption", "tr", "th", "td"}
        assert ODD in page.texts
        assert ODD in str(thing)
        assert len(str(thing).splitlines()) < 20


def test_a_long_model_shows_in_brief():
    model = mm.load_model("outage-3-daily")
    assert len(repr(model)) < 1500
    assert len(str(model)) < 1500
