"""Many rows of labels and numbers as bytes, quickly."""

from collections.abc import Iterator, Sequence

from dgcycle._support import Floats, Ints

_CHUNK = 1 << 16


def rows(
    names: Sequence[str],
    vertices: Ints,
    columns: Sequence[Floats],
    separator: str,
    *,
    infinity: str = "inf",
) -> Iterator[bytes]:
    """Each row is the `names` of its `vertices`, then its numbers at full precision."""
    for begin in range(0, len(vertices), _CHUNK):
        part = slice(begin, begin + _CHUNK)
        cells = [[names[at] for at in end] for end in vertices[part].T.tolist()]
        cells += [[repr(v).replace("inf", infinity) for v in c[part].tolist()] for c in columns]
        yield ("\n".join(map(separator.join, zip(*cells, strict=True))) + "\n").encode()
