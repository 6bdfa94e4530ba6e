"""Read the profiles in `solvers_config`, and lay the user's own file over them."""

import os
import pkgutil
import tomllib
from dataclasses import dataclass
from functools import lru_cache
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from maintmodels.core.errors import InputError, suggest

USER_FILE_VARIABLE = "MAINTMODELS_SOLVERS"
#: The relative gap at which the profiles stop, and within which a solution counts as optimal.
GAP = 1e-6

ModelClass = Literal["lp", "milp", "qp", "miqp", "qcp", "miqcp", "nlp", "minlp", "sos"]
SettingName = Literal["time_limit", "gap", "threads", "seed"]
Options = dict[str, bool | int | float | str]

#: What a profile passes on to those that it stands for.
_SHARED = ("settings", "defaults", "fallbacks", "from_start", "strict")
_ADAPTERS = str(Path(__file__).with_name("adapters"))


class Profile(BaseModel):
    """All that the package knows of one back end. docs/solvers.md explains each key."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    adapter: str = "by_name"
    solves: list[ModelClass] = Field(default_factory=lambda: list(get_args(ModelClass)))
    install: str = ""
    settings: dict[SettingName, str] = {}
    defaults: dict[ModelClass, Options] = {}
    fallbacks: dict[ModelClass, list[Options]] = {}
    from_basis: Options = {}
    from_start: Options = {}
    no_presolve: Options = {}
    strict: Options = {}
    precision: float = Field(default=1e-10, ge=0)
    bound_tolerance: float = Field(default=1e-6, ge=0)
    is_local: bool = False
    stands_for: list[str] = []
    pyomo_name: str = ""
    pyomo_names: list[str] = []
    also_solves: dict[str, list[ModelClass]] = {}
    whole_seconds: bool = False
    lowest_seed: int = 0
    minimise_only: bool = False
    complaints: list[str] = []
    bound_in_log: str = ""

    @field_validator("adapter")
    @classmethod
    def _adapter_exists(cls, adapter: str) -> str:
        known = [module.name for module in pkgutil.iter_modules([_ADAPTERS])]
        if adapter not in known:
            raise ValueError(f"there is no adapter {adapter!r}. {suggest(adapter, known)}")
        return adapter


@dataclass(frozen=True)
class Configuration:
    """The profiles by name, the order of preference, and the user's file if there is one."""

    profiles: dict[str, Profile]
    order: tuple[str, ...]
    user_file: str | None

    def owner(self, name: str) -> Profile | None:
        """The profile of the solver to which `name` is one of Pyomo's other interfaces."""
        return next((p for p in self.profiles.values() if name in p.pyomo_names), None)

    def profile(self, name: str) -> Profile:
        """The profile for any name; one that has no profile is left to Pyomo."""
        if name in self.profiles:
            profile = self.profiles[name]
            for family in (p for p in self.profiles.values() if name in p.stands_for):
                shared = {k: _merged(getattr(family, k), getattr(profile, k)) for k in _SHARED}
                profile = profile.model_copy(update=shared)
            return profile
        if owner := self.owner(name):
            return Profile(
                solves=[*owner.solves, *owner.also_solves.get(name, [])],
                install=owner.install,
                settings=owner.settings,
                defaults=owner.defaults,
                no_presolve=owner.no_presolve,
                strict=owner.strict,
            )
        return Profile()


def configuration() -> Configuration:
    """The configuration now in force. The user's file is read each time, so edits count at once."""
    path = os.environ.get(USER_FILE_VARIABLE)
    if not path:
        return shipped_configuration()
    try:
        text = Path(os.path.expanduser(path)).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        reason = error.strerror if isinstance(error, OSError) else "not UTF-8 text"
        raise InputError(
            f"{path}: can't be read ({reason}). Correct or unset {USER_FILE_VARIABLE}."
        ) from error
    return _overridden(path, text)


@lru_cache(maxsize=1)
def shipped_configuration() -> Configuration:
    """The configuration without the user's changes."""
    tables = {
        file.name.removesuffix(".toml"): tomllib.loads(file.read_text(encoding="utf-8"))
        for file in sorted(files("solvers_config").iterdir(), key=lambda file: file.name)
        if file.name.endswith(".toml")
    }
    order = tuple(tables.pop("order")["order"])
    profiles = {
        name: _validated(table, f"solvers_config/{name}.toml: ") for name, table in tables.items()
    }
    return Configuration(profiles, order, None)


@lru_cache(maxsize=1)
def _overridden(path: str, text: str) -> Configuration:
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: is not valid TOML: {error}.") from error
    shipped = shipped_configuration()
    order = tables.pop("order", list(shipped.order))
    profiles = dict(shipped.profiles)
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise InputError(f"{path}: {name}: expected `order`, or a table named for a solver.")
        if name not in profiles and "solves" not in table:
            raise InputError(
                f"{path}: {name}: no such profile. {suggest(name, profiles)} "
                "A new profile needs the key `solves`."
            )
        base = (shipped.profiles.get(name) or shipped.profile(name)).model_dump()
        profiles[name] = _validated(_merged(base, table), f"{path}: {name}.")
    if not (isinstance(order, list) and order and all(isinstance(name, str) for name in order)):
        raise InputError(f'{path}: order: expected a list of names, such as ["gurobi", "highs"].')
    for name in order:
        if name not in profiles:
            raise InputError(f"{path}: order: {name!r} has no profile. {suggest(name, profiles)}")
    return Configuration(profiles, tuple(order), path)


def _merged(base: Any, change: Any) -> Any:
    """Tables merge key by key; anything else is replaced."""
    if isinstance(base, dict) and isinstance(change, dict):
        return base | {key: _merged(base.get(key), value) for key, value in change.items()}
    return change


def _validated(table: dict[str, Any], place: str) -> Profile:
    try:
        return Profile.model_validate(table)
    except ValidationError as error:
        fault = error.errors()[0]
        keys = [str(key) for key in fault["loc"] if key != "[key]"]
        if fault["type"] == "extra_forbidden":
            reason = f"unknown key. {suggest(keys[-1], Profile.model_fields)}"
        elif keys[-1] == "bool":  # the first of the types that an option may have
            keys.pop()
            reason = "expected a number, a string, true or false."
        else:
            reason = fault["msg"].removeprefix("Value error, ")
        raise InputError(f"{place}{'.'.join(keys)}: {reason}") from None
