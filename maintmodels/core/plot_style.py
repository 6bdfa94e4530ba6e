"""The look that all pictures share."""

from contextlib import AbstractContextManager
from typing import Any

import matplotlib
from matplotlib.rcsetup import cycler

#: Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7", "#F0E442", "#000000")
#: For "do nothing", and for what is only a backdrop.
PALE, GREY = "#EEEEEE", "#777777"
COLOUR_MAP = "cividis"
_LONGEST = 26


def house_style() -> AbstractContextManager[Any]:
    """Names with dollar signs in them stay text, and are not read as mathematics."""
    return matplotlib.rc_context(
        {"text.parse_math": False, "axes.prop_cycle": cycler(color=COLOURS)}
    )


def keep_as_text(ax: Any) -> None:
    """The same for the labels that a user's own axes had before."""
    ticks = [*ax.get_xticklabels(), *ax.get_yticklabels()]
    named = [tick for tick in ticks if "$" in tick.get_text() and "\\math" not in tick.get_text()]
    for text in (ax.title, ax.xaxis.label, ax.yaxis.label, *named):
        text.set_parse_math(False)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def short(name: Any) -> str:
    """A long name keeps both ends, as the copies of a part differ only at the last."""
    text = str(name)
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 7]}…{text[-6:]}"


def with_unit(text: str, model: Any) -> str:
    """An axis label for a time, in the model's own unit if it names one."""
    unit = getattr(model, "unit", None)
    return f"{text} ({unit})" if unit else text
