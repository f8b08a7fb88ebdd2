"""A result as one HTML page that needs nothing else: no script, no font and no other file."""

from __future__ import annotations

import base64
import io
import os
import re
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from html import escape
from importlib import import_module
from typing import Any

from dgcycle._data._readings import HowRead
from dgcycle._results import _excerpts
from dgcycle._results._error_bars import shown_error_bars
from dgcycle._results._excerpts import Excerpt
from dgcycle._results._solution import Origin
from dgcycle._results._tables import reading_table
from dgcycle._results._verdict import Verdict, verdict_on
from dgcycle._util._support import software
from dgcycle._util._wording import clipped, counted, printable
from dgcycle.errors import InputError
from dgcycle.io._output import atomic_path, check_writable
from dgcycle.molecules._report import as_reported
from dgcycle.plotting import _style
from dgcycle.plotting._charts import draw_result
from dgcycle.plotting._ensemble import draw_ensemble
from dgcycle.result import Ensemble, Result

GENERATOR = '<meta name="generator" content="dgcycle">'

_MOST_POINTS, _MOST_ROWS = 200, 50  # a few printed pages, for an instance of any size
_LONGEST_CELL, _LONGEST_TEXT = 120, 2000
_VECTORS_UP_TO = 500  # points and readings; more would outweigh a bitmap
_INCHES, _DPI = (9.5, 5.6), 170  # so that its text is legible across a printed page
_WHITE = 250  # the palette averages white with its neighbours, which would print as grey
_OF_THE_INPUT = ("instance", "protein", "molecule", "restraints", "readings")
_OF_THE_RUN = ("search", "repeat with")
_UNBROKEN, _LONG = 18, ' class="long"'  # characters; a longer cell may wrap anywhere
# Advice names each option twice, and the page's reader needs no Python.
_KEYWORDS = re.compile(
    r" \((?:dgcycle\.\w+|(?:auto|loss|fit_\w+|offset_per|smooth|still)=[^()]*)\)"
)
_DOUBTS = ("warning", "suspect", "ambiguous", "misplaced", "note")

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 60em; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.6em; margin: 0 0 .5em; overflow-wrap: anywhere; }
h2 { font-size: 1.15em; margin: 1.7em 0 .4em; border-bottom: 1px solid #bbb; }
p { margin: .4em 0; }
img { width: 100%; }
table { border-collapse: collapse; }
th, td { padding: .15em 1.1em .15em 0; text-align: left; vertical-align: top; }
td { white-space: pre-wrap; }
.facts td, .long { overflow-wrap: anywhere; }
code span { display: inline-block; }
.key { font-size: .85em; color: #555; }
code { font: .9em ui-monospace, monospace; }
.facts th { width: 7.5em; min-width: 7.5em; color: #555; font-weight: 500; }
.facts .doubt th { color: #a33f00; font-weight: 700; }
.verdict { font-size: 1.1em; padding: .5em .8em; border-left: .3em solid #0072b2;
  background: #f2f6f9; overflow-wrap: anywhere; }
.verdict.doubt { border-color: #d55e00; background: #fdf4ec; }
.scrolls { overflow-x: auto; }
.figures { font-size: .92em; font-variant-numeric: tabular-nums; }
.figures thead th { border-bottom: 1px solid #555; vertical-align: bottom; }
.figures tbody tr { border-bottom: 1px solid #e6e6e6; }
.figures td { white-space: pre; }
.figures td.long { white-space: pre-wrap; min-width: 6em; }
.figures .n { text-align: right; }
@page { margin: 16mm; }
@media print {
  body { font-size: 9.5pt; max-width: none; margin: 0; padding: 0; }
  .scrolls { overflow: visible; }
  .figures th, .figures td { padding-right: .7em; }
  tr, img, .whole { break-inside: avoid; }
  h2, h2 + p { break-after: avoid; }
}
"""


def write_report(
    found: Result | Ensemble,
    path: str | os.PathLike[str],
    *,
    undetermined: Iterable[Hashable] | None = None,
) -> None:
    """Write the page of ``--report``: the verdict, the input, the picture and the tables.

    It holds all that it shows, and stays small for an instance of any size. `undetermined` is as
    for :func:`plot_realization`.
    """
    if not isinstance(found, Result | Ensemble):
        raise InputError(f"write_report takes a Result or an Ensemble, not {type(found).__name__}")
    check_writable(path)
    page = (
        "\n".join(_page(as_reported(found), [] if undetermined is None else [*undetermined])) + "\n"
    )
    with atomic_path(path) as temporary:
        temporary.write_bytes(page.encode())


def _page(found: Result | Ensemble, undetermined: Sequence[Hashable]) -> Iterator[str]:
    best = found[0] if isinstance(found, Ensemble) else found
    origin = best._origin or Origin(software())
    rows = [(key, _KEYWORDS.sub("", text)) for key, text in found._summary(origin.rmsd)]
    if isinstance(found, Result) and (errors := shown_error_bars(found)):
        found = errors.result  # the summary speaks of them, so the picture and tables do too
    title = _text(best.instance.name or "Result", _LONGEST_CELL)
    yield from (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        GENERATOR,
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>{title}: dgcycle report</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{title}</h1>",
    )
    verdict, tables = _findings(found, undetermined)
    yield from _verdict(verdict, rows)
    yield _picture(found, undetermined)
    facts = [row for row in rows if row[0] in _OF_THE_INPUT]
    yield _section("How the input was read", _facts([*facts, *_as_read(best.instance._how_read)]))
    yield from map(_table, tables)
    yield _section("To repeat this", _facts(_repetition(found, origin, rows)))
    yield "</body>\n</html>"


def _verdict(verdict: Verdict, rows: Sequence[tuple[str, str]]) -> Iterator[str]:
    """Any warning leads, since the rest could mislead without it."""
    warned = [text for key, text in rows if key == "warning"]
    for text in warned:
        yield f'<p class="verdict doubt">Warning: {_text(text)}</p>'
    kind = " doubt" * bool(warned or verdict.doubts)
    yield f'<p class="verdict{kind}">{_text(str(verdict))}</p>'
    elsewhere = (*_OF_THE_INPUT, *_OF_THE_RUN, "read as", "warning")
    yield _facts(row for row in rows if row[0] not in elsewhere)


def _as_read(how: HowRead | None, of: str = "") -> Iterator[tuple[str, str]]:
    if how is None:
        return
    yield of or "read as", how.layout + f", in {how.unit}" * bool(how.unit)
    yield "columns", how.roles()
    yield from (("left out", what) for what in how.left_out())
    yield from (("remark", note) for note in how.notes[:_MOST_ROWS])
    yield from _as_read(how.anchors, "anchors")


def _repetition(
    found: Result | Ensemble, origin: Origin, rows: Sequence[tuple[str, str]]
) -> list[tuple[str, str]]:
    was_cut = found.stop_reason in ("time_limit", "interrupted")
    return [
        ("command", origin.command or "not recorded"),
        ("version", origin.software or "not recorded"),
        ("seed", "" if found.seed is None else str(found.seed)),
        *(row for row in rows if row[0] in _OF_THE_RUN),
        ("note", "this run was cut short, so another may end elsewhere" * was_cut),
    ]


def _findings(
    found: Result | Ensemble, undetermined: Sequence[Hashable]
) -> tuple[Verdict, list[Excerpt]]:
    if isinstance(found, Ensemble) and found._report is not None:
        return found._report.verdict(), found._report.excerpts(_MOST_POINTS, _MOST_ROWS)
    best = found[0] if isinstance(found, Ensemble) else found
    instance, loose = best.instance, list(map(best.instance.index, undetermined))
    spread = found.spread if isinstance(found, Ensemble) and len(found) > 1 else None
    readings = reading_table(best) if instance.m or instance._differences else None
    tables = [_excerpts.tags_excerpt(best, _MOST_ROWS)] if instance._tracks else []
    tables += [_excerpts.suspects_excerpt(best, readings, _MOST_ROWS)] if readings else []
    tables += _excerpts.observations_excerpts(best, _MOST_ROWS)
    tables.append(_excerpts.points_excerpt(best, _MOST_POINTS, spread, loose))
    verdict = verdict_on(best, readings, loose)
    if isinstance(found, Ensemble):
        verdict.findings[0] = (
            f"{counted(len(found), 'distinct model')}. The best has {verdict.findings[0]}"
        )
        tables = [each._replace(title=f"{each.title} of the best model") for each in tables]
        tables.insert(0, _excerpts.models_excerpt(found, _MOST_ROWS))
    return verdict, tables


def _picture(found: Result | Ensemble, undetermined: Iterable[Hashable] | None) -> str:
    figure = _style.matplotlib("figure").Figure(figsize=_INCHES, layout="constrained")
    instance, count = found.instance, len(found) if isinstance(found, Ensemble) else 1
    if isinstance(found, Ensemble):
        draw_ensemble(figure, found)
    else:
        draw_result(figure, found, undetermined, history=False)
    size = instance.n + instance.m + sum(map(len, instance.observations))
    kind, data = ("svg+xml", _vectors) if count * size <= _VECTORS_UP_TO else ("png", _bitmap)
    source = f"data:image/{kind};base64,{base64.b64encode(data(figure)).decode()}"
    return f'<p><img alt="A picture of the result" src="{source}"></p>'


def _vectors(figure: Any) -> bytes:
    """With no date and no random names, so that the same result gives the same page."""
    settings = {"svg.hashsalt": "dgcycle", "svg.fonttype": "none"}
    with import_module("matplotlib").rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text
        figure.savefig(file := io.BytesIO(), format="svg", metadata={"Date": None})
    return file.getvalue()


def _bitmap(figure: Any) -> bytes:
    """A palette takes a third of the bytes. Pillow comes with matplotlib."""
    figure.savefig(full := io.BytesIO(), format="png", dpi=_DPI)
    image = import_module("PIL.Image").open(full).convert("RGB")
    image = image.quantize(method=2)
    image.putpalette([255 if shade > _WHITE else shade for shade in image.getpalette()])
    image.save(small := io.BytesIO(), "png", optimize=True)
    return small.getvalue()


def _section(title: str, body: str) -> str:
    return f'<section class="whole">\n<h2>{title}</h2>\n{body}\n</section>'


def _facts(rows: Iterable[tuple[str, str]]) -> str:
    def row(key: str, text: str) -> str:
        cell = _command(text) if key == "command" else _text(text)
        kind = ' class="doubt"' * (key in _DOUBTS)
        return f'<tr{kind}><th scope="row">{_text(key)}</th><td>{cell}</td></tr>\n'

    return f'<table class="facts">\n{"".join(row(*each) for each in rows if each[1])}</table>'


def _command(text: str) -> str:
    """Lines break between its options, and not after their hyphens."""
    parts = (f"<span>{_text(part, len(part))}</span>" for part in re.split(" (?=--)", text))
    return f"<code>{' '.join(parts)}</code>"


def _table(excerpt: Excerpt) -> str:
    kinds = ["" if name in excerpt.words else ' class="n"' for name in excerpt.columns]

    def row(tag: str, cells: Iterable[str]) -> str:
        pairs = zip(kinds, cells, strict=True)
        inner = (
            f"<{tag}{kind or _LONG * (len(cell) > _UNBROKEN)}>{_text(cell, _LONGEST_CELL)}</{tag}>"
            for kind, cell in pairs
        )
        return f"<tr>{''.join(inner)}</tr>\n"

    body = "".join(row("td", cells) for cells in zip(*excerpt.columns.values(), strict=True))
    remark = f"<p>{_text(excerpt.remark)}</p>\n" * bool(excerpt.remark)
    table = (
        f'<div class="scrolls"><table class="figures">\n<thead>{row("th", excerpt.columns)}</thead>'
        f"\n<tbody>\n{body}</tbody></table></div>\n"
    ) + f'<p class="key">{_text(excerpt.key)}</p>\n' * bool(excerpt.key)
    return f"<section>\n<h2>{_text(excerpt.title)}</h2>\n{remark}{table * bool(body)}</section>"


def _text(text: str, most: int = _LONGEST_TEXT) -> str:
    """All that comes from the input passes through here, and so can never be markup."""
    return escape(printable(clipped(text, most)))
