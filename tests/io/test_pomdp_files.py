"""Cassandra's formats: every form of the syntax, errors by line, and round trips."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pomdp_cases import random_pomdp, tiger

import maintmodels as mm

HEAD = "discount: 0.5\nvalues: cost\nstates: a b c\nactions: go stay\nobservations: 2\n"
PLAIN = "T: * identity\nO: * uniform\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("pomdp") / "model.pomdp"

    def read(text, **changes):
        path.write_bytes(text.encode())
        return mm.load_model(path, changes)

    return read


def dense(matrices):
    return np.array([matrix.toarray() for matrix in matrices])


@pytest.mark.parametrize(
    ("line", "belief"),
    [
        ("", [1 / 3] * 3),
        ("start: uniform", [1 / 3] * 3),
        ("start: 0.5 .25 2.5e-1", [0.5, 0.25, 0.25]),
        ("start: b", [0, 1, 0]),
        ("start: a b", [0.5, 0.5, 0]),
        ("start include: a 2", [0.5, 0, 0.5]),
        ("start exclude : a", [0, 0.5, 0.5]),
    ],
)
def test_start_forms(read, line, belief):
    model = read(f"{HEAD}{line}\n{PLAIN}T: go : c reset".replace("\n", " # note\r\n"))
    assert model.start == pytest.approx(belief)
    assert dense(model.transitions)[0, 2] == pytest.approx(belief)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 2**32))
def test_later_entries_replace_earlier_ones_as_in_dense_arrays(read, seed):
    rng, text = np.random.default_rng(seed), HEAD + PLAIN
    arrays = {
        "T": np.array([np.eye(3)] * 2),
        "O": np.full((2, 3, 2), 0.5),
        "R": np.zeros((2, 3, 3, 2)),
    }
    for letter in rng.choice(list("TORR"), 12):
        array = arrays[letter]
        depth = rng.integers(array.ndim - 2, array.ndim + (letter == "R"))
        index = [rng.choice(["*", *map(str, range(size))]) for size in array.shape[:depth]]
        block = rng.integers(-2 * (letter == "R"), 3, array.shape[depth:]) * 1.0
        if letter != "R":
            block[..., 0] += 1
            block /= block.sum(axis=-1, keepdims=True)
        array[tuple(slice(None) if i == "*" else int(i) for i in index)] = block
        text += f"{letter}:{' : '.join(index)}\n{' '.join(map(str, np.ravel(block)))}\n"
    model = read(text)
    assert dense(model.transitions) == pytest.approx(arrays["T"])
    assert dense(model.observations) == pytest.approx(arrays["O"])
    assert model.costs == pytest.approx(np.einsum("asn,ano,asno->sa", *arrays.values()))


def test_single_cells_loose_signs_and_a_matrix_of_rewards(read):
    cells = "T: go : * : * 0 T:go:*:b 1. O: stay : a : 0 1 O: stay : a : 1 0\n"
    model = read(HEAD + PLAIN + cells + "R: go 1 2 3 4 5 6 7 8 9 R: stay : a : * : 0 - 7")
    assert model.costs.tolist() == [[2, -7], [5, 0], [8, 0]]


def test_a_file_without_observations_is_fully_observed(read):
    text = "values: reward discount: 0.5 actions: 2 states: 2 start: 1\n"
    model = read(text + "T: 0 identity T: 1 0 1 1 0 R: 0 : 0 : * 4 R: 0 : 1 0 1")
    assert mm.solve(model).value == pytest.approx(0.5 * 4 / 0.5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "line 1: expected `discount:`"),
        (HEAD.replace("actions", "action"), "line 4: .*Did you mean 'actions'"),
        (HEAD.replace("b c", "b a"), "line 3: 'a' is listed twice"),
        (HEAD.replace("0.5", "1.5"), "line 1: the discount must be between 0 and 1"),
        (HEAD.replace("a b c", "9" * 12), "line 3: .*past the limit"),
        (HEAD.replace("a b c", "900000") + "T: * uniform", "line 6: T comes to"),
        (HEAD + "start: 1 1 1", "line 6: the start sums to 3"),
        (HEAD + "start exclude: a b c", "line 6: the start leaves no state"),
        (HEAD + "T: go identity", "no T row for action stay and state a"),
        (HEAD + PLAIN + "T: goo : a : a 1", "line 8: .*Did you mean 'go'"),
        (HEAD + PLAIN + "O: go : 3 : 0 1", "line 8: .*from 0 to 2"),
        (HEAD + PLAIN + "T: go : a\n1 0\nR: * : * : * : * 1", "line 9: .*needs 3 numbers"),
        (HEAD + PLAIN + "T: go : a 1 0 0 0", "line 8: .*too many numbers"),
        (HEAD + PLAIN + "\nT: go : a : b 0.5", "line 9: the T row .* sums to 1.5"),
        (HEAD + PLAIN + "O: go : a 1.5 -0.5", "line 8: .*between 0 and 1"),
        (HEAD + PLAIN + "O: go identity", "line 8"),
        (HEAD + PLAIN + "R: * : * : * : * nan", "line 8: expected a number"),
        (HEAD + PLAIN + "R: * : * : * : * 1e999", "line 8: .*in size"),
    ],
)
def test_errors_name_the_line(read, text, words):
    with pytest.raises(mm.InputError, match=f"model.pomdp: .*{words}"):
        read(text)


def test_two_names_after_start(corpus):
    model = mm.load_model(corpus / "pomdp" / "light_maze.POMDP")
    assert model.start[:3].tolist() == [0.5, 0.5, 0]


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**32),
    names=st.lists(st.text(max_size=5), min_size=2, max_size=2, unique=True),
)
def test_a_model_survives_a_round_trip(tmp_path_factory, seed, names):
    model = random_pomdp(seed, 1 + seed % 4, action_names=names)
    key = "costs" if seed % 2 else "rewards"
    model = model.updated(**{key: getattr(model, key) * 10.0 ** (seed % 41 - 20)})
    mm.export(model, path := tmp_path_factory.mktemp("trip") / "model.pomdp")
    again = mm.load_model(path)
    assert np.array_equal(getattr(again, key), getattr(model, key))
    assert again.start == pytest.approx(model.start, rel=1e-14)
    for own in ("transitions", "observations"):
        assert dense(getattr(again, own)) == pytest.approx(dense(getattr(model, own)), rel=1e-14)


@pytest.mark.parametrize("split", [False, True])
def test_the_written_controller_earns_the_value(tmp_path, split):
    model = random_pomdp(3, states=4, groups=2, periods=None, discount=0.5)
    result = mm.solve(model, split=split)
    for ending in ("alpha", "pg"):
        mm.export(result, tmp_path / f"policy.{ending}")
    blocks = (tmp_path / "policy.alpha").read_text().strip().split("\n\n")
    alpha = np.array([block.split() for block in blocks], dtype=float)
    graph = np.array((tmp_path / "policy.pg").read_text().replace("-", "0").split(), dtype=int)
    graph = graph.reshape(len(alpha), -1)
    assert graph[:, :2].tolist() == [[node, action] for node, action in enumerate(alpha[:, 0])]

    moves, sights = (dense(own)[graph[:, 1]] for own in (model.transitions, model.observations))
    costs = np.zeros((len(graph), 4))
    for _ in range(50):
        onward = np.einsum("psn,pno,pon->ps", moves, sights, costs[graph[:, 2:]])
        costs = model.costs.T[graph[:, 1]] + 0.5 * onward
    first = (alpha[:, 1:] @ model.start).argmax()  # costs are written as negative rewards
    assert -alpha[first, 1:] @ model.start == pytest.approx(result.value)
    assert costs[first] @ model.start == pytest.approx(result.value)


def test_the_command_line(command):
    def answer(*words):
        status, output, _ = command(*words, "--json")
        assert status == 0
        return json.loads(output)

    mm.export(tiger(), "tiger.pomdp")
    solved = answer("solve", "tiger.pomdp", "--periods", 10, "--output", "r.zip", "--plot", "r.png")
    assert (solved["value"], solved["decision"]) == (pytest.approx(6.6933684), {"action": "listen"})
    asked = answer("decide", "r.zip", "--state", "left=0.99", "right=0.01")
    assert asked["decision"] == {"action": "open-right"}
    assert answer("solve", "tiger.pomdp", "--set", "time.discount=0")["value"] == -1
    assert command("export", "r.zip", "r.alpha")[0] == 0
    assert command("solve", "tiger.pomdp", "--set", "system.setup_cost=1")[0] == 2
