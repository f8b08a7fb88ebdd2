"""The fast path for large, clean edge lists."""

from dgcycle.instance import Instance
from dgcycle.io._source import Source


def read_bulk(source: Source, form: str | None) -> Instance | None:
    return None
