"""Matrices as NumPy and Matrix Market save them."""

import io
import re

import numpy as np

from dgcycle._data._matrices import cells_in_memory
from dgcycle._util._arguments import check_size
from dgcycle.instance import Instance
from dgcycle.io._instances import matrix_instance
from dgcycle.io._memory import read_object
from dgcycle.io._source import Source

_BANNER = re.compile(r"(?i)%%MatrixMarket\s+matrix\s+(coordinate|array)\s+(\w+)\s+([\w-]+)")
_VALUE = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"


def read_npy(source: Source) -> Instance:
    data = io.BytesIO(source.data)
    try:
        array = np.lib.format.read_array(data, allow_pickle=False)  # a pickle can run code
    except Exception as error:  # the header is parsed as Python, and fails in as many ways
        raise source.error(f"not a usable .npy file: {error}") from None
    if array.dtype.kind not in "iufU" and not array.dtype.names:
        raise source.error(f"an array of {array.dtype} holds no distances")
    source.notes.append("from a NumPy array")
    return read_object(source, array)


def read_matrix_market(source: Source) -> Instance:
    from scipy.io import mminfo, mmread

    text = source.unix_text
    if not (banner := _BANNER.match(text.lstrip())):
        raise source.error("a MatrixMarket file starts with '%%MatrixMarket matrix'", 1)
    storage, kind, symmetry = map(str.lower, banner.groups())
    if kind not in ("real", "double", "integer") or symmetry not in ("general", "symmetric"):
        raise source.error(f"a {kind}, {symmetry} MatrixMarket matrix holds no distances", 1)
    # SciPy stops at the first odd character of a number, and would take 4,5 for 4.
    row = r"\d+[ \t]+\d+[ \t]+" * (storage == "coordinate") + _VALUE
    body = re.sub(r"(?m)^[ \t]*%.*", "", text)
    sizes = re.match(r"\s*\d+(?:[ \t]+\d+){1,2}[ \t]*\n", body)
    wrong = sizes and re.compile(rf"(?aim)^(?![ \t]*(?:{row})?[ \t]*$)").search(body, sizes.end())
    if not sizes or wrong:
        line = body.count("\n", 0, wrong.start() if wrong else len(body) - len(body.lstrip())) + 1
        raise source.error(f"this is no row of a MatrixMarket {storage} matrix", line)
    data = f"%%MatrixMarket matrix {storage} real {symmetry}{body.replace('+', '')}\n".encode()
    try:
        height, width, count, *_ = mminfo(io.BytesIO(data))
        if height != width or count > 2 * body.count("\n") or not count:
            raise ValueError(f"it is {height}×{width} with {count} entries: not square, or cut off")
        check_size(height, 0, 1)
        entries, _ = cells_in_memory(mmread(io.BytesIO(data)))
    except (ValueError, OverflowError, IndexError) as error:
        raise source.error(f"not a usable MatrixMarket matrix: {error}") from None
    if storage == "coordinate":
        source.zeros = source.zeros or "distance"
    entries = entries._replace(labels=range(1, height + 1))
    return matrix_instance(source, entries, lambda at: None, f"MatrixMarket {storage} matrix")
