"""The calls that every policy answers."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from maintmodels.core.errors import InputError
from maintmodels.core.validation import FieldError, checked, whole

Action = TypeVar("Action")

#: Why `cost_to_go` is refused.
NOT_SOLVED = (
    "This policy was not solved for, so it has no costs to go. Give it to `evaluate`, or solve the "
    "model."
)


class Policy(ABC, Generic[Action]):
    """What to do in each state and period. A state of None is the model's start state."""

    #: What an evaluation or a comparison calls it.
    name: str = "given"

    def __init__(self, seed: int) -> None:
        self.draw_seed = seed
        self._rng: np.random.Generator | None = None

    def decide(self, state: Any = None, period: int = 0, *, seed: int | None = None) -> Action:
        """The action to take.

        A randomised policy draws it: from `seed` and the period if a seed is given, and otherwise
        from a stream that starts at the seed of the solve.
        """
        if seed is not None:
            seeds = [checked("seed", whole, seed), checked("period", whole, period)]
            return self._draw(state, period, np.random.default_rng(seeds))
        if self._rng is None:
            self._rng = np.random.default_rng(self.draw_seed)
        return self._draw(state, period, self._rng)

    @abstractmethod
    def chances(self, state: Any = None, period: int = 0) -> dict[Action, float]:
        """Each action that the policy may take, with its probability."""

    def cost_to_go(self, state: Any = None, period: int = 0) -> dict[Action, float]:
        """Each allowed action, cheapest first, with its expected cost from now on.

        That is the cost of taking the action now and the best ones afterwards, discounted to
        this period. For a long-run average it is the extra cost over the best action.
        """
        raise InputError(NOT_SOLVED)

    def to_frame(self, period: int | None = None) -> Any:
        """A DataFrame of the action in each state, in one period or in all."""
        raise InputError(
            "This policy is a rule, not a table of states. Ask it with `decide`, or see the "
            "result's other tables."
        )

    def as_decision(self, action: Action) -> dict[str, Any]:
        """An action as a result's `decision` has it."""
        return {"action": action}

    def first_decision(self, seed: int | None = None) -> dict[str, Any]:
        """A result's `decision`: what to do now, in the start state."""
        return self.as_decision(self.decide(seed=seed))

    def is_made_for(self, model: Any) -> bool:
        """False if its `model` is another. It may be evaluated in this one, but not saved."""
        own = getattr(self, "model", None)
        if not hasattr(own, "kind_name"):  # a user's subclass may mean something else by that name
            return True
        return own is model or bool(own == model)

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """A header for JSON, and named arrays of numbers, from which its kind restores it."""
        raise InputError(
            "This policy holds code of your own, or is a rule of a sort that a saved result can't "
            "keep. Write the figures with `export`, and make the policy again when you need it."
        )

    def _draw(self, state: Any, period: int, rng: np.random.Generator) -> Action:
        return draw(self.chances(state, period), rng)


def takes_period(function: Callable[..., Any], key: str = "policy") -> bool:
    """Whether a user's function of a state is to be given the period too."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    named = list(signature.parameters.values())[1:2]
    if named and named[0].default is not named[0].empty and named[0].name not in ("period", "t"):
        return False  # a setting of the function's own
    for arguments in ((None, 0), (None,)):
        try:
            signature.bind(*arguments)
        except TypeError:
            continue
        return len(arguments) == 2
    raise FieldError(key, "must be a function of (state) or of (state, period).")


def draw(probabilities: dict[Any, float], rng: np.random.Generator) -> Any:
    actions = list(probabilities)
    if len(actions) == 1:
        return actions[0]
    weights = np.array(list(probabilities.values()))
    return actions[rng.choice(len(actions), p=weights / weights.sum())]


def ranked(actions: list[Action], costs: Any, relative: bool) -> dict[Action, float]:
    """The actions with a finite cost, cheapest first."""
    order = [i for i in np.argsort(costs, kind="stable") if costs[i] < np.inf]
    base = costs[order[0]] if relative and order else 0.0
    return {actions[i]: float(costs[i] - base) for i in order}
