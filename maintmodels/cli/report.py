"""Results as text for a planner to read."""

import re
from itertools import takewhile
from typing import Any

import maintmodels as mm
from maintmodels.core.errors import TooLargeError
from maintmodels.core.summaries import action_words, columns, comparison_rows, result_rows

_ALTERNATIVES = 5


def first_sentence(model_text: str) -> str:
    """From the comment that opens a model file."""
    comment = takewhile(lambda line: line.startswith("#"), model_text.splitlines())
    return re.split(r"(?<!\bal)\. ", " ".join(line[2:] for line in comment))[0].rstrip(".")


def of_result(title: str, result: "mm.Result", baseline: "mm.Evaluation | None") -> str:
    return columns([("Model", title), *result_rows(result, baseline)])


def of_comparison(comparison: "mm.Comparison") -> str:
    return "\n".join([columns(comparison_rows(comparison)), *comparison.notes])


def advice(
    result: "mm.Result", state: Any, period: int, seed: int, with_costs: bool
) -> dict[str, Any]:
    """The decision in one state, as `decide --json` prints it."""
    policy: Any = result.policy

    table = policy.as_decision
    action, chances = policy.decide(state, period, seed=seed), policy.chances(state, period)
    answer = {"period": period, "decision": table(action)}
    if len(chances) > 1:
        answer["chances"] = [table(a) | {"chance": chance} for a, chance in chances.items()]
    if with_costs:
        try:
            costs = policy.cost_to_go(state, period)
        except TooLargeError:  # too many sets: take those that differ in one part
            if result.model.kind_name != "replacement":
                raise
            nearby = [set(action) ^ {part.name} for part in result.model.parts]
            costs = policy.cost_to_go(state, period, sets=[action, *nearby])
        answer["cost_to_go"] = [table(a) | {"cost": cost} for a, cost in costs.items()]
    return answer


def of_advice(result: "mm.Result", answer: dict[str, Any]) -> str:
    verb = "Replace" if answer["decision"].keys() == {"replace"} else "Action"

    def words(entry: dict[str, Any]) -> str:
        return action_words({key: entry[key] for key in answer["decision"]})

    when = "now" if result.model.kind_name == "group" else f"in period {answer['period']}"
    lines = [f"{verb} {when}: {words(answer['decision'])}"]
    if "chances" in answer:
        lines.append("The policy is randomised here; that was drawn from:")
        lines += [f"  {entry['chance']:.4f}  {words(entry)}" for entry in answer["chances"]]
    if costs := answer.get("cost_to_go"):
        rows = [
            (f"{entry['cost']:.9g}", f"+{entry['cost'] - costs[0]['cost']:.4g}", words(entry))
            for entry in costs[:_ALTERNATIVES]
        ]
        lines += ["", columns([("Cost to go", "Over the best", verb), *rows])]
    if result.status != "optimal":
        lines += ["", f"The saved result has the status {result.status!r}: it may not be optimal."]
    return "\n".join(lines)
