"""Linear programs by HiGHS, and linear least squares by SciPy."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from dgcycle._util._support import Floats

_RIDGE = 1e-12  # of the diagonal: it keeps what the rows leave open out of a solution


def linear_program(
    cost: Floats,
    matrix: Any,
    column_bounds: tuple[Floats, Floats],
    row_bounds: tuple[Floats, Floats],
) -> Any:
    """A silent ``highspy.Highs`` that is ready to minimise ``cost @ v``."""
    import highspy

    columns = csc_array(matrix)
    program: Any = highspy.HighsLp()
    program.num_row_, program.num_col_ = columns.shape
    program.col_cost_ = cost
    program.col_lower_, program.col_upper_ = column_bounds
    program.row_lower_, program.row_upper_ = row_bounds
    program.a_matrix_.start_ = columns.indptr
    program.a_matrix_.index_ = columns.indices
    program.a_matrix_.value_ = columns.data
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.passModel(program)
    return highs


def least_squares_solution(matrix: Any, right: Floats) -> Floats:
    """For one or several columns on the right. The matrix is dense or sparse, and of any rank."""
    if not matrix.shape[1]:
        return np.zeros((0, *right.shape[1:]))
    normal = matrix.T @ matrix
    diagonal = normal.diagonal()
    ridge = _RIDGE * (diagonal + (diagonal.mean() or 1.0))
    if isinstance(normal, np.ndarray):
        return np.linalg.solve(normal + np.diag(ridge), matrix.T @ right)
    return symmetric_factor(normal, ridge).solve(matrix.T @ right)


def symmetric_factor(matrix: Any, ridge: Floats | float) -> Any:
    """SuperLU's, of a sparse matrix that a `ridge` on its diagonal makes positive definite."""
    matrix = (matrix + sparse.diags_array(np.broadcast_to(ridge, matrix.shape[0]))).tocsc()
    return splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
