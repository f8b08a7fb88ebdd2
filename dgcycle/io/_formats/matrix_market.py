"""MatrixMarket files, through SciPy."""

import io
import re

from dgcycle._matrices import cells_in_memory
from dgcycle._util._limits import check_size
from dgcycle.instance import Instance
from dgcycle.io._matrix_instance import matrix_instance
from dgcycle.io._source import Source

_BANNER = re.compile(r"(?i)%%MatrixMarket\s+matrix\s+(coordinate|array)\s+(\w+)\s+([\w-]+)")
_VALUE = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"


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
