"""The program and its list of commands."""

import sys
from typing import Annotated

import typer
from typer import Option

import maintmodels as mm
from maintmodels.cli import compare, decide, export, listings, solve
from maintmodels.errors import MaintModelsError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(solve.solve)
app.command()(decide.decide)
app.command()(compare.compare)
app.command()(export.export)
app.command()(listings.solvers)
app.command()(listings.examples)


def run() -> None:
    try:
        app(prog_name="maintmodels")
    except MaintModelsError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)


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
