"""Combine tuned defaults, raw options and settings into the options that a back end is given."""

import math
import time
from collections.abc import Mapping
from typing import Any

from maintmodels.core.limits import usable_cores
from maintmodels.core.options import Settings
from maintmodels.solvers.adapters import BadOption
from maintmodels.solvers.profiles import Profile, SettingName

# Every shipped back end takes seeds up to this.
_SEEDS = 2_000_000_000


def folded(key: str) -> str:
    """A key as Gurobi compares it, to which "TimeLimit" and "time_limit" are one option."""
    return key.lower().replace("_", "")


def _overlaid(under: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    taken = set(map(folded, over))
    return {key: value for key, value in under.items() if folded(key) not in taken} | dict(over)


class Plan:
    """The options of each attempt on one back end, all of which share one deadline."""

    def __init__(self, name: str, profile: Profile, settings: Settings, started: float) -> None:
        self.profile = profile
        self.notes: list[str] = []
        self.chosen = dict(settings.options)
        self.time_limit = min(
            math.inf if settings.time_limit is None else float(settings.time_limit),
            self._raw_time_limit(),
        )
        self.deadline = started + self.time_limit

        self.gap = float(settings.gap or 0)

        wanted: dict[SettingName, float] = {}
        if settings.gap is not None:
            wanted["gap"] = float(settings.gap)
        if settings.threads is not None:
            # HiGHS would start them all, and they spin as they wait. Gurobi refuses over 1,024.
            wanted["threads"] = min(int(settings.threads), usable_cores())
        if settings.seed is not None:
            wanted["seed"] = int(settings.seed) % _SEEDS + profile.lowest_seed
        for setting, value in wanted.items():
            if key := profile.settings.get(setting):
                for raw in self._take(key):
                    self.notes.append(f"The option {raw} gave way to the setting {setting}.")
                self.chosen[key] = value
            else:
                self.notes.append(f"{name} has no known option for {setting}, so it was not used.")
        if self.time_limit < math.inf:
            if not profile.settings.get("time_limit"):
                self.notes.append(f"{name} has no known option for time_limit, and may overrun it.")
            elif profile.whole_seconds and self.time_limit % 1:
                self.notes.append(f"{name} counts whole seconds, so time_limit was rounded up.")

    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def options(
        self, tuned: Mapping[str, Any], seconds: float, forced: Mapping[str, Any]
    ) -> dict[str, Any]:
        """The options of an attempt that has this long to run. `forced` win over the user's."""
        chosen = _overlaid(self.chosen, forced)
        if seconds < math.inf and (key := self.profile.settings.get("time_limit")):
            chosen[key] = math.ceil(min(seconds, 2e6)) if self.profile.whole_seconds else seconds
        return _overlaid(tuned, chosen)

    def _take(self, key: str) -> dict[str, Any]:
        """Remove and return the raw options that spell this key."""
        return {
            raw: self.chosen.pop(raw) for raw in list(self.chosen) if folded(raw) == folded(key)
        }

    def _raw_time_limit(self) -> float:
        """A time limit given as a raw option is the user's too, so no retry may renew it."""
        for key, value in self._take(self.profile.settings.get("time_limit", "")).items():
            try:
                if float(value) >= 0:
                    return float(value)
            except (TypeError, ValueError):
                pass
            raise BadOption(key, f"expected seconds, 0 or more; got {value!r}.")
        return math.inf
