"""Ipopt through cyipopt, with derivatives from CasADi."""

from collections.abc import Callable, Mapping
from contextlib import closing
from types import SimpleNamespace
from typing import Any

import casadi
import cyipopt
import numpy as np

from maintmodels.solvers import adapters
from maintmodels.solvers.adapters import Answer, Job
from maintmodels.solvers.adapters.casadi import Ending, Program, accepted, solve_by
from maintmodels.solvers.profiles import Profile

#: Ipopt's ApplicationReturnStatus.
_ENDINGS = {
    0: "Solve_Succeeded",
    1: "Solved_To_Acceptable_Level",
    2: "Infeasible_Problem_Detected",
    3: "Search_Direction_Becomes_Too_Small",
    4: "Diverging_Iterates",
    5: "User_Requested_Stop",
    6: "Feasible_Point_Found",
    -1: "Maximum_Iterations_Exceeded",
    -2: "Restoration_Failed",
    -3: "Error_In_Step_Computation",
    -4: "Maximum_CpuTime_Exceeded",
    -5: "Maximum_WallTime_Exceeded",
    -10: "Not_Enough_Degrees_Of_Freedom",
    -11: "Invalid_Problem_Definition",
    -12: "Invalid_Option",
    -13: "Invalid_Number_Detected",
    -100: "Unrecoverable_Exception",
    -101: "NonIpopt_Exception_Thrown",
    -102: "Insufficient_Memory",
    -199: "Internal_Error",
}


def probe(name: str, profile: Profile) -> tuple[str, str]:
    version = ".".join(map(str, cyipopt.IPOPT_VERSION))
    return version, f"Ipopt through cyipopt {cyipopt.__version__}; finds local optima."


def check_options(options: Mapping[str, Any]) -> dict[str, Any]:
    blank = cyipopt.Problem(1, 0, SimpleNamespace(objective=np.sum, gradient=np.ones_like))
    with adapters.silenced(), closing(blank):
        return {key: accepted(key, value, blank.add_option) for key, value in options.items()}


def solve(job: Job) -> Answer:
    return solve_by(job, _run, check_options)


def _run(program: Program, options: Mapping[str, Any], goes_on: Callable[[], bool]) -> Ending:
    ipopt = cyipopt.Problem(
        len(program.start),
        len(program.row_lower),
        _callbacks(program, goes_on),
        *(program.lower, program.upper, program.row_lower, program.row_upper),
    )
    with closing(ipopt):
        for key, value in options.items():
            ipopt.add_option(key, value)
        x, info = ipopt.solve(program.start)
    name = _ENDINGS.get(info["status"], f"error {info['status']}")
    return Ending(name, x, info["mult_g"], info["mult_x_U"] - info["mult_x_L"])


def _callbacks(program: Program, goes_on: Callable[[], bool]) -> SimpleNamespace:
    x, rows = program.x, program.rows
    multipliers, weight = casadi.SX.sym("multipliers", rows.numel()), casadi.SX.sym("weight")
    lagrangian = weight * program.objective + casadi.dot(multipliers, rows)
    jacobian: Any = casadi.jacobian(rows, x)
    hessian: Any = casadi.tril(casadi.hessian(lagrangian, x)[0])

    def nonzeros(expression: Any, *inputs: Any) -> Callable[..., Any]:
        function = casadi.Function("nonzeros", [x, *inputs], [casadi.vec(expression.nz[:])])
        return lambda *values: function(*values).full().ravel()

    objective = nonzeros(program.objective)
    return SimpleNamespace(
        objective=lambda point: objective(point)[0],
        gradient=nonzeros(casadi.densify(casadi.gradient(program.objective, x))),
        constraints=nonzeros(rows),
        jacobian=nonzeros(jacobian),
        jacobianstructure=jacobian.sparsity().get_triplet,
        hessian=nonzeros(hessian, multipliers, weight),
        hessianstructure=hessian.sparsity().get_triplet,
        intermediate=lambda *progress: goes_on(),
    )
