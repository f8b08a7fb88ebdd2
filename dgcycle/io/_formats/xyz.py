"""XYZ files: a count, a comment, and then an element and three coordinates a line."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from dgcycle._util._support import Floats
from dgcycle.io._source import Source
from dgcycle.io._text.table import Table


def read_xyz(source: Source) -> tuple[list[Hashable], Floats, dict[str, Any]]:
    lines = source.unix_text.split("\n")
    top = next(at for at, line in enumerate(lines) if line.strip())
    if not re.fullmatch(r"0*[1-9]\d{0,11}", lines[top].strip()):
        raise source.error("an XYZ file starts with its number of atoms", top + 1)
    count = int(lines[top])
    numbers = [at for at in range(top + 2, len(lines)) if lines[at].strip()]
    if len(numbers) < count:
        raise source.error(f"the file is cut off: it has {len(numbers)} of its {count} atoms")
    if len(numbers) > count and not lines[numbers[count]].strip().isdecimal():
        raise source.error(f"more atoms than the {count} that are declared", numbers[count] + 1)
    rows = [lines[at].split() for at in numbers[:count]]
    table = Table(source, rows, [at + 1 for at in numbers[:count]], " ")
    table.check_widths(4, max(4, len(rows[0])))
    x = table.numbers((1, 2, 3))
    if (wrong := ~np.isfinite(x).all(axis=1)).any():
        raise source.error("a coordinate is missing or not finite", table.lines[wrong.argmax()])
    return list(range(1, count + 1)), x, {"element": [row[0] for row in rows]}
