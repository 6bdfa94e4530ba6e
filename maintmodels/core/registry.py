"""Where each kind of model lives. Its folder is imported when a model of that kind is first met."""

from importlib import import_module
from typing import Any

#: The folder of each kind, by the `kind_name` of its model's class.
KINDS = {
    "replacement": "replacement",
    "mdp": "mdp",
    "outage": "outage",
    "interval": "interval",
    "inspection": "inspection",
    "pomdp": "pomdp",
    "group": "group",
    "semi-markov": "semi_markov",
    "renewal": "renewal",
}


def load_kind(name: str) -> Any:
    """The `KIND` of its `kind.py`. For a model, `dispatch.kind_of` gives that with its type."""
    return import_module(f"maintmodels.{KINDS[name]}.kind").KIND
