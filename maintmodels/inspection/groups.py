"""A policy for an inspection model whose parts fall into groups that nothing couples."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import Any

from maintmodels.core.arrays import Ints
from maintmodels.core.policy import ranked
from maintmodels.inspection.dynamics import Inspected
from maintmodels.inspection.model import MAX_INSPECTED_PARTS, Inspection
from maintmodels.inspection.policy import InspectionPolicy, Work
from maintmodels.inspection.stage import moves_of
from maintmodels.mdp.process import Actions

_MOST_CHANGES = 100


def side_by_side(model: Inspection, policies: Sequence[InspectionPolicy]) -> InspectionPolicy:
    """From a policy for each of the model's groups."""
    return policies[0] if policies[0]._model is model else GroupedPolicy(model, policies)


class GroupedPolicy(InspectionPolicy):
    """Each group follows a policy of its own, which its identical copies share."""

    def __init__(self, model: Inspection, policies: Sequence[InspectionPolicy]) -> None:
        super().__init__(Inspected(model), policies[0].draw_seed)
        self._policies = policies

    def __repr__(self) -> str:
        return f"<inspection policy for {len(self._model._coupled_positions):,} separate groups>"

    def chances(self, state: Any = None, period: int = 0) -> dict[Work, float]:
        works = (
            _renamed(policy.decide(own, period), names)
            for policy, own, names in self._split(state, period)
        )
        return {self._joined(works): 1.0}

    def cost_to_go(self, state: Any = None, period: int = 0) -> dict[Work, float]:
        """With too many parts to list all: the best action, and its cheapest single changes."""
        choices = [
            [(_renamed(work, names), cost) for work, cost in policy.cost_to_go(own, period).items()]
            for policy, own, names in self._split(state, period)
        ]
        is_few = len(self._model.parts) <= MAX_INSPECTED_PARTS
        joints = list(product(*choices)) if is_few else _near_the_best(choices)
        works = [self._joined(work for work, _ in joint) for joint in joints]
        costs = [sum(cost for _, cost in joint) for joint in joints]
        return ranked(works, costs, relative=False)

    @property
    def _groups(self) -> list[tuple[InspectionPolicy, list[list[int]]]]:
        pairs = zip(self._policies, self._model._groups, strict=True)
        return [(policy, group.copies) for policy, group in pairs]

    def _actions(self, keys: Sequence[Ints], period: int) -> Actions:
        actions: Any = 0
        for policy, copies in self._groups:
            for positions in copies:
                own = policy._actions([keys[i] for i in positions], period).astype(int)
                moves = zip(positions, moves_of(own, len(positions)), strict=True)
                actions = actions + sum(3**i * move for i, move in moves)
        return actions

    def to_saved(self) -> tuple[dict[str, Any], dict[str, Any]]:
        headers, arrays = zip(*(policy.to_saved() for policy in self._policies), strict=True)
        named = {f"{i}/{name}": own[name] for i, own in enumerate(arrays) for name in own}
        return {"groups": headers}, named

    def _split(
        self, state: Any, period: int
    ) -> Iterator[tuple[InspectionPolicy, dict[str, Any], dict[str, str]]]:
        """For each copy: its policy, its state under that policy's names, and its own names."""
        self._read(state, self._model.checked_period(period))  # so that errors name the copy
        state, parts = self._by_name(state), self._model.parts
        for policy, copies in self._groups:
            for positions in copies:
                pairs = zip(policy._model.position_of, positions, strict=True)
                names = {name: parts[position].name for name, position in pairs}
                yield policy, {name: state[own] for name, own in names.items()}, names

    def _joined(self, works: Iterable[Work]) -> Work:
        fields = zip(*works, strict=True)
        return Work(
            *(self._model.in_model_order(n for names in own for n in names) for own in fields)
        )


def _near_the_best(choices: list[list[tuple[Work, float]]]) -> list[Any]:
    """Each group's choices come cheapest first."""
    best = [own[0] for own in choices]
    changes = sorted(
        (cost - own[0][1], i, (work, cost))
        for i, own in enumerate(choices)
        for work, cost in own[1:]
    )
    return [best, *([*best[:i], other, *best[i + 1 :]] for _, i, other in changes[:_MOST_CHANGES])]


def _renamed(work: Work, names: dict[str, str]) -> Work:
    return Work(*(tuple(names[name] for name in own) for own in work))
