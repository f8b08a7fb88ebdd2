"""What networkx holds and saves: graphs, GraphML, and edge lists with dictionaries."""

import ast
import io
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from dgcycle.instance import Instance
from dgcycle.io._memory import read_columns
from dgcycle.io._source import Source
from dgcycle.io._text.labels import labels_of

_NUMPY_SCALAR = re.compile(r"\bnp\.\w+\(([^()]*)\)|\b(nan|inf)\b(?=[,}])")
# The ways in which two labels may be parted, from the least to the most likely to be inside one.
_TWO_LABELS = [r"(\(.*?\))\W(\(.*\))\W", *(rf"([^{d}]+){d}([^{d}]+){d}" for d in "\t;,")]
_TWO_LABELS.append(r"\s*(\S+)\s+(\S+)\s+")


def read_graphml(source: Source) -> Instance:
    import networkx

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about ports and untyped keys
            graph = networkx.read_graphml(io.BytesIO(source.data))
    except Exception as error:  # networkx lets the errors of the XML parser through, and its own
        raise source.error(f"not valid GraphML: {error}") from None
    return read_graph(source, graph, "GraphML", labels_of(list(graph)))


def read_graph(source: Source, graph: Any, layout: str, labels: Sequence[Any]) -> Instance:
    source.row_word = "edge"
    label_of = dict(zip(graph, labels, strict=True))
    defaults = graph.graph.get("edge_default", {})
    edges = [(label_of[u], label_of[v], defaults | data) for u, v, data in graph.edges(data=True)]
    return _read_edges(source, edges, lambda row: row + 1, layout, labels)


def read_edgelist(source: Source) -> Instance:
    cells, records, lines = [], [], []
    for number, line in enumerate(source.unix_text.split("\n"), 1):
        if not line.strip() or (line.startswith("#") and not re.match(r"#\S.*\{", line)):
            source.leave_out("comment", [number] * bool(line.strip()))
            continue
        head, brace, rest = line.partition("{")
        ends = next(filter(None, (re.fullmatch(two, head) for two in _TWO_LABELS)), None)
        try:
            record = ast.literal_eval(
                _NUMPY_SCALAR.sub(lambda found: repr(found[1] or found[2]), brace + rest)
            )
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            record = None
        if not ends or not isinstance(record, dict):
            cause = "expected two labels and a dictionary, as in a b {'weight': 3.5}"
            raise source.error(f"{cause}. Labels with spaces need tabs between them", number)
        cells += [ends[1].strip(), ends[2].strip()]
        records.append(record)
        lines.append(number)
    labels = labels_of(cells)
    edges = list(zip(labels[::2], labels[1::2], records, strict=True))
    return _read_edges(source, edges, lines.__getitem__, "networkx edge list", ())


def _read_edges(
    source: Source,
    edges: list[tuple[Any, Any, dict[Any, Any]]],
    line_of: Callable[[int], int],
    layout: str,
    vertices: Sequence[Any],
) -> Instance:
    keys = list(dict.fromkeys(key for *_, data in edges for key in data))
    if not keys:
        raise source.error("no edge has an attribute, such as 'weight', that holds its length")
    columns = [[edge[end] for edge in edges] for end in (0, 1)]
    columns += [[data.get(key) for *_, data in edges] for key in keys]
    names = ["source", "target", *map(str, keys)]
    return read_columns(source, names, columns, line_of, layout, vertices)
