"""The restraint tables of XPLOR and CNS, and those that ARIA writes for them."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import Literal, NamedTuple

from dgcycle._util._wording import counted
from dgcycle.io._restraints.star import NUMBER
from dgcycle.molecules._records import (
    RESIDUE_NUMBER,
    Atoms,
    End,
    Place,
    PlacedError,
    Records,
    RestraintList,
    Row,
    Selection,
    checked_weight,
    distance_limits,
    stray_text,
    unread,
)

_DEEPEST = 20  # levels of brackets and of "not" in a selection
_LONGEST_WORD, _MOST_WILDCARDS = 24, 4
_TOKEN = re.compile(r"""!.*|[{}()=\n]|"[^"\n]*"|[^\s{}()=!]+""")
_ARIA = re.compile(r"(?i)!\s*spec=|\bspectrum\s+\S+\s+weight\b|\bppm1\s")
_SELECTS = re.compile(r"(?i)\(\s*(?:resi|segi|name|atom)")
# XPLOR reads only the first four letters of a word.
_FIELDS = {"segi": "chain", "resi": "code", "resn": "residue", "name": "name"}
_NOTES = ("peak", "spec", "weig", "volu", "ppm1", "ppm2", "ppm3", "ppm4", "cv", "hpm1", "hpm2")
_SETTINGS = (
    *("noe", "rest", "dihe", "end", "rese", "nres", "nass", "clas", "set", "mess", "echo", "prin"),
    *("scal", "ceil", "aver", "pote", "sqco", "sqex", "sqof", "soex", "rswi", "asym", "stop"),
    *("sani", "coup", "carb", "hbda", "dipo", "xdip", "coef", "forc", "dege", "plan", "init"),
)
_OTHER_KINDS = {
    (6, 2): "dipolar coupling",
    (6, 3): "dipolar coupling",
    (4, 2): "J coupling",
    (2, 2): "relaxation rate",
}


class _Token(NamedTuple):
    text: str
    line: int

    @property
    def word(self) -> str:
        return self.text[:4].lower()


def read_xplor(text: str, file: str, name: str, *, among_prose: bool = False) -> Records:
    """`name` is that of the list. In the PDB's files, the tables stand `among_prose`."""
    found = RestraintList(name, floating=bool(_ARIA.search(text)))
    records = Records("ARIA restraints" if found.floating else "XPLOR/CNS restraints")
    try:
        parser = _Parser(text, file, among_prose)
        parser.read_into(found)
    except PlacedError as error:
        return unread(found, error, among_prose)
    records.lists, records.notes = [found], stray_text(file, parser.prose)
    records.unused = [f"{counted(n, kind)} in {name}" for kind, n in parser.others.items()]
    return records


class _Parser:
    def __init__(self, text: str, file: str, among_prose: bool) -> None:
        self._file, self._among_prose, self._lines = file, among_prose, text.split("\n")
        self._tokens, self._at = list(self._scanned(text)), 0
        self._end = _Token("", self._tokens[-1].line if self._tokens else 1)
        self.others: Counter[str] = Counter()
        self.prose: list[int] = []
        self._odd: list[tuple[tuple[int, int], PlacedError]] = []

    def _scanned(self, text: str) -> Iterator[_Token]:
        line, at, opened = 1, 0, list[int]()  # the lines of the comments that are open
        while found := _TOKEN.search(text, at):
            token, at = found[0], found.end()
            if token == "\n":
                line += 1
            elif token == "{":
                opened.append(line)
            elif opened and token == "}":
                opened.pop()
            elif opened and token[0] in '!"':
                at = found.start() + 1  # what follows may close the comment
            elif not opened and re.fullmatch("(?i)rema(?:rks?)?", token):
                at = found.start() + len(text[found.start() :].partition("\n")[0])
            elif not opened and token[0] != "!":
                yield _Token(token, line)
        if opened:
            raise PlacedError.at(Place(self._file, opened[0]), "this { comment is never closed")

    @property
    def _next(self) -> _Token:
        return self._tokens[self._at] if self._at < len(self._tokens) else self._end

    def _take(self) -> _Token:
        token = self._next
        if token is self._end:
            raise self._error("the file ends within a restraint")
        self._at += 1
        return token

    def _error(self, cause: str, token: _Token | None = None) -> PlacedError:
        return PlacedError.at(Place(self._file, (token or self._next).line), cause)

    def read_into(self, found: RestraintList) -> None:
        while self._next is not self._end:
            token = self._take()
            if re.fullmatch("(?i)assi(?:gn?)?", token.text):
                self._assignment(token, found)
            elif token.word == "grou" and self._next.word in ("sele", "weig"):
                self.others["planarity group"] += 1
                while self._next is not self._end and self._next.word not in (
                    "end",
                    "grou",
                    "assi",
                ):
                    self._take()
            else:
                self._skip_line(token)
        # Couplings and shifts have other shapes. Among distances or angles, it is a damaged one.
        damaged = {2: found.holds_distances, 4: found.holds_dihedrals}
        for shape, error in self._odd:
            if damaged.get(shape[0], shape[0] < 5 and bool(found.restraints)) or shape == (2, 0):
                raise error
            self.others[_OTHER_KINDS.get(shape, "other restraint")] += 1

    def _skip_line(self, token: _Token) -> None:
        """Settings of the potential are passed over. Anything else may be a damaged restraint."""
        line = self._lines[token.line - 1]
        if token.word not in _SETTINGS and token.text[0] != "#":
            damaged = _SELECTS.search(line) or token.text in "()"
            if token.text[0] in "@$" or (
                token.word in ("eval", "for", "if", "whil") and "$" in line
            ):
                cause = (
                    f"{token.text!r} belongs to a script, which is not run: give the tables alone"
                )
                raise self._error(cause, token)
            if damaged or not self._among_prose:
                raise self._error(f"expected assign, and found {token.text!r}", token)
            self.prose.append(token.line)
        while self._next is not self._end and self._next.line == token.line:
            if self._next.word == "assi" and token.word in _SETTINGS:
                break
            if self._take().text == "(" and token.word in _SETTINGS and self._next.word in _FIELDS:
                raise self._error("a selection stands here without assign", token)

    def _assignment(self, start: _Token, found: RestraintList) -> None:
        place, ends, numbers = Place(self._file, start.line), self._ends(), self._numbers()
        weight, shape = self._weight(), (len(ends), len(numbers))
        alternatives = [(ends, place)]
        while self._next.word == "or":
            line = self._take().line
            alternatives.append((self._ends(), Place(self._file, line)))
            if len(alternatives[-1][0]) != len(ends):
                raise self._error(
                    f"this alternative needs {counted(len(ends), 'selection')}", _Token("", line)
                )
            self._weight()
        if shape == (2, 3):
            distance, less, more = numbers
            limits = distance_limits(round(distance - less, 9), round(distance + more, 9), place)
        elif shape == (4, 4) and numbers[3] in (1, 2) and numbers[2] >= 0:
            weight, angle, width, _ = numbers
            limits = angle - width, angle + width
        else:
            cause = (
                f"this has {counted(shape[0], 'selection')} and {counted(shape[1], 'number')}. A "
                "distance has two selections, then its length and how far below and above that it "
                "may be. A dihedral has four, then a weight, its angle, a range, and 1 or 2"
            )
            self._odd.append((shape, PlacedError.at(place, cause)))
            return
        if not checked_weight(weight, place):
            found.turned_off += len(alternatives)
            return
        number = f"line {start.line}"
        while number in found.restraints:
            number += "+"
        for own, where in alternatives:
            found.add(number, Row(own, where, *limits, weight))

    def _ends(self) -> tuple[End, ...]:
        ends = []
        while self._next.text == "(":
            ends.append(self._factor(0))
        return tuple(ends)

    def _numbers(self) -> list[float]:
        numbers = []
        while NUMBER.fullmatch(text := self._next.text.upper().replace("D", "E")):
            if not math.isfinite(float(text)):
                raise self._error(f"{self._next.text} is too large")
            numbers.append(float(text))
            self._take()
        if self._next.text[:1] == "$":
            raise self._error(f"{self._next.text} is a variable: write its value in its place")
        return numbers

    def _weight(self) -> float:
        """ARIA follows a restraint with words about its peak, of which this alone counts."""
        weight = 1.0
        while self._next.word in _NOTES:
            word = self._take().word
            if self._next.text == "=":
                self._take()
            if word != "weig":
                self._take()
            elif len(numbers := self._numbers()) == 1:
                weight = numbers[0]
            else:
                raise self._error("weight must be followed by one number")
        return weight

    def _joined(self, operator: Literal["and", "or"], depth: int) -> End:
        """ "and" binds more tightly than "or"."""
        parts: list[End] = []
        while not parts or (self._next.word == operator and self._take()):
            parts.append(self._joined("and", depth) if operator == "or" else self._factor(depth))
        if operator == "and":
            parts = _merged(parts)
        return parts[0] if len(parts) == 1 else Selection(operator, tuple(parts))

    def _factor(self, depth: int) -> End:
        if depth > _DEEPEST:
            raise self._error(f"a selection may be nested at most {_DEEPEST} deep")
        token, anything = self._take(), Atoms("", "", "", "", "xplor")
        if token.text == "(":
            inner = self._joined("or", depth + 1)
            if (closing := self._take()).text != ")":
                raise self._error(f"expected and, or, or ), and found {closing.text!r}", closing)
            return inner
        if token.word == "not":
            return Selection("not", (self._factor(depth + 1),))
        if token.word == "atom":
            return anything._replace(chain=self._value(), code=self._code(), name=self._value())
        if field := _FIELDS.get(token.word):
            return anything._replace(**{field: self._code() if field == "code" else self._value()})  # type: ignore[arg-type]
        cause = (
            f"a selection by {token.text!r} is not supported: only segid, resid, resname, name and "
            "atom are, with and, or and not"
        )
        raise self._error(cause, token)

    def _value(self) -> str:
        token = self._take()
        quoted = len(token.text) > 1 and token.text[0] == token.text[-1] == '"'
        text = token.text[1:-1].strip() if quoted else token.text
        if token.text in "()=}" or token.text.lower() in ("and", "or", "not"):
            raise self._error(f"a name or a number is missing before {token.text!r}", token)
        if "$" in text:
            raise self._error(f"{text} is a variable: write its value in its place", token)
        if len(text) > _LONGEST_WORD or len(re.findall("[*#]", text)) > _MOST_WILDCARDS:
            raise self._error(f"{text[:_LONGEST_WORD]!r} is too long for a name", token)
        if ":" in text and not re.fullmatch(r"[-0-9:]+", text):
            raise self._error(f"a range of names such as {text} is not supported", token)
        return text.upper() or " "  # a blank segid is one of its own

    def _code(self) -> str:
        token, code = self._next, self._value()
        while code.endswith(":") or self._next.text.startswith(":"):
            code += self._value()
        if not re.fullmatch(
            rf"{RESIDUE_NUMBER}(?:[A-Z]|:{RESIDUE_NUMBER})?|[-0-9]*[*#%+][0-9*#%+]*", code
        ):
            raise self._error(f"{code!r} is no residue number, nor a range such as 5:9", token)
        return re.sub(r"^0+(?=[0-9])", "", code)


def _merged(parts: list[End]) -> list[End]:
    """Conditions on different fields are one `Atoms`, which is all that most selections are."""
    merged: list[End] = []
    for part in parts:
        at = next((k for k, old in enumerate(merged) if _are_disjoint(old, part)), None)
        if at is None:
            merged.append(part)
        else:
            merged[at] = Atoms(*(old or new for old, new in zip(merged[at], part, strict=True)))  # type: ignore[arg-type]
    return merged


def _are_disjoint(first: End, second: End) -> bool:
    plain = isinstance(first, Atoms) and isinstance(second, Atoms)
    return plain and not any(a and b for a, b in zip(first[:4], second[:4], strict=True))
