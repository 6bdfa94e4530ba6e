"""Models and answers as HTML tables, for notebooks. All text is escaped."""

from collections.abc import Sequence
from html import escape
from typing import Any

from maintmodels.core.summaries import sections

# The classes keep Jupyter from reading a name with dollar signs as mathematics.
_OPEN = '<div class="tex2jax_ignore mathjax_ignore">'
_LEFT = ' style="text-align: left"'


def render(thing: Any) -> str:
    tables = [_table(title, rows, has_header) for title, rows, has_header in sections(thing)]
    return f"{_OPEN}{''.join(tables)}</div>"


def _table(title: str, rows: Sequence[Sequence[str]], has_header: bool) -> str:
    lines = []
    for number, row in enumerate(rows):
        tags = ["th" if (number if has_header else i) == 0 else "td" for i in range(len(row))]
        cells = (
            f"<{tag}{_LEFT}>{escape(text)}</{tag}>" for tag, text in zip(tags, row, strict=True)
        )
        lines.append(f"<tr>{''.join(cells)}</tr>")
    caption = f"<caption{_LEFT}>{escape(title)}</caption>" if title else ""
    return f"<table>{caption}{''.join(lines)}</table>"
