"""The commands and their options. Nothing here imports NumPy, SciPy or Pyomo."""

import argparse
import math
import sys
from collections.abc import Callable
from typing import Any, NoReturn

from dgcycle import __version__
from dgcycle._util._wording import (
    FORMULATIONS,
    INITS,
    LOSSES,
    OFFSET_OWNERS,
    REGIONS,
    SOLVERS,
    STEREO,
)
from dgcycle.errors import InputError


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A box may begin with a minus sign, and would then be taken for an option."""
        words = list(sys.argv[1:] if args is None else args)
        for at in reversed(range(len(words) - 1)):
            if words[at] == "--box" and ":" in words[at + 1]:
                words[at : at + 2] = [f"--box={words[at + 1]}"]
        found, others = super().parse_known_args(words, namespace)
        if hasattr(found, "sequence"):  # argparse takes only the files that stand together
            found.files += [word for word in others if not word.startswith("-")]
            others = others * any(word.startswith("-") for word in others)
        return found, others

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dgcycle",
        description="Find coordinates from some pairwise distances.",
        epilog="Exit codes: 0 for a result, 1 when check proves that no realization exists, "
        "2 for unusable input or options.",
    )
    parser.add_argument("--version", action="version", version=f"dgcycle {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, add_options, purpose in (
        ("solve", _solve, "find coordinates that fit the distances in a file"),
        ("check", _check, "say whether a solution exists, and whether it is unique"),
        ("bench", _bench, "compare formulations, in the paper's two tables"),
        ("generate", _generate, "make an instance whose true points are known"),
    ):
        add_options(_command(commands, name, purpose))
    return parser


def _command(commands: Any, name: str, purpose: str) -> Any:
    return commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")


def _solve(parser: Any) -> None:
    _one_instance(parser)
    add = parser.add_argument_group("search").add_argument
    _choice(
        add,
        "--formulation",
        ("default", *FORMULATIONS),
        "solve this Pyomo model instead of using the default strategy",
    )
    _search(add, seed=None, workers="starts")
    add("--models", type=_models, metavar="N", help="find N distinct solutions, or all of them")
    add = parser.add_argument_group("measured data").add_argument
    purpose = "huber and cauchy resist outliers, and nlos readings that are too long"
    _model(add, loss=purpose)
    add = _movement(parser)
    add("--every", metavar="DT", help="list positions at even steps: seconds, or as 500ms")
    add = parser.add_argument_group("output").add_argument
    add("--out", **_FILE, help="save the result: .csv, .xyz, .dat, .pdb, .cif or .json")
    add("--plot", **_FILE, help="save a picture: .png, .svg or .pdf")
    _points(add, "--start", "approximate points to begin from; any that it lacks are placed")
    _points(add, "--reference", "known points to align the result to, and report the RMSD")
    add("--no-reflection", action="store_true", help="align to --reference without mirroring")
    add("--error-bars", action="store_true", help="say how well each point is known")
    add(
        "--scale-sigma", **_number("R", zero=True), help="and allow for a scale known to R, as 0.01"
    )
    add(
        "--offset-sigma", **_number("A", zero=True), help="and for each device's offset, known to A"
    )
    add("--json", **_JSON)


def _model(add: Any, loss: str = "") -> None:
    purpose = (
        "choose the loss, offsets, scale and growth of the noise, where not given: try it first"
    )
    add("--auto", action="store_true", help=purpose)
    if loss:
        _choice(add, "--loss", LOSSES, loss)
    add("--sigma", **_number("A", zero=True), help="the standard deviation of a reading")
    add(
        "--relative-sigma", **_number("R", zero=True), help="and its share of the distance, as 0.01"
    )
    add("--fit-offset", **_FLAG, help="estimate a constant added to every distance")
    _choice(add, "--offset-per", OFFSET_OWNERS, "estimate an offset for each, such as a clock's")
    add("--fit-scale", **_FLAG, help="estimate a factor on every distance")
    add("--soft-anchors", action="store_true", help="anchors move by their sx, sy, ... or sigma")
    add("--box", metavar="X0:X1,...", help="free points lie inside; limits may be empty: :,:,0:2.5")


def _movement(parser: Any) -> Any:
    add = parser.add_argument_group("moving tags, with --by").add_argument
    add("--smooth", **_FLAG, help="fit a smooth path for each tag, each reading at its own time")
    purpose = "how much a velocity changes in a second (default: estimated for each tag)"
    add("--acceleration", **_number("A"), help=purpose)
    add("--still", metavar="LABELS", help="these points have one position, though it is unknown")
    return add


def _check(parser: Any) -> None:
    _one_instance(parser)
    add = parser.add_argument_group("search").add_argument
    _limits(add, seed=None)
    _model(parser.add_argument_group("measured data").add_argument)
    _movement(parser)
    parser.add_argument_group("output").add_argument("--json", **_JSON)


def _bench(parser: Any) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        **_FILE,
        help="files of distances, names of the paper's instances, or 'paper' for all 15",
    )
    _reading(parser)
    add = parser.add_argument_group("search").add_argument
    _choice(
        add,
        "--formulation",
        ("default", *FORMULATIONS),
        "one column; repeat it for more (default: cycle, eulerian and edge)",
        action="append",
    )
    _search(add, seed=0, workers="runs")
    add("--repeats", type=_whole(1), default=1, metavar="N", help="run each cell with N seeds")
    add = parser.add_argument_group("output").add_argument
    add("--out", **_FILE, help="save each row to this CSV file as it ends, and resume from it")
    add("--plot", **_FILE, help="save a performance profile: .png, .svg or .pdf")
    add("--markdown", action="store_true", help="print the tables as Markdown")


def _generate(parser: Any) -> None:
    families = parser.add_subparsers(dest="family", required=True, title="families")
    for name, purpose, dim in (
        ("disk", "random points, joined when they are close", 2),
        ("random", "random points, joined at random", 3),
        ("regular", "random points, each joined to equally many at random", 2),
        ("torus", "random points, joined as a grid that wraps round", 2),
        ("laman", "random points, joined by just enough edges to be rigid", 2),
        ("chain", "a protein-like chain in three dimensions", None),
    ):
        family = _command(families, name, purpose)
        add = family.add_argument
        size = "the number of points" + " along each axis of the grid" * (name == "torus")
        add("n", type=_whole(1), metavar="N", help=size)
        if dim is None:
            add("--cutoff", **_number("R"), help="join atoms this close, in angstroms (default: 4)")
        else:
            add("--dim", type=_whole(1), metavar="K", help=f"the dimension (default: {dim})")
        if name in ("disk", "random"):
            add("--mean-degree", **_number("D"), help="neighbours per point (default: 12)")
        if name == "regular":
            add("--degree", type=_whole(1), metavar="D", help="of every point (default: 2K + 1)")
        if name == "torus":
            add("--diagonals", action="store_true", help="add one edge across each cell")
        if name == "disk":
            _choice(add, "--region", REGIONS, "where the points lie (default: cube)")
        add("--noise", **_number("S", zero=True), help="relative standard deviation, as 0.01")
        add("--outliers", **_number("P", zero=True), help="share of distances made too long")
        add("--digits", type=_whole(1), metavar="N", help="round to this many significant digits")
        add("--anchors", type=_whole(0), metavar="N", help="how many points are anchors")
        add("--anchors-out", **_FILE, help="save the anchors, for solve --anchors")
        _generated(add)
    add = _command(
        families, "partition", "a cycle on a line, from a Partition instance"
    ).add_argument
    add(
        "lengths",
        nargs="+",
        type=_whole(1),
        metavar="LENGTH",
        help="three or more lengths; or one number, for that many random lengths that split evenly",
    )
    _generated(add)


def _generated(add: Any) -> None:
    add("--seed", type=_whole(0), metavar="S", help="makes the instance repeatable")
    add("--out", **_FILE, required=True, help="save the instance: .csv, or .dat to keep K too")
    add("--points-out", **_FILE, help="save the true points, for solve --reference")


def _one_instance(parser: Any) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        **_FILE,
        help="an edge list, a matrix, range differences, a structure, or any number of files of "
        "NMR restraints; - for standard input",
    )
    add = _reading(parser)
    add("--by", metavar="COLUMN", help="a moving point has a position for each value, as of time")
    purpose = "known positions: a label and K numbers, or latitude and longitude; empty if unknown"
    _points(add, "--anchors", purpose)
    add = parser.add_argument_group("NMR restraints").add_argument
    add("--sequence", **_FILE, help="FASTA, with other residues as (NH2); a .seq; or a structure")
    add("--first-residue", metavar="N", help="the number of its first residue, or as A:104,B:1")
    several: dict[str, Any] = {"action": "append"}
    add("--components", **_FILE, **several, help="residues of your own, defined in mmCIF")
    purpose = "a bond that the files do not state, as A:3:SG-A:11:SG"
    add("--link", dest="links", metavar="ATOMS", **several, help=purpose)
    add("--cis", metavar="RESIDUES", **several, help="the peptide bond before each is cis, as A:8")
    add("--trans", metavar="RESIDUES", **several, help="or is trans, whatever the NOEs suggest")
    add("--lists", metavar="NAMES", **several, help="use only these lists of restraints")
    purpose = "whether HB2 means that atom or either of its pair (default: only ARIA's float)"
    _choice(add, "--stereo", STEREO, purpose)


def _points(add: Any, option: str, purpose: str) -> None:
    own = f"{option}-columns, -sheet, -encoding and -decimal say how to read it"
    add(option, **_FILE, help=f"{purpose}. {own}")
    for name in ("columns", "sheet", "encoding", "decimal"):
        add(f"{option}-{name}", help=argparse.SUPPRESS)


def _reading(parser: Any) -> Any:
    add = parser.add_argument_group("input").add_argument
    add("--dim", type=_whole(1), metavar="K", help="the dimension, where the file does not say")
    add("--format", metavar="NAME", help="what the file holds, as edges, matrix or bounds-matrix")
    add("--columns", metavar="LIST", help="which column is which, as source,target,distance")
    add("--first-row", metavar="NAME", help="data or skip: what a first row of numbers is")
    add(
        "--zeros",
        metavar="NAME",
        help="missing or distance: what a zero in a matrix or a log means",
    )
    add("--cutoff", **_number("R"), help="in a structure, join atoms this close (default: 5)")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, by name or number")
    add("--encoding", metavar="NAME", help="the text encoding, as cp1252")
    add("--decimal", metavar="MARK", help="the decimal mark, . or ,")
    return add


def _search(add: Any, *, seed: int | None, workers: str) -> None:
    _choice(add, "--solver", SOLVERS, "the local solver of a --formulation (default: ipopt)")
    _choice(add, "--init", INITS, "where starts come from (default: auto)", default="auto")
    add("--starts", type=_whole(1), metavar="N", help="the most starts (default: while they help)")
    _limits(add, seed=seed)
    add(
        "--jobs", type=_whole(1), default=1, metavar="N", help=f"processes that share the {workers}"
    )


def _limits(add: Any, *, seed: int | None) -> None:
    add("--seed", type=_whole(0), default=seed, metavar="S", help="makes the run repeatable")
    add(
        "--tolerance",
        **_number("T", zero=True),
        help="the largest error that counts as exact (default: any stated sigmas decide, or "
        "else 2e-5 times the median distance)",
    )
    add("--time-limit", **_number("SECONDS"), help="then make do with what has been found")


def _choice(add: Any, option: str, names: tuple[str, ...], purpose: str, **options: Any) -> None:
    add(option, choices=names, metavar="NAME", help=f"{', '.join(names)}: {purpose}", **options)


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(
                f"must be a whole number, at least {least}; got {text!r}"
            )
        return int(text)

    return convert


def _models(text: str) -> int | str:
    try:
        return text if text == "all" else _whole(1)(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(
            f"must be a whole number, at least 1, or all; got {text!r}"
        ) from None


def _number(metavar: str, *, zero: bool = False) -> dict[str, Any]:
    def convert(text: str) -> float:
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not (0 < number < math.inf or (zero and number == 0)):
            least = ", at least 0" if zero else " above 0"
            raise argparse.ArgumentTypeError(f"must be a finite number{least}; got {text!r}")
        return number

    return {"type": convert, "metavar": metavar}


def _file_name(text: str) -> str:
    if not text:  # an unset shell variable must not silently switch an option off
        raise argparse.ArgumentTypeError("the file name is empty")
    return text


_FILE = {"type": _file_name, "metavar": "FILE"}
_FLAG = {"action": "store_true", "default": None}  # which leaves it to --auto
_JSON = {"action": "store_true", "help": "print one JSON object instead of the summary"}
