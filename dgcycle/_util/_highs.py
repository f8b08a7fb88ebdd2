"""Handing a linear program to HiGHS."""

from typing import Any

from scipy.sparse import csc_array

from dgcycle._util._support import Floats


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
