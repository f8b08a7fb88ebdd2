"""The commands and their options. Nothing here imports NumPy, SciPy or Pyomo."""

import argparse
import math
import sys
import textwrap
from collections.abc import Callable
from functools import partial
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
        super().__init__(allow_abbrev=False, add_help=False, formatter_class=_Formatter, **options)
        self.add_argument("-h", "--help", action="help", help="Show this help, and exit.")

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


class _Formatter(argparse.HelpFormatter):
    """Examples keep their lines, and no option breaks at its hyphens."""

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        return text if "\n" in text else super()._fill_text(text, width, indent)

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(text, width, break_on_hyphens=False)


_SENSORS = "data/sensors.csv --dim 2 --anchors data/sensors-anchors.csv"
EXAMPLES = {
    "": (
        "solve data/chain.dat --out points.csv",
        f"solve {_SENSORS} --auto --report report.html",
        "check data/chain.dat",
    ),
    "solve": (
        "solve data/chain.dat --out points.csv",
        f"solve {_SENSORS} --auto --report report.html",
        "solve data/helix.upl data/helix.aco data/helix.fasta --models 3 --out models.pdb",
    ),
    "check": (
        "check data/chain.dat",
        "check data/partition.dat --json",
        "check data/survey.csv --dim 2 --anchors data/survey-control.csv --tolerance 0.05",
    ),
    "report": (
        "report result.json",
        "report result.json --out picture.png",
        "report result.json --out page.html --residuals readings.csv",
    ),
    "bench": (
        "bench data/chain.dat --solver newton --starts 1",
        "bench data/chain.dat --formulation default --formulation edge --markdown",
        "bench data/chain.dat --solver newton --init random --starts 1 --repeats 3 --out rows.csv",
    ),
    "generate": (
        "generate chain 100 --out chain.dat",
        "generate disk 500 --noise 0.02 --out ranges.csv --points-out true.csv",
        "generate partition 3 5 8 --out cycle.dat",
    ),
}


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dgcycle",
        usage="%(prog)s COMMAND [options]",
        description=_opening("Find coordinates from some pairwise distances.", ""),
        epilog="dgcycle COMMAND --help lists a command's options. The exit code is 0 for a result, "
        "1 when check proves that no realization exists, and 2 for unusable input or options.",
    )
    version, purpose = f"dgcycle {__version__}", "Show the version, and exit."
    parser.add_argument("--version", action="version", version=version, help=purpose)
    commands = _commands(parser, "command", "commands")
    for name, add_options, operands, purpose in (
        ("solve", _solve, "FILE...", "Find coordinates that fit the distances in a file."),
        ("check", _check, "FILE...", "Say whether a solution exists, and whether it is unique."),
        ("report", _report, "RESULT", "Make a page, a picture or tables from a saved result."),
        ("bench", _bench, "FILE...", "Compare formulations, in the paper's two tables."),
        ("generate", _generate, "FAMILY ...", "Make an instance whose true points are known."),
    ):
        usage = f"%(prog)s {operands} [options]"
        own = {"help": purpose, "description": _opening(purpose, name), "usage": usage}
        add_options(commands.add_parser(name, **own))
    return parser


def _commands(parser: Any, name: str, title: str) -> Any:
    return parser.add_subparsers(
        dest=name, required=True, title=title, prog=parser.prog, metavar=name
    )


def _opening(purpose: str, command: str) -> str:
    examples = (f"  dgcycle {example}" for example in EXAMPLES[command])
    return "\n".join([purpose, "", "examples:", *examples])


def _solve(parser: Any) -> None:
    _one_instance(parser)
    add = parser.add_argument_group("output").add_argument
    purpose = (
        "Save the points as .csv, .tsv, .xyz, .dat, .pdb or .cif, or the whole result as .json."
    )
    add("--out", **_FILE, help=f"{purpose} Without this, a small result is printed.")
    _displays(add)
    add("--error-bars", action="store_true", help="Say how well each point is known.")
    purpose = "Widen the error bars for a factor on all readings that is known to R, as 0.01."
    add("--scale-sigma", **_number("R", zero=True), help=purpose)
    purpose = "Widen the error bars for an offset of each device that is known to A."
    add("--offset-sigma", **_number("A", zero=True), help=purpose)
    _points(add, "--reference", "Move the result onto these points, and give the RMSD.")
    add("--no-reflection", action="store_true", help="Do not mirror it to fit --reference.")
    add("--json", **_JSON)
    _model(parser, with_loss=True)
    purpose = "List the positions at even steps of DT, in seconds or with a unit, as 500ms."
    _movement(parser)("--every", metavar="DT", help=purpose)
    add = parser.add_argument_group("search").add_argument
    _points(add, "--start", "Begin from these approximate points. Any that it lacks are placed.")
    purpose = "Find N distinct solutions, or with 'all' every one."
    add("--models", type=_models, metavar="N", help=purpose)
    purpose = "Solve this Pyomo model instead of using the default strategy."
    _choice(add, "--formulation", ("default", *FORMULATIONS), purpose)
    _search(add, seed=None, workers="starts")
    _restraints(parser)


def _displays(add: Any) -> None:
    purpose = "Save one HTML page with the verdict, the picture, the tables and how to repeat it."
    add("--report", **_FILE, help=purpose)
    add("--plot", **_FILE, help="Save a picture as .png, .svg or .pdf.")
    purpose = (
        "Save a CSV row for each reading, with its line, its residual and whether it was used."
    )
    add("--residuals", **_FILE, help=purpose)


def _model(parser: Any, *, with_loss: bool) -> None:
    add = parser.add_argument_group("measured data").add_argument
    purpose = "Let the data choose the loss, offsets, scale and noise, where no option states them."
    add("--auto", action="store_true", help=f"{purpose} Try this first.")
    if with_loss:
        purpose = "Resist wild readings with huber or cauchy, and too long ones with nlos."
        _choice(add, "--loss", LOSSES, purpose)
    purpose = "Take A as the standard deviation of each reading."
    add("--sigma", **_number("A", zero=True), help=purpose)
    purpose = "Let the standard deviation grow by R times the distance, as 0.01."
    add("--relative-sigma", **_number("R", zero=True), help=purpose)
    add("--fit-offset", **_FLAG, help="Estimate one constant that was added to every reading.")
    purpose = "Estimate an offset, such as a clock's, for each point at that end of the readings."
    _choice(add, "--offset-per", OFFSET_OWNERS, purpose)
    add("--fit-scale", **_FLAG, help="Estimate one factor on all readings. This needs anchors.")
    purpose = "Let anchors move by the standard deviations in their columns sx, sy, sz or sigma."
    add("--soft-anchors", action="store_true", help=purpose)
    purpose = "Keep all points but the anchors within limits, which may be empty, as in :,:,0:2.5."
    add("--box", metavar="X0:X1,...", help=purpose)


def _movement(parser: Any) -> Any:
    add = parser.add_argument_group("moving tags").add_argument
    purpose = "Give each moving point a position for each value of this column, such as the time."
    add("--by", metavar="COLUMN", help=purpose)
    add("--smooth", **_FLAG, help="Fit a smooth path for each tag, taking --by as the time.")
    purpose = "State how much a velocity changes in a second. By default it is estimated."
    add("--acceleration", **_number("A"), help=purpose)
    purpose = "Give these points one position, though it is unknown, as in A3,A4."
    add("--still", metavar="LABELS", help=purpose)
    return add


def _check(parser: Any) -> None:
    _one_instance(parser)
    parser.add_argument_group("output").add_argument("--json", **_JSON)
    _model(parser, with_loss=False)
    _movement(parser)
    _limits(parser.add_argument_group("search").add_argument, seed=None)
    _restraints(parser)


def _report(parser: Any) -> None:
    purpose = "Read the result or ensemble that solve saved with --out result.json."
    parser.add_argument("file", type=_file_name, metavar="RESULT", help=purpose)
    add = parser.add_argument_group("output").add_argument
    purpose = "Save the page, the picture or the points, as the name's ending says."
    add("--out", **_FILE, help=f"{purpose} With no output named, the page goes beside RESULT.")
    _displays(add)


def _bench(parser: Any) -> None:
    purpose = "Read these files of distances, or the paper's instances by name. 'paper' is all 15."
    parser.add_argument("files", nargs="+", **_FILE, help=purpose)
    _reading(parser)
    add = parser.add_argument_group("search").add_argument
    purpose = "Add this column to the tables. Without it they are cycle, eulerian and edge."
    _choice(add, "--formulation", ("default", *FORMULATIONS), purpose, action="append")
    _search(add, seed=0, workers="runs")
    add("--repeats", type=_whole(1), default=1, metavar="N", help="Run each cell with N seeds.")
    add = parser.add_argument_group("output").add_argument
    add("--out", **_FILE, help="Save each row to this CSV file as it ends, and resume from it.")
    add("--plot", **_FILE, help="Save a performance profile as .png, .svg or .pdf.")
    add("--markdown", action="store_true", help="Print the tables as Markdown.")


def _generate(parser: Any) -> None:
    families = _commands(parser, "family", "families")

    def family(name: str, purpose: str) -> Any:
        return families.add_parser(name, help=purpose, description=purpose).add_argument

    for name, purpose, dim in (
        ("disk", "Join random points that are close.", 2),
        ("random", "Join random points at random.", 3),
        ("regular", "Join each random point to equally many others.", 2),
        ("torus", "Join random points as a grid that wraps round.", 2),
        ("laman", "Join random points by just enough edges to be rigid.", 2),
        ("chain", "Make a protein-like chain in three dimensions.", None),
    ):
        add = family(name, purpose)
        size = "Make N points" + " along each axis of the grid" * (name == "torus")
        add("n", type=_whole(1), metavar="N", help=f"{size}.")
        if dim is None:
            add("--cutoff", **_number("R"), help="Join atoms within R angstroms. The default is 4.")
        else:
            add(
                "--dim",
                type=_whole(1),
                metavar="K",
                help=f"Use K dimensions. The default is {dim}.",
            )
        if name in ("disk", "random"):
            purpose = "Give a point D neighbours on average. The default is 12."
            add("--mean-degree", **_number("D"), help=purpose)
        if name == "regular":
            purpose = "Give every point D neighbours. The default is 2K + 1."
            add("--degree", type=_whole(1), metavar="D", help=purpose)
        if name == "torus":
            add("--diagonals", action="store_true", help="Add one edge across each cell.")
        if name == "disk":
            _choice(add, "--region", REGIONS, "Put the points in this shape, by default a cube.")
        add(
            "--noise",
            **_number("S", zero=True),
            help="Add noise of S times each distance, as 0.01.",
        )
        add(
            "--outliers",
            **_number("P", zero=True),
            help="Make this share of the distances too long.",
        )
        add("--digits", type=_whole(1), metavar="N", help="Round to N significant digits.")
        add("--anchors", type=_whole(0), metavar="N", help="Make N of the points anchors.")
        add("--anchors-out", **_FILE, help="Save the anchors, for solve --anchors.")
        _generated(add)
    add = family("partition", "Make a cycle on a line, from a Partition instance.")
    purpose = "Use these three or more lengths. One number gives that many, which split evenly."
    add("lengths", nargs="+", type=_whole(1), metavar="LENGTH", help=purpose)
    _generated(add)


def _generated(add: Any) -> None:
    add("--seed", type=_whole(0), metavar="S", help="Make the instance repeatable.")
    purpose = "Save the instance as .csv, .tsv or .dgsol, or as .dat to keep its dimension too."
    add("--out", **_FILE, required=True, help=purpose)
    add("--points-out", **_FILE, help="Save the true points, for solve --reference.")


def _one_instance(parser: Any) -> None:
    purpose = (
        "Read an edge list, a matrix, a log, range differences or a structure, or any number of "
        "files of NMR restraints. A dash is standard input."
    )
    parser.add_argument("files", nargs="+", **_FILE, help=purpose)
    purpose = (
        "Hold these points at their known positions. Each row has a label and K coordinates, or "
        "latitude and longitude. An empty cell is an unknown coordinate."
    )
    _points(_reading(parser), "--anchors", purpose)


def _restraints(parser: Any) -> None:
    add = parser.add_argument_group("NMR restraints").add_argument
    purpose = "Take the sequence from FASTA, CYANA's .seq or a structure."
    add("--sequence", **_FILE, help=purpose)
    purpose = "Number the sequence from N, or each of its chains, as in A:104,B:1."
    add("--first-residue", metavar="N", help=purpose)
    add = partial(add, action="append")
    add("--components", **_FILE, help="Define residues of your own, in mmCIF.")
    purpose = "Add a bond that the files do not state, as in A:3:SG-A:11:SG."
    add("--link", dest="links", metavar="ATOMS", help=purpose)
    add("--cis", metavar="RESIDUES", help="Make the peptide bond before each cis, as in A:8,A:23.")
    add("--trans", metavar="RESIDUES", help="Keep the peptide bond before each trans.")
    add("--lists", metavar="NAMES", help="Use only these lists of restraints. A * is any text.")
    purpose = (
        "Take HB2 for that atom, or for either of its pair. By default only ARIA's names float."
    )
    _choice(add, "--stereo", STEREO, purpose, action="store")


def _points(add: Any, option: str, purpose: str) -> None:
    own = f"{option}-columns, -sheet, -encoding and -decimal say how to read the file."
    add(option, **_FILE, help=f"{purpose} {own}")
    for name in ("columns", "sheet", "encoding", "decimal"):
        add(f"{option}-{name}", help=argparse.SUPPRESS)


def _reading(parser: Any) -> Any:
    add = parser.add_argument_group("input").add_argument
    purpose = "Give each point K coordinates. Most tables need this."
    add("--dim", type=_whole(1), metavar="K", help=purpose)
    purpose = "Say what the file holds, such as edges, matrix or bounds-matrix."
    add("--format", metavar="NAME", help=purpose)
    purpose = "Say which column is which, as in source,target,distance or source=tx,target=rx."
    add("--columns", metavar="LIST", help=purpose)
    purpose = "Take a doubtful first row of numbers as 'data', or 'skip' it."
    add("--first-row", metavar="NAME", help=purpose)
    purpose = "Take a zero in a matrix or a log as 'missing', or as a 'distance'."
    add("--zeros", metavar="NAME", help=purpose)
    purpose = "Join the atoms of a structure that are within R angstroms. The default is 5."
    add("--cutoff", **_number("R"), help=purpose)
    add("--sheet", metavar="NAME", help="Read this sheet of a workbook, by name or by number.")
    add("--encoding", metavar="NAME", help="Read the text in this encoding, such as cp1252.")
    add("--decimal", metavar="MARK", help="Take this point or comma as the decimal mark.")
    return add


def _search(add: Any, *, seed: int | None, workers: str) -> None:
    _choice(add, "--solver", SOLVERS, "Solve a --formulation with this solver, by default IPOPT.")
    _choice(add, "--init", INITS, "Make the starts in this way, by default auto.", default="auto")
    purpose = "Run at most N starts. By default they go on while they help."
    add("--starts", type=_whole(1), metavar="N", help=purpose)
    _limits(add, seed=seed)
    purpose = f"Share the {workers} among N processes."
    add("--jobs", type=_whole(1), default=1, metavar="N", help=purpose)


def _limits(add: Any, *, seed: int | None) -> None:
    purpose = "Make the run repeatable." + f" The default is {seed}." * (seed is not None)
    add("--seed", type=_whole(0), default=seed, metavar="S", help=purpose)
    purpose = (
        "Count an error of up to T as exact. By default any stated sigmas decide, or else T is "
        "2e-5 times the median distance."
    )
    add("--tolerance", **_number("T", zero=True), help=purpose)
    purpose = "Stop after this long, and make do with what has been found."
    add("--time-limit", **_number("SECONDS"), help=purpose)


def _choice(add: Any, option: str, names: tuple[str, ...], purpose: str, **options: Any) -> None:
    choices = f"Choose {', '.join(names[:-1])} or {names[-1]}."
    add(option, choices=names, metavar="NAME", help=f"{purpose} {choices}", **options)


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
_JSON = {"action": "store_true", "help": "Print one JSON object instead of the summary."}
