"""Input with two meanings keeps the released one and warns; an override is not passed over."""

import numpy as np
import pytest
from scipy import sparse

import maintmodels as mm

pytestmark = pytest.mark.filterwarnings("error::maintmodels.InputNote")

CUBE = [[[0.8, 0.2], [0, 1]], [[1, 0], [1, 0]]]
REST = {"costs": [[0, 5], [3, 5]], "discount": 0.9}
# By state: v0 = 0.9 (0.8 v0 + 0.2 v1) and v1 = 3 + 0.9 v0. By action: v1 = 5 + 0.9 v0.
BY_STATE, BY_ACTION = 0.54 / 0.118, 0.9 / 0.118
#: Three states that are never left, and cost 10, 20 and 30 in all.
STAY = {"costs": [[1], [2], [3]], "discount": 0.9, "state_names": [1, 2, 3]}


@pytest.mark.parametrize("cube", [CUBE, np.array(CUBE)])
def test_a_cube_that_fits_both_layouts_is_read_by_state_with_a_warning(cube, tmp_path):
    with pytest.warns(mm.InputNote, match="layout"):
        mdp = mm.MDP(cube, **REST)
    result = mm.solve(mdp)
    assert result.value == pytest.approx(BY_STATE)
    assert "layout" in result.notes[0]
    mm.save_result(result, tmp_path / "result.zip")
    assert mm.load_result(tmp_path / "result.zip").notes == result.notes


@pytest.mark.parametrize(("layout", "value"), [("by_state", BY_STATE), ("by_action", BY_ACTION)])
@pytest.mark.parametrize(
    "given",
    [
        CUBE,
        np.array(CUBE),
        list(np.array(CUBE)),
        [sparse.csr_array(matrix) for matrix in CUBE],
        sparse.csr_array(np.reshape(CUBE, (4, 2))),
    ],
)
def test_the_layout_can_be_named_for_every_form(given, layout, value):
    result = mm.solve(mm.MDP(given, layout=layout, **REST))
    assert (result.value, result.notes) == (pytest.approx(value), ())


def test_no_warning_where_only_one_layout_fits_or_both_agree():
    by_action = [sparse.csr_array(matrix) for matrix in CUBE]
    assert mm.solve(mm.MDP(by_action, **REST)).value == pytest.approx(BY_ACTION)
    symmetric = [[[0.8, 0.2], [1, 0]], [[1, 0], [0, 1]]]
    assert mm.solve(mm.MDP(symmetric, **REST)).notes == ()
    barred = [[[0.8, 0.2], [0, 0]], [[0, 1], [1, 0]]]
    mdp = mm.MDP(barred, costs=[[0, np.inf], [3, 5]], discount=0.9)
    assert mm.solve(mdp).value == pytest.approx(BY_ACTION)


def test_errors_name_the_layout():
    by_action = [np.eye(3).tolist()] * 2
    with pytest.raises(mm.InputError, match="by_action"):
        mm.MDP(by_action, costs=np.ones((3, 2)))
    assert mm.solve(mm.MDP(by_action, costs=np.ones((3, 2)), layout="by_action")).value == 1
    with pytest.raises(mm.InputError, match="layout: must be"):
        mm.MDP(CUBE, layout="rows", **REST)
    with pytest.raises(mm.InputError, match="layout: has no meaning"):
        mm.MDP([[1]], costs=[1], states=[0], actions=[0], layout="by_state")


def stays(kind, **keys):
    if kind == "mdp":
        return mm.MDP(np.eye(3)[:, None], **STAY, **keys)
    if kind == "semi-markov":  # its stages last one period
        rest = {key: STAY[key] for key in ("costs", "state_names")} | keys
        return mm.SemiMarkov(np.eye(3)[:, None], durations=1, discount_rate=-np.log(0.9), **rest)
    return mm.POMDP([np.eye(3)], [np.eye(3)], **STAY, **keys)


@pytest.mark.parametrize("kind", ["mdp", "semi-markov", "pomdp"])
def test_an_integer_that_is_also_a_name_stays_a_position_with_a_warning(kind, tmp_path):
    with pytest.warns(mm.InputNote, match="named '2'"):
        model = stays(kind, start=1)
    result = mm.solve(model)
    assert result.value == pytest.approx(20)
    assert "as text" in result.notes[0]
    mm.save_result(result, tmp_path / "result.zip")
    assert mm.load_result(tmp_path / "result.zip").value == result.value
    with pytest.raises(mm.InputError, match="as text"):
        stays(kind, start=3)

    by_name = mm.solve(stays(kind, start="1"))
    assert by_name.value == pytest.approx(10)
    assert not any("as text" in note for note in by_name.notes)
    assert abs(by_name.policy.cost_to_go("3")[0]) == pytest.approx(30, rel=1e-5)
    with pytest.warns(mm.InputNote, match="named '3'"):
        by_name.policy.decide(2)


def test_names_as_text_work_in_a_policy_and_on_the_command_line(command):
    names = {"state_names": ["good", "worn"], "action_names": [1, 0]}
    mdp = mm.MDP(CUBE, layout="by_action", start="worn", **names, **REST)
    assert mm.evaluate(mdp, {"good": "1", "worn": "1"}).value == pytest.approx(30)
    with pytest.warns(mm.InputNote, match="action"):
        assert mm.evaluate(mdp, [1, 1]).value == pytest.approx(50)
    with pytest.raises(mm.InputError, match="no action for the state 'worn'"):
        mm.evaluate(mdp, {"good": "1"})
    with pytest.raises(mm.InputError, match="Did you mean 'worn'"):
        mm.solve(mdp).policy.decide("worm")
    mm.save_result(mm.solve(mdp), "result.zip")
    status, out, _ = command("decide", "result.zip", "--state", "worn", "--json")
    assert status == 0
    assert '"decision": {"action": "0"}' in out


class FreeSets(mm.Replacement):
    def set_cost(self, names, period=0):
        return 0.0


class Endless(mm.Weibull):
    def survival(self, age):
        return np.ones_like(age)


class Labelled(mm.Replacement):
    def label(self):
        return "mine"

    def plot(self, ax=None, **options):
        return None


def plant(kind=mm.Replacement, life=None):
    part = mm.Component("a", life=life or mm.Fixed(length=1), replace_cost=2)
    return kind(components=[part], periods=3)


@pytest.mark.parametrize("call", [mm.solve, mm.evaluate, mm.simulate, mm.formulate, mm.to_mdp])
def test_an_override_that_the_methods_would_pass_over_is_refused(call):
    with pytest.raises(mm.InputError, match="FreeSets overrides `set_cost`"):
        call(plant(FreeSets))
    for life in (Endless(shape=2, scale=3), mm.Series(lives=[Endless(shape=2, scale=3)] * 2)):
        with pytest.raises(mm.InputError, match="Endless overrides `survival`"):
            call(plant(life=life))


def test_a_subclass_that_leaves_the_rules_alone_is_solved():
    assert mm.solve(plant(Labelled)).value == 4
