"""The command `fit`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import maintmodels as mm
from maintmodels.cli import flags
from maintmodels.core import plots
from maintmodels.core.atomic import replacing
from maintmodels.core.errors import InputError
from maintmodels.core.summaries import columns

_MODEL = """\
# Age replacement in continuous time, at the least cost per unit of time in the long run.
# The life was fitted to {fit.failures:,} failures among {fit.units:,} units.
format = 1
kind = "group"

[[components]]
name = "part"
{line}
replace_cost = {replace_cost!r}
failure_cost = {failure_cost!r}
"""


def _column(meaning: str) -> Any:
    return Option(metavar="COL", help=meaning)


def fit(
    records: Annotated[str, Argument(metavar="RECORDS", help="A CSV file or an .xlsx workbook.")],
    life: Annotated[
        str, Option(help="weibull, exponential, lognormal, gamma, or best: the least AIC.")
    ] = "weibull",
    time: Annotated[str | None, _column("The age at failure, or when last seen running.")] = None,
    event: Annotated[str | None, _column("Where 1, true or a word marks a failure.")] = None,
    censored: Annotated[str | None, _column("Where 1 or true marks a unit still running.")] = None,
    failed: Annotated[
        list[str] | None,
        Option(metavar="VALUE", help="Only this event is a failure; repeat it for several."),
    ] = None,
    entry: Annotated[str | None, _column("The age from which a unit was observed.")] = None,
    count: Annotated[str | None, _column("How many units a row stands for.")] = None,
    by: Annotated[str | None, _column("Fit each group in this column apart.")] = None,
    confidence: Annotated[float, Option(help="The level of the intervals.")] = 0.95,
    skip_bad_rows: Annotated[
        bool, Option("--skip-bad-rows", help="Leave out rows that make no sense, and name them.")
    ] = False,
    sheet: Annotated[str | None, Option(help="The sheet of a workbook.")] = None,
    encoding: Annotated[str | None, Option(help="A code page, such as cp1251.")] = None,
    separator: Annotated[str | None, Option(help="The mark between cells.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,")] = None,
    output: Annotated[
        Path | None,
        Option(help="Write an age replacement model (.toml), or the tables (.csv, .xlsx)."),
    ] = None,
    replace_cost: Annotated[float | None, Option(help="For that model: of any new part.")] = None,
    failure_cost: Annotated[float | None, Option(help="For that model: on top, if failed.")] = None,
    plot: flags.Plot = None,
    as_json: flags.AsJson = False,
) -> None:
    """Fit a life to failure records. Columns with usual names are found."""
    if output is not None:
        flags.check_output(output, records)
    flags.check_plot(plot, records)
    costs = {"replace_cost": replace_cost, "failure_cost": failure_cost}
    is_model = _writes_model(output, costs, by)
    named = {"time": time, "event": event, "censored": censored, "entry": entry, "count": count}
    layout = {"sheet": sheet, "encoding": encoding, "separator": separator, "decimal": decimal}
    found = mm.fit(
        records,
        life,
        by=by,
        failed=failed or (),
        confidence=confidence,
        skip_bad_rows=skip_bad_rows,
        **named | layout,
    )
    if output is not None and is_model:
        _write_model(found, costs, output)
    elif output is not None:
        mm.export(found, output)
    if as_json:
        flags.print_json(_as_dict(found))
    else:
        print(_as_text(found))
    if plot is not None:
        from maintmodels.reliability.plots import Groups

        plots.save(Groups(found) if isinstance(found, dict) else found, plot)


def _writes_model(output: Path | None, costs: dict[str, Any], by: str | None) -> bool:
    """Whether the flags ask for a model file. Those that don't go together are refused."""
    ending = "" if output is None else output.suffix.lower()
    if output is not None and ending not in (".toml", ".csv", ".xlsx"):
        raise InputError(f"{output}: the name must end in .toml, .csv or .xlsx.")
    if any((cost is None) == (ending == ".toml") for cost in costs.values()):
        raise InputError(
            "A model takes all of --output MODEL.toml, --replace-cost, --failure-cost."
        )
    if ending == ".toml" and by is not None:
        raise InputError("The model has one part, so it takes one fit. Leave out --by.")
    return ending == ".toml"


def _write_model(found: "mm.Fit", costs: dict[str, Any], path: Path) -> None:
    mm.Component(name="part", life=found.life, **costs)  # checks the costs
    with replacing(path) as draft:
        draft.write_text(_MODEL.format(fit=found, line=found.to_toml(), **costs), "utf-8")


def _as_dict(found: Any) -> dict[str, Any]:
    if isinstance(found, dict):
        return {"groups": {name: one.to_dict() for name, one in found.items()}}
    return found.to_dict()


def _as_text(found: Any) -> str:
    if not isinstance(found, dict):
        return str(found)
    blocks = [[("Group", name), *one.summary_rows()] for name, one in found.items()]
    # What holds for all groups, such as how the columns were read, is said once.
    first = next(iter(found.values()))
    shared = [row for row in first.reading_rows() if all(row in block for block in blocks)]
    blocks = [[row for row in block if row not in shared] for block in blocks]
    return columns([row for block in blocks for row in (*block, ("", ""))] + shared)
