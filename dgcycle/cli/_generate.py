"""``dgcycle generate``."""

import secrets
from argparse import Namespace
from collections.abc import Callable, Hashable, Iterable

from dgcycle import datasets
from dgcycle._util._support import Floats
from dgcycle._util._wording import counted, printable
from dgcycle.cli import _console, _files
from dgcycle.errors import InputError
from dgcycle.instance import Instance
from dgcycle.io import write
from dgcycle.io._output import check_writable
from dgcycle.result import Result

_FAMILIES: dict[str, Callable[..., tuple[Instance, Floats | None]]] = {
    "disk": datasets.disk_graph,
    "random": datasets.random_graph,
    "regular": datasets.regular_graph,
    "torus": datasets.torus_graph,
    "laman": datasets.laman_graph,
    "chain": datasets.lavor_chain,
    "partition": datasets.partition_cycle,
}
_SHAPE_OPTIONS = ("dim", "mean_degree", "degree", "diagonals", "region", "cutoff")
_OPTIONS = (*_SHAPE_OPTIONS, "noise", "outliers", "anchors", "digits")


def run(arguments: Namespace) -> int:
    options = _files.given(arguments, _OPTIONS)
    anchors_out = getattr(arguments, "anchors_out", None)
    if bool(options.get("anchors")) != (anchors_out is not None):
        raise InputError("--anchors N and --anchors-out FILE go together: give both or neither")
    point_files = {"--points-out": arguments.points_out, "--anchors-out": anchors_out}
    _files.check_distinct([], {"--out": arguments.out, **point_files})
    check_writable(arguments.out, "instance")
    for path in filter(None, point_files.values()):
        check_writable(path, "result")

    seed = secrets.randbits(32) if arguments.seed is None else arguments.seed
    size = arguments.lengths if arguments.family == "partition" else [arguments.n]
    with _console.progress("generating"):
        generator = _FAMILIES[arguments.family]
        instance, points = generator(size if len(size) > 1 else size[0], seed=seed, **options)
        outputs: dict[str, Instance | Result] = {arguments.out: instance.with_anchors({})}
        if arguments.points_out is not None:
            if points is None:
                raise InputError(
                    "these lengths do not split into two equal sums, so there are no true points "
                    "to save: leave out --points-out"
                )
            outputs[arguments.points_out] = _as_result(instance.labels, points)
        if anchors_out is not None:
            outputs[anchors_out] = _as_result(instance.anchors, instance.anchor_positions)
        for path, content in outputs.items():
            if isinstance(content, Result):
                check_writable(path, "result", content.instance)
        for path, content in outputs.items():
            write(content, path)
    _console.show(
        f"wrote {printable(', '.join(outputs))}: {counted(instance.n, 'vertex', 'vertices')}, "
        f"{counted(instance.m, 'edge')}, dimension {instance.dim}, seed {seed}"
    )
    return 0


def _as_result(labels: Iterable[Hashable], points: Floats) -> Result:
    """Labelled points in the form that every writer of coordinates takes."""
    bare = Instance([], [], dim=points.shape[1], labels=labels)
    return Result(instance=bare, x=points, objective=0.0, tolerance=0.0)
