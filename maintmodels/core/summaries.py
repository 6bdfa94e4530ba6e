"""Answers as rows of text, for the terminal and for notebooks."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from maintmodels.core.limits import count_text
from maintmodels.core.registry import load_kind

Rows = list[tuple[str, ...]]

_MOST_ROWS = 30


class Section(NamedTuple):
    title: str
    rows: Rows
    #: Whether the first row holds headings; otherwise the first column does.
    has_header: bool = False


class Wording(Protocol):
    """The part of a `Kind` that words its results."""

    def horizon_words(self, model: Any) -> str:
        """What a value is the cost or the profit of."""
        if (periods := getattr(model, "periods", None)) is not None:
            return f"over {periods:,} periods"
        return "for all time" if _is_discounted(model) else "per unit of time, in the long run"

    def decision_rows(self, decision: Mapping[str, Any]) -> Rows:
        now = {"replace": "Replace now", "inspect": "Inspect now"}
        return [(now.get(key, label(key)), words(value)) for key, value in decision.items()]


def sections(thing: Any) -> list[Section]:
    """A model made of parts, or any answer, in brief."""
    if hasattr(thing, "components"):
        return _model_sections(thing)
    if hasattr(thing, "bounds_are"):
        return [Section(getattr(thing.model, "name", None) or "", result_rows(thing))]
    if hasattr(thing, "policies"):
        notes = [Section("", [("Note", note) for note in thing.notes])] * bool(thing.notes)
        return [Section("", comparison_rows(thing), True), *notes]
    if hasattr(thing, "_rows"):
        return [Section("", thing._rows())]
    summary = thing._summary().items()
    return [Section("", [(label(k), words(v)) for k, v in summary if v not in (None, [], {})])]


def columns(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def text(thing: Any) -> str:
    blocks = [f"{title}\n{columns(rows)}".lstrip("\n") for title, rows, _ in sections(thing)]
    return "\n\n".join(blocks)


def result_rows(result: Any, baseline: Any = None) -> Rows:
    what = "cost" if result.sense == "min" else "profit"
    horizon, decision = "", []
    if hasattr(result.model, "kind_name"):  # and is no Pyomo model
        wording: Wording = load_kind(result.model.kind_name)
        horizon = wording.horizon_words(result.model)
        if _is_discounted(result.model):
            horizon += ", discounted"
        decision = wording.decision_rows(result.decision)
    rows: Rows = [(f"Expected {what}", f"{_figure(result)} {horizon}")]
    if result.lower is not None or result.upper is not None:
        ends = ", ".join("?" if x is None else f"{x:.9g}" for x in (result.lower, result.upper))
        rows.append(("Optimum lies in", f"[{ends}], {result.bounds_are}"))
    rows.append(("Status", result.status))
    if baseline is not None:
        saving = (baseline.value - result.value) * (1 if result.sense == "min" else -1)
        saving = saving if abs(saving) > 1e-7 * abs(result.value) else 0.0
        share = f" ({saving / abs(baseline.value):.2%})" if baseline.value else ""
        rows.append((label(baseline.policy), _figure(baseline)))
        rows.append(("Saving", f"{saving:.6g}{share}"))
    rows += decision
    rows += [(label(key), words(value)) for key, value in result.details.items()]
    by = result.method + (f" on {result.solver}" if result.solver else "")
    size = "" if result.states is None else f": {count_text(result.states)} states"
    rows.append(("Solved by", f"{by}{size} in {result.seconds:.3g} s"))
    return rows + [("Note", note) for note in result.notes]


def comparison_rows(comparison: Any) -> Rows:
    """With a row of headings first."""
    table = comparison.tables["policies"]
    what = "cost" if comparison.sense == "min" else "profit"
    rows: Rows = [
        ("Policy", f"Mean {what}", "Std. error", "Std. dev.", "Worst 5%", "Exact", "Behind best")
    ]
    for i, name in enumerate(table["policy"]):
        mean, stderr, std, tail, exact, behind, doubt = (
            table[key][i]
            for key in ("mean", "stderr", "std", "tail", "exact", "behind", "behind_stderr")
        )
        known = "-" if exact is None else f"{exact:.9g}"
        gap = f"{behind:.4g}" + f" ± {doubt:.2g}" * (doubt > 0) if behind else "-"
        rows.append((name, f"{mean:.6g}", f"{stderr:.3g}", f"{std:.4g}", f"{tail:.6g}", known, gap))
    return rows


def action_words(decision: Mapping[str, Any]) -> str:
    if len(decision) == 1 and decision.keys() < {"replace", "action"}:
        return words(*decision.values())
    return "; ".join(f"{key.replace('_', ' ')}: {words(value)}" for key, value in decision.items())


def label(key: str) -> str:
    return key.replace("_", " ").replace("-", " ").capitalize()


def words(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {words(item)}" for key, item in value.items()) or "nothing"
    if isinstance(value, list | tuple):
        return ", ".join(map(words, value)) or "nothing"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "never" if value is None else f"{value:.7g}" if isinstance(value, float) else str(value)


def _figure(answer: Any) -> str:
    if answer.stderr is None:
        return f"{answer.value:.9g}"
    return f"{answer.value:.6g} ± {answer.stderr:.2g} (simulated)"


def _model_sections(model: Any) -> list[Section]:
    def given(description: Any) -> dict[str, str]:
        pairs = description.__repr_args__()
        return {key: _setting(value) for key, value in pairs if value is not None}

    lists = {key: getattr(model, key, ()) for key in ("components", "operations")}
    own = [(key, value) for key, value in given(model).items() if key not in {"name", *lists}]
    found = [Section(model.name or "", [("kind", model.kind_name), *own])]
    for title, jobs in lists.items():
        entries = [given(job) for job in jobs[:_MOST_ROWS]]
        keys = tuple(dict.fromkeys(key for entry in entries for key in entry))
        title += f" ({_MOST_ROWS} of {len(jobs):,})" * (len(jobs) > _MOST_ROWS)
        rows = [keys, *(tuple(entry.get(key, "") for key in keys) for entry in entries)]
        found += [Section(label(title), rows, True)] * bool(jobs)
    return found


def _setting(value: Any) -> str:
    text = words(value) if isinstance(value, str | float | bool | Mapping) else repr(value)
    return text if isinstance(value, str) or len(text) <= 80 else text[:77] + "..."


def _is_discounted(model: Any) -> bool:
    discount = getattr(model, "discount", None)
    return bool(getattr(model, "discount_rate", None)) or discount not in (None, 1)
