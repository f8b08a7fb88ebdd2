"""What Python's libraries hold and save: networkx and GraphML, NumPy and Matrix Market."""

import ast
import io
import re
import warnings
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dgcycle._data._matrices import cells_in_memory
from dgcycle._util._arguments import check_size
from dgcycle.instance import Instance
from dgcycle.io._instances import matrix_instance
from dgcycle.io._memory import read_columns, read_object
from dgcycle.io._text.labels import labels_of
from dgcycle.io._text.source import Source

_NUMPY_SCALAR = re.compile(r"\bnp\.\w+\(([^()]*)\)|\b(nan|inf)\b(?=[,}])")
# The ways in which two labels may be parted, from the least to the most likely to be inside one.
_TWO_LABELS = [r"(\(.*?\))\W(\(.*\))\W", *(rf"([^{d}]+){d}([^{d}]+){d}" for d in "\t;,")]
_TWO_LABELS.append(r"\s*(\S+)\s+(\S+)\s+")

_BANNER = re.compile(r"(?i)%%MatrixMarket\s+matrix\s+(coordinate|array)\s+([\w-]+)\s+([\w-]+)")
_VALUE = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"


def read_graphml(source: Source) -> Instance:
    import networkx

    try:
        flat, others = _flattened(source.data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about ports and untyped keys
            graph = networkx.read_graphml(io.BytesIO(flat))
    except Exception as error:  # networkx lets the errors of the XML parser through, and its own
        raise source.error(f"not valid GraphML: {error}") from None
    if others:
        source.notes.append(f"only the first of {others + 1} graphs is read")
        source.warn(f"{source.notes[-1]}: save each in a file of its own")
    return read_graph(source, graph, "GraphML", labels_of(list(graph)))


def _flattened(data: bytes) -> tuple[bytes, int]:
    """What networkx drops: nested graphs, and defaults for all. Also count the further graphs."""
    root = ElementTree.fromstring(data)
    for key in root.iterfind("{*}key"):
        key.set("for", key.get("for", "all").replace("all", "edge"))
    first, *others = root.findall("{*}graph")
    nodes, edges = (first.findall(f".//{{*}}{kind}") for kind in ("node", "edge"))
    ends = {edge.get(end) for edge in edges for end in ("source", "target")}
    kept = [node for node in nodes if node.find("{*}graph") is None or node.get("id") in ends]
    bare = (ElementTree.Element(node.tag, id=node.attrib["id"]) for node in kept)
    first[:] = [*bare, *edges, *first.findall("{*}hyperedge")]
    return ElementTree.tostring(root), len(others)


def read_graph(source: Source, graph: Any, layout: str, labels: Sequence[Any]) -> Instance:
    source.row_word = "edge"
    label_of = dict(zip(graph, labels, strict=True))
    defaults = graph.graph.get("edge_default", {})
    edges = [(label_of[u], label_of[v], defaults | data) for u, v, data in graph.edges(data=True)]
    return _read_edges(source, edges, range(1, len(edges) + 1), layout, labels)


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
    return _read_edges(source, edges, lines, "networkx edge list", ())


def _read_edges(
    source: Source,
    edges: list[tuple[Any, Any, dict[Any, Any]]],
    lines: Sequence[int],
    layout: str,
    vertices: Sequence[Any],
) -> Instance:
    keys = list(dict.fromkeys(key for *_, data in edges for key in data))
    if not keys:
        raise source.error("no edge has an attribute, such as 'weight', that holds its length")
    columns = [[edge[end] for edge in edges] for end in (0, 1)]
    columns += [[data.get(key) for *_, data in edges] for key in keys]
    names = ["source", "target", *map(str, keys)]
    return read_columns(source, names, columns, lines, layout, vertices)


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
    if not kind.endswith(("real", "double", "integer")) or symmetry not in ("general", "symmetric"):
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
        if storage == "array" and symmetry == "symmetric":
            count = height * (height + 1) // 2
        if height != width or not 0 < count <= len(re.findall(r"\S.*", body[sizes.end() :])):
            raise ValueError(f"{height}×{width} with {count} entries: cut off, or not square")
        check_size(height, 0, 1)
        entries, _ = cells_in_memory(mmread(io.BytesIO(data)))
    except (ValueError, OverflowError, IndexError) as error:
        raise source.error(f"not a usable MatrixMarket matrix: {error}") from None
    if storage == "coordinate":
        source.zeros = source.zeros or "distance"
    entries = entries._replace(labels=range(1, height + 1))
    return matrix_instance(source, entries, None, f"MatrixMarket {storage} matrix")
