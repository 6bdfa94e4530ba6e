"""Pictures, on Matplotlib axes.

An answer names its `plot_modules()` as text, since Matplotlib is slow to load. Each of them has
`pictures(answer)`, which gives those that apply to it by name, the default first. A picture is a
function `(answer, ax, **options)`.
"""

import inspect
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from maintmodels.core.atomic import replacing
from maintmodels.core.errors import InputError, suggest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Pictures = dict[str, Callable[..., None]]

_FORMATS = ("png", "svg", "pdf")
_SIZE = (7.0, 4.4)


def draw(answer: Any, picture: str | None, ax: "Axes | None", **options: Any) -> "Axes":
    from maintmodels.core.plot_style import COLOURS, house_style, keep_as_text

    pictures: Pictures = {}
    for module in answer.plot_modules():
        pictures |= import_module(f"maintmodels.{module}").pictures(answer)
    if not pictures:
        raise InputError("There is no picture of this. Its figures are in `to_frame()`.")
    name = next(iter(pictures)) if picture is None else picture
    if not isinstance(name, str) or name not in pictures:
        raise InputError(f"There is no picture {name!r} here. {suggest(str(name), pictures)}")
    known = list(inspect.signature(pictures[name]).parameters)[2:]
    for key in options:
        if key not in known:
            raise InputError(f"The picture {name!r} has no option {key!r}. {suggest(key, known)}")
    if ax is None:  # outside the style, whose end would undo what a notebook's back end sets up
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=_SIZE, layout="constrained").add_subplot()
    if not ax.has_data():
        ax.set_prop_cycle(color=COLOURS)
    with house_style():
        pictures[name](answer, ax, **options)
    keep_as_text(ax)
    return ax


def check_format(path: Path) -> None:
    if path.suffix.lower().lstrip(".") not in _FORMATS:
        raise InputError(f"{path}: a picture's name must end in .png, .svg or .pdf.")


def save(answer: Any, path: Path) -> None:
    """The default picture, with no window and no need for a display."""
    from matplotlib.figure import Figure

    from maintmodels.core.plot_style import house_style

    with house_style():
        figure = Figure(figsize=_SIZE, layout="constrained")
        draw(answer, None, figure.add_subplot())
        with replacing(path) as draft:
            figure.savefig(draft, dpi=150, format=path.suffix.lower().lstrip("."))
