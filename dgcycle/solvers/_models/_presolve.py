"""Finding equations that only repeat others.

An Eulerian circuit's row is the signed sum of the linking rows. It is as long as the graph is
large and it makes the Jacobian singular, so IPOPT is far quicker and steadier without it.
"""

import numpy as np
from scipy.sparse import csr_array, hstack

from dgcycle._util._support import Mask
from dgcycle.solvers._models._program import Program


def implied_rows(program: Program) -> Mask:
    """Linear equations that are a sum of shorter ones, each of which cancels one variable."""
    rows, is_equation = program.rows, program.linear_equations
    matrix = csr_array(rows.linear_part(program.width).multiply(is_equation[:, None]))
    matrix.eliminate_zeros()
    # A strict order keeps two copies of a row from each excusing the other.
    rank = np.diff(matrix.indptr) * np.int64(len(rows)) - np.arange(len(rows))

    by_column = matrix.tocsc()
    first = by_column.indptr[:-1][np.diff(by_column.indptr) == 2]
    swap = rank[by_column.indices[first]] < rank[by_column.indices[first + 1]]
    long, short = first + swap, first + 1 - swap
    ratios = by_column.data[long] / by_column.data[short]
    places = (by_column.indices[long], by_column.indices[short])
    combination = csr_array((ratios, places), shape=(len(rows), len(rows)))

    right_side = np.where(is_equation, program.row_lower - rows.constant, 0.0)
    system = hstack([matrix, csr_array(right_side[:, None])], format="csr")
    remainder = abs(system - combination @ system).sum(axis=1)
    return is_equation & (remainder <= 1e-12 * abs(system).sum(axis=1))
