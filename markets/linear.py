"""Linear and mixed-integer programmes, solved by HiGHS."""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from gridbazaar.environment.arrays import Bools, Floats
from gridbazaar.kernel.errors import ClearingError


@dataclass(frozen=True)
class Solution:
    """`duals` are what tightening each row's upper bound would cost. No solution beats `bound`."""

    x: Floats
    value: float
    duals: Floats
    bound: float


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
        if start is not None:
            highs.setSolution(start.size, np.arange(start.size, dtype=np.int32), start)
        highs.run()
        status, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
        stopped = self._mixed and info.primal_solution_status == int(
            highspy.kSolutionStatusFeasible
        )
        if status != highspy.HighsModelStatus.kOptimal and not stopped:
            raise ClearingError(f"a linear programme ended as {highs.modelStatusToString(status)}")
        value = info.objective_function_value
        bound = info.mip_dual_bound if self._mixed else value
        return Solution(np.array(solution.col_value), value, -np.array(solution.row_dual), bound)
