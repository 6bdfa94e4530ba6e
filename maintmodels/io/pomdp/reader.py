"""Read Cassandra's `.pomdp` format; docs/pomdps.md gives the syntax."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from maintmodels.core.arrays import Floats
from maintmodels.core.errors import InputError, TooLargeError, in_source, nearest, suggest
from maintmodels.core.validation import MAX_NAME_LENGTH, ROW_SUM_SLACK, FieldError, brief
from maintmodels.io.pomdp.entries import Entries, check_count
from maintmodels.io.pomdp.tokens import END, INTEGER, NUMBER, PREAMBLE, Tokens, is_name
from maintmodels.io.text import read_text
from maintmodels.pomdp.model import POMDP

MAX_POMDP_BYTES = 128 * 2**20
MAX_COUNTS = {"states": 1_000_000, "actions": 10_000, "observations": 1_000_000}
#: States times actions.
MAX_ROWS = 4_000_000

_CHANGES = {"time.periods": "periods", "time.discount": "discount"}


def read_pomdp(path: Path, changes: Mapping[str, Any]) -> POMDP:
    """The format has no horizon: `changes` may give "time.periods", and "time.discount"."""
    try:
        changed = {}
        for key, value in changes.items():
            if key not in _CHANGES and key not in _CHANGES.values():
                raise FieldError(key, f"can't be set in a .pomdp file. {suggest(key, _CHANGES)}")
            changed[_CHANGES.get(key, key)] = value
        return POMDP(**_Reader(read_text(path, MAX_POMDP_BYTES)).read() | changed)
    except InputError as error:
        raise in_source(path, error) from None


@dataclass(frozen=True)
class _Items:
    """The states, the actions or the observations."""

    noun: str
    count: int
    numbers: dict[str, int] = field(default_factory=dict)

    def names(self) -> list[str] | None:
        return list(self.numbers) or None

    def label(self, number: int) -> str:
        return f"{self.noun} {list(self.numbers)[number] if self.numbers else number}"


class _Reader:
    def __init__(self, text: str) -> None:
        self.tokens = Tokens(text)
        self.preamble = self._preamble()
        self.states, self.actions = self.preamble["states"], self.preamble["actions"]
        #: A file without observations is an MDP: each state shows itself.
        self.is_mdp = "observations" not in self.preamble
        self.observations = self.preamble.get("observations", self.states)
        self.start = self._start()
        self.axes = {
            "T": (self.actions, self.states, self.states),
            "O": (self.actions, self.states, self.observations),
            "R": (self.actions, self.states, self.states, self.observations),
        }
        self.entries = {k: Entries(k, tuple(i.count for i in own)) for k, own in self.axes.items()}

    def read(self) -> dict[str, Any]:
        """The arguments of a `POMDP`."""
        while self.tokens.peek() != END:
            self._entry()
        transitions = self._matrices("T")
        identity = [sparse.eye_array(self.states.count, format="csr")] * self.actions.count
        observations = identity if self.is_mdp else self._matrices("O")
        return {
            "transitions": transitions,
            "observations": observations,
            self.preamble["values"] + "s": self._expected(transitions, observations),
            "discount": self.preamble["discount"],
            "start": self.start,
            "state_names": self.states.names(),
            "action_names": self.actions.names(),
            "observation_names": self.observations.names(),
        }

    def _preamble(self) -> dict[str, Any]:
        tokens, found = self.tokens, dict[str, Any]()
        while (key := tokens.peek()) in PREAMBLE:
            if key in found:
                raise tokens.error(f"`{key}:` is given twice. Keep one.")
            tokens.take()
            tokens.expect(":", key)
            if key == "discount":
                found[key] = tokens.number("the discount", is_probability=True)
            elif key != "values":
                found[key] = self._items(key, found)
            elif tokens.peek() in ("reward", "cost"):
                found[key] = tokens.take()
            else:
                raise tokens.unexpected("'reward' or 'cost'")
        if (meant := nearest(tokens.peek(), PREAMBLE)) and tokens.peek() != "start":
            raise tokens.unexpected("a keyword", f"Did you mean {meant!r}?")
        for key in PREAMBLE[:-1]:
            if key not in found:
                raise tokens.unexpected(f"`{key}:`", "It comes before the start and all entries.")
        return found

    def _items(self, key: str, earlier: dict[str, Any]) -> _Items:
        tokens, line, numbers = self.tokens, self.tokens.line, dict[str, int]()
        while is_name(tokens.peek()) and tokens.peek(1) != ":":
            if tokens.peek() in numbers:
                raise tokens.error(
                    f"{brief(tokens.peek())} is listed twice. Rename one of the two."
                )
            if len(tokens.peek()) > MAX_NAME_LENGTH:
                raise tokens.error(
                    f"a name has more than {MAX_NAME_LENGTH} characters. Shorten it."
                )
            numbers[tokens.take()] = len(numbers)
        if not numbers and not (INTEGER.fullmatch(tokens.peek()) and int(tokens.peek())):
            hint = "A name starts with a letter, and is no keyword."
            raise tokens.unexpected(f"a count above 0, or the names of the {key}", hint)
        count = len(numbers) or int(tokens.take())
        other = earlier.get({"states": "actions", "actions": "states"}.get(key, ""))
        if count > MAX_COUNTS[key] or (other and count * other.count > MAX_ROWS):
            raise TooLargeError(
                f"line {line}: {count:,} {key} are past the limit, which is {MAX_COUNTS[key]:,}, "
                f"and {MAX_ROWS:,} for states times actions."
            )
        return _Items(key[:-1], count, numbers)

    def _start(self) -> Floats:
        tokens, count, line = self.tokens, self.states.count, self.tokens.line
        belief = np.ones(count)
        if tokens.accept("start"):
            mode = tokens.take() if tokens.peek() in ("include", "exclude") else None
            tokens.expect(":", "start")
            word, is_alone = tokens.peek(), not NUMBER.fullmatch(tokens.peek(1))
            is_state = self.is_mdp and is_alone and INTEGER.fullmatch(word) and int(word) < count
            if mode or is_name(word) or is_state:
                belief[:] = mode == "exclude"
                while is_name(tokens.peek()) or NUMBER.fullmatch(tokens.peek()):
                    belief[self._index(self.states)] = mode != "exclude"
                if not belief.any():
                    raise InputError(f"line {line}: the start leaves no state. List at least one.")
            elif not tokens.accept("uniform"):
                belief = tokens.numbers(count, "the start belief", are_probabilities=True)
                if abs(belief.sum() - 1) > ROW_SUM_SLACK:
                    raise InputError(f"line {line}: the start sums to {belief.sum():.6g}, not 1.")
        return belief / belief.sum()

    def _index(self, items: _Items) -> int | None:
        word = self.tokens.peek()
        number = int(word) if INTEGER.fullmatch(word) else items.numbers.get(word)
        if word != "*" and (number is None or number >= items.count):
            hint = suggest(word, items.numbers) if items.numbers and is_name(word) else ""
            wanted = f"one of the {items.noun}s, by name or from 0 to {items.count - 1}"
            raise self.tokens.unexpected(wanted, hint)
        self.tokens.take()
        return number

    def _entry(self) -> None:
        tokens, letter, line = self.tokens, self.tokens.peek(), self.tokens.line
        if letter not in self.axes:
            hint = ""
            if NUMBER.fullmatch(letter):
                hint = "The entry before it has too many numbers."
            elif letter in (*PREAMBLE, "start"):
                hint = "That belongs before all entries."
            raise tokens.unexpected("`T:`, `O:` or `R:`", hint)
        if letter == "O" and self.is_mdp:
            raise tokens.error("`O:` needs observations. Declare them with `observations:`.")
        tokens.take()
        tokens.expect(":", letter)
        axes = self.axes[letter][: 3 if self.is_mdp else 4]
        index = [self._index(axes[0])]
        while len(index) < len(axes) and tokens.accept(":"):
            index.append(self._index(axes[len(index)]))
        entries, are_probabilities = self.entries[letter], letter != "R"
        # After `R: a` comes a matrix by state and next state, whatever the observation.
        shape = [items.count for items in axes[len(index) :][:2]]
        if not shape:
            entries.put(index, tokens.number(f"this {letter} entry", are_probabilities), line)
        elif are_probabilities and tokens.accept("uniform"):
            entries.put(index, 1 / shape[-1], line)
        elif letter == "T" and len(shape) == 2 and tokens.accept("identity"):
            entries.put_block(index, [np.arange(shape[0])] * 2, np.ones(shape[0]), line)
        else:
            if letter == "T" and len(shape) == 1 and tokens.accept("reset"):
                block = self.start
            else:
                what = f"the {letter} entry of line {line}"
                block = tokens.numbers(int(np.prod(shape)), what, are_probabilities).reshape(shape)
            entries.put_block(index, np.nonzero(block), block[block != 0], line)

    def _matrices(self, letter: str) -> list[sparse.csr_array]:
        entries = self.entries[letter]
        actions, states, width = entries.shape
        action, state, column = cells = entries.support()
        values, turns = entries.look_up(cells)
        rows = action * states + state
        totals = np.bincount(rows, values, actions * states)
        if (is_wrong := np.abs(totals - 1) > ROW_SUM_SLACK).any():
            row = int(is_wrong.argmax())
            which = f"{self.actions.label(row // states)} and {self.states.label(row % states)}"
            if not (rows == row).any():
                raise self.tokens.error(f"the file ends with no {letter} row for {which}. Add it.")
            raise InputError(
                f"line {entries.lines[turns[rows == row].max()]}: the {letter} row of {which}, "
                f"last set here, sums to {totals[row]:.6g}. Make it sum to 1."
            )
        stacked = sparse.csr_array((values / totals[rows], (rows, column)), (len(totals), width))
        stacked.eliminate_zeros()
        return [stacked[first : first + states] for first in range(0, len(totals), states)]

    def _expected(self, transitions: list[Any], observations: list[Any]) -> Floats:
        """By state and action. R is looked up only where T and O allow, and as it varies."""
        entries, count = self.entries["R"], self.states.count
        expected = np.zeros((count, self.actions.count))
        for action, (matrix, likelihoods) in enumerate(zip(transitions, observations, strict=True)):
            state, weights = np.arange(count), np.ones(count)
            arrived: Any = None
            seen = None
            if entries.depends_on(2) or entries.depends_on(3):
                matrix = matrix.tocoo()
                state, arrived = matrix.row.astype(int), matrix.col.astype(int)
                weights = matrix.data
            if entries.depends_on(3):
                check_count(int(np.diff(likelihoods.indptr)[arrived].sum()), "R, by observation,")
                pairs = likelihoods[arrived].tocoo()
                state, arrived, seen = state[pairs.row], arrived[pairs.row], pairs.col
                weights = weights[pairs.row] * pairs.data
            values, _ = entries.look_up((np.full(len(state), action), state, arrived, seen))
            expected[:, action] = np.bincount(state, weights * values, count)
        return expected
