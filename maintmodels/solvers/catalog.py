"""Choose a back end: which ones to try, which can be used here, and why the others can't."""

from collections.abc import Sequence
from dataclasses import replace

from maintmodels.core.errors import SolverError
from maintmodels.solvers import adapters
from maintmodels.solvers.adapters import LOCK, Unusable
from maintmodels.solvers.profiles import Configuration, Profile, configuration
from maintmodels.solvers.records import Backend


def survey() -> list[Backend]:
    """Every back end that has a profile, in the order of preference."""
    config = configuration()
    return [_backend(name, config) for name in dict.fromkeys((*config.order, *config.profiles))]


def check(solver: str | None, needs: Sequence[str] = ()) -> None:
    """Raise `SolverError` now if this solver is unknown, missing, unlicensed or unsuited."""
    config = configuration()
    reasons = {}
    for name in candidates(solver, config):
        if reason := unsuited(config.profile(name), needs):
            reasons[name] = reason
        elif (backend := _backend(name, config)).usable:
            return
        else:
            reasons[name] = backend.detail
    raise refusal(reasons, config, needs)


def unsuited(profile: Profile, needs: Sequence[str]) -> str | None:
    """Why a back end can't take a model of these classes, if that is so."""
    if lacking := [need for need in needs if need not in profile.solves]:
        classes, solves = " with ".join(lacking), ", ".join(profile.solves)
        return f"can't take a model of class {classes}; it solves {solves}."
    return None


def is_automatic(solver: str | None) -> bool:
    return solver is None or solver == "auto"


def candidates(solver: str | None, config: Configuration) -> Sequence[str]:
    """The names to try, in turn."""
    names = config.order if is_automatic(solver) else [str(solver)]
    return [one for name in names for one in config.profile(name).stands_for or [name]]


def refusal(
    reasons: dict[str, str], config: Configuration, needs: Sequence[str] = ()
) -> SolverError:
    """The error for when none of these solvers served, naming others that take such a model."""
    lines = [f"{name}: {reason}" for name, reason in reasons.items()]
    others = [
        _backend(name, config)
        for name, profile in config.profiles.items()
        if name not in reasons and not profile.stands_for and not unsuited(profile, needs)
    ]
    if usable := [backend.name for backend in others if backend.usable]:
        lines.append(f"Other solvers that are ready: {', '.join(usable)}.")
    lines += [f"Also {other.name}: {other.detail}" for other in others if not other.usable]
    if not others:
        lines.append("Any other solver that Pyomo knows can be asked for by name.")
    return SolverError("\n".join(lines))


def _backend(name: str, config: Configuration) -> Backend:
    profile = config.profile(name)
    if profile.stands_for:
        members = (_probed(other, config.profile(other)) for other in profile.stands_for)
        if (first := next((member for member in members if member.usable), None)) is None:
            reason = adapters.missing(profile, f"none of {', '.join(profile.stands_for)}")
            return Backend(name, False, None, tuple(profile.solves), str(reason))
        return replace(first, name=name, detail=f"Here, this is {first.name}.")
    return _probed(name, profile)


def _probed(name: str, profile: Profile) -> Backend:
    solves = tuple(profile.solves)
    try:
        with LOCK:
            version, detail = adapters.load(profile).probe(name, profile)
    except Unusable as error:
        return Backend(name, False, None, solves, str(error))
    return Backend(name, True, version, solves, detail)
