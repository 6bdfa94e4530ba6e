"""Change keys of a model file's document by their dotted paths."""

import re
import tomllib
from copy import deepcopy
from numbers import Integral
from typing import Any

from maintmodels.core.errors import InputError, suggest

#: The keys whose amounts may vary by period.
BY_PERIOD = (
    *("setup_cost", "revenue_rate", "loss_cost", "cost", "replace_cost"),
    *("failure_cost", "down_cost", "usage_rate", "inspect_cost", "finding_cost"),
)
#: Tables of such amounts, by the name of another job.
BY_OTHER_JOB = ("after", "inspect_after")


def parse_value(text: str) -> Any:
    """A TOML value; "none" for no value; or else the text itself, so that words need no quotes."""
    words = {"none": None, "null": None, "true": True, "false": False}
    if text.strip().lower() in words:
        return words[text.strip().lower()]
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        is_number = re.fullmatch(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", text)
        return float(text) if is_number else text.strip()


def override(document: dict[str, Any], path: str, value: Any) -> None:
    """Set a key such as `system.setup_cost` or `components.seal.life.scale`; None removes it.

    An entry of a list goes by its name, or else by its position from 0.
    """
    node: Any = document
    rest = path.strip().replace("[", ".").replace("]", "")
    while True:
        key, rest = _next_key(node, rest, path)
        if not rest:
            break
        node = node.setdefault(key, {}) if isinstance(node, dict) else node[key]
    if value is not None:
        node[key] = deepcopy(value)  # a later change must not reach into the caller's own
    elif isinstance(node, list) or key in node:
        del node[key]
    else:
        raise InputError(f"{path}: is not there to be removed. {suggest(str(key), node)}")


def shorten_lists(document: dict[str, Any]) -> None:
    """Cut each list with an entry a period to the horizon, after that was overridden."""
    periods = time.get("periods") if isinstance(time := document.get("time"), dict) else None
    if not isinstance(periods, Integral) or int(periods) < 1:
        return

    count = int(periods)

    def cut(holder: Any, keys: Any) -> None:
        for key in keys:
            if isinstance(holder[key], list):
                del holder[key][count:]

    def visit(node: Any, key: str) -> None:
        if isinstance(node, dict):
            cut(node, node if key in BY_OTHER_JOB else node.keys() & set(BY_PERIOD))
            for name, child in node.items():
                visit(child, name)
        elif key == "operating_cost" and isinstance(node, list):
            cut(node, range(len(node)))
        elif key in ("components", "operations") and isinstance(node, list):
            for child in node:
                visit(child, "")

    visit(document, "")


def _next_key(node: Any, rest: str, path: str) -> tuple[Any, str]:
    """The key or position that `rest` starts with, and what follows it. Names may hold dots."""
    names: dict[str, Any]
    if isinstance(node, dict):
        names = {key: key for key in node}
    elif isinstance(node, list):
        named = {
            str(e["name"]): i for i, e in enumerate(node) if isinstance(e, dict) and "name" in e
        }
        names = {str(i): i for i in range(len(node))} | named
    else:
        raise InputError(f"{path}: the value before {rest!r} is not a table. Set it as a whole.")
    for name in sorted(names, key=len, reverse=True):
        for written in (name, f'"{name}"', f"'{name}'"):
            if rest == written or rest.startswith(written + "."):
                return names[name], rest[len(written) + 1 :]
    key, _, rest = rest.partition(".")
    if isinstance(node, list):
        raise InputError(f"{path}: there is no entry {key!r}. {suggest(key, named or names)}")
    return key.strip("\"'"), rest
