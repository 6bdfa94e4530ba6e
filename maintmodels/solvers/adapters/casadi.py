"""The Ipopt that comes in CasADi's wheel."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import casadi

from maintmodels.solvers import nonlinear
from maintmodels.solvers.adapters import Answer, BadOption, Job, Unusable
from maintmodels.solvers.nonlinear import Ending, Program
from maintmodels.solvers.profiles import Profile

_QUIET = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
}


def probe(name: str, profile: Profile) -> tuple[str, str]:
    if not casadi.has_nlpsol("ipopt"):
        raise Unusable(f"this build has no Ipopt. To install one that has: {profile.install}")
    return casadi.CasadiMeta.version(), "The Ipopt that comes with CasADi; finds local optima."


def check_options(options: Mapping[str, Any]) -> dict[str, Any]:
    with nonlinear.silenced():
        return {key: _accepted(key, value) for key, value in options.items()}


def solve(job: Job) -> Answer:
    probe(job.name, job.profile)
    return nonlinear.solve(job, _run, check_options)


def _accepted(key: str, value: Any) -> Any:
    x = casadi.SX.sym("x")
    for spelling in nonlinear.spellings(value):
        with suppress(RuntimeError):
            options: Any = {"ipopt": nonlinear.QUIET | {key: spelling}}
            casadi.nlpsol("blank", "ipopt", {"x": x, "f": x}, options)
            return spelling
    raise BadOption(key, f"Ipopt has no such option, or refuses the value {value!r}.")


def _run(program: Program, options: Mapping[str, Any], goes_on: Callable[[], bool]) -> Ending:
    clock = _Clock(goes_on)
    ipopt = casadi.nlpsol(
        "ipopt",
        "ipopt",
        {"x": program.x, "f": program.objective, "g": program.rows},
        _QUIET | {"ipopt": dict(options), "iteration_callback": clock},
    )
    found = ipopt(
        x0=program.start,
        lbx=program.lower,
        ubx=program.upper,
        lbg=program.row_lower,
        ubg=program.row_upper,
    )
    vectors = (found[key].full().ravel() for key in ("x", "lam_g", "lam_x"))
    return Ending(ipopt.stats()["return_status"], *vectors)


class _Clock(casadi.Callback):
    """Called after each iteration; 1 tells Ipopt to stop. It takes none of the iterate."""

    def __init__(self, goes_on: Callable[[], bool]) -> None:
        super().__init__()
        self._goes_on = goes_on
        self.construct("clock", {})

    def get_n_in(self) -> int:
        return casadi.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> Any:
        return casadi.Sparsity(0, 0)

    def eval(self, iterate: Any) -> list[int]:
        return [0 if self._goes_on() else 1]
