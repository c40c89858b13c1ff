"""Linear and mixed-integer programmes, solved by HiGHS."""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from gridbazaar.environment.arrays import Bools, Floats
from gridbazaar.kernel.errors import ClearingError, InfeasibleError, report_retry

_Status = highspy.HighsModelStatus
_LIMITS = {_Status.kTimeLimit: "time_limit", _Status.kSolutionLimit: "mip_max_nodes"}
_NO_SOLUTION = (_Status.kInfeasible, _Status.kUnboundedOrInfeasible)


@dataclass(frozen=True)
class Solution:
    """`duals` are what tightening each row's upper bound would cost. No solution beats `bound`.

    `finished` is False if a limit of the caller's stopped the search, which the caller must record.
    """

    x: Floats
    value: float
    duals: Floats
    bound: float
    finished: bool


class Linear:
    """Least cost·x with row_lower ≤ rows·x ≤ row_upper. Each solve starts from the last."""

    def __init__(
        self,
        cost: Floats,
        rows: Any,
        row_bounds: tuple[Floats | float, Floats],
        bounds: tuple[Floats | float, Floats | float] = (-np.inf, np.inf),
        integer: Bools | None = None,
    ) -> None:
        matrix, model = sparse.csc_array(rows), highspy.HighsLp()
        model.num_row_, model.num_col_ = matrix.shape
        model.col_cost_ = cost
        model.col_lower_, model.col_upper_ = (np.broadcast_to(b, cost.shape).copy() for b in bounds)
        model.row_lower_, model.row_upper_ = (
            np.broadcast_to(b, matrix.shape[0]).copy() for b in row_bounds
        )
        model.a_matrix_.start_, model.a_matrix_.index_ = matrix.indptr, matrix.indices
        model.a_matrix_.value_ = matrix.data
        self._mixed = integer is not None and bool(integer.any())
        if integer is not None and self._mixed:
            kinds = (highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger)
            model.integrality_ = [kinds[each] for each in integer.tolist()]
        self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
        self._highs.setOptionValue("output_flag", False)
        self._highs.passModel(model)

    def with_cost(self, cost: Floats) -> "Linear":
        self._highs.changeColsCost(cost.size, np.arange(cost.size, dtype=np.int32), cost)
        return self

    def solve(self, start: Floats | None = None, **options: float | str) -> Solution:
        highs = self._highs
        for name, value in options.items():
            highs.setOptionValue(name, value)
        status = self._run(start)
        if status not in (_Status.kOptimal, _Status.kUnbounded, *_LIMITS, *_NO_SOLUTION):
            failure = highs.modelStatusToString(status)
            highs.clearSolver()
            highs.setOptionValue("presolve", "off")
            status = self._run(start)
            report_retry(
                f"HiGHS ended as {failure}; afresh and without presolve it ended as "
                f"{highs.modelStatusToString(status)}"
            )
        info, solution = highs.getInfo(), highs.getSolution()
        finished = status == _Status.kOptimal
        feasible = info.primal_solution_status == int(highspy.kSolutionStatusFeasible)
        if not finished and not (self._mixed and feasible and _LIMITS.get(status) in options):
            error = InfeasibleError if status in _NO_SOLUTION else ClearingError
            raise error(f"a linear programme ended as {highs.modelStatusToString(status)}")
        value = info.objective_function_value
        bound = info.mip_dual_bound if self._mixed else value
        x, duals = np.array(solution.col_value), -np.array(solution.row_dual)
        return Solution(x, value, duals, bound, finished)

    def _run(self, start: Floats | None) -> highspy.HighsModelStatus:
        if start is not None:
            self._highs.setSolution(start.size, np.arange(start.size, dtype=np.int32), start)
        self._highs.run()
        if (status := self._highs.getModelStatus()) == _Status.kInterrupt:
            raise KeyboardInterrupt
        return status
