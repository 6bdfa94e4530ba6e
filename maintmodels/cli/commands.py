"""The program and its list of commands."""

import sys
import warnings
from typing import Annotated, Any

import typer
from typer import Option

import maintmodels as mm
from maintmodels.cli import compare, decide, export, fit, listings, solve, sweep
from maintmodels.core.errors import InputNote, MaintModelsError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(solve.solve)
app.command()(decide.decide)
app.command()(compare.compare)
app.command()(sweep.sweep)
app.command()(fit.fit)
app.command()(export.export)
app.command()(listings.solvers)
app.command()(listings.examples)


def run() -> None:
    try:
        with warnings.catch_warnings():
            _show_notes_plainly()
            app(prog_name="maintmodels")
    except MaintModelsError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)


def _show_notes_plainly() -> None:
    """What a reader skipped or assumed needs no line of Python beside it."""
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        if issubclass(category, InputNote):
            print(f"note: {message}", file=sys.stderr)
        else:
            usual(message, category, *rest, **named)

    warnings.simplefilter("default", InputNote)
    warnings.showwarning = show


def _print_version(asked: bool) -> None:
    if asked:
        print(f"maintmodels {mm.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """When to replace what, and how far from optimal the answer can be."""
