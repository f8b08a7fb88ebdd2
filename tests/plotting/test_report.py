"""The page of --report, as text and in a real browser."""

import html
import re
import shlex
import shutil
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest

import dgcycle
from dgcycle.cli import main

pytest.importorskip("matplotlib")
from dgcycle.plotting import write_report

ROOT = Path(__file__).parents[2]
MARKUP = ["<script>document.title='ran'</script>", "</td><img src=x>", "&amp;\u202e", "w" * 5000]
COMMANDS = {
    "network": "data/survey.csv --dim 2 --anchors data/survey-control.csv --error-bars "
    "--reference data/survey-points.csv",
    "track": "data/walk.csv --dim 2 --anchors data/walk-anchors.csv --by time --smooth "
    "--loss cauchy --fit-offset",
    "ensemble": "markup.csv --dim 2 --models 3",
    "molecule": "data/helix.upl data/helix.aco data/helix.fasta --models 2",
    "one molecule": "data/helix.upl data/helix.aco data/helix.fasta",
}
HEADINGS = {
    "network": ["Suspect readings", "Points"],
    "track": ["Tags", "Suspect readings", "Points"],
    "ensemble": ["Models", "Suspect readings of the best model", "Points of the best model"],
    "molecule": ["Models", "Suspect restraints", "Residues"],
    "one molecule": ["Models", "Suspect restraints", "Residues"],
}


@pytest.fixture(scope="module", params=COMMANDS)
def made(request, tmp_path_factory):
    """The kind of result, and a folder with its page and its JSON."""
    pytest.importorskip("biotite")
    shutil.copytree(ROOT / "data", (folder := tmp_path_factory.mktemp("page")) / "data")
    a, b, c, d = MARKUP
    rows = ["source,target,distance", f"{a},{b},3", f"{b},{c},4", f"{a},{c},5", f"{c},{d},2"]
    (folder / "markup.csv").write_text("\n".join(rows), "utf-8")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        words = COMMANDS[request.param].split()
        assert main(["solve", *words, "--report", "page.html", "--out", "saved.json"]) == 0
    return request.param, folder


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not on the PATH")
    flags = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=flags)


def test_in_a_browser_it_asks_for_nothing_and_fits_screens_and_paper(made, browser):
    (kind, folder), page, asked, complaints = made, browser.new_page(), [], []
    page.on("request", lambda request: asked.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(address := (folder / "page.html").as_uri())
    assert ([url for url in asked if not url.startswith("data:")], complaints) == ([address], [])
    headings = ["How the input was read", *HEADINGS[kind], "To repeat this"]
    assert page.locator("h2").all_inner_texts() == headings
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 500)") == [True]
    assert page.locator("script").count() == 0
    if kind == "ensemble":
        assert {*MARKUP[:2], "&amp;\\u202e"} <= {*page.locator("td").all_inner_texts()}
    too_wide = "document.documentElement.scrollWidth > innerWidth"
    page.set_viewport_size({"width": 360, "height": 700})
    assert not page.evaluate(too_wide)
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 672, "height": 1000})  # A4, less its margins
    assert not page.evaluate(too_wide)
    sheets = pytest.importorskip("pypdf").PdfReader(BytesIO(page.pdf(format="A4"))).pages
    assert len(sheets) <= 6
    assert "dgcycle solve" in sheets[-1].extract_text()


def test_a_saved_result_gives_the_same_page(made):
    kind, folder = made
    assert main(["report", str(folder / "saved.json")]) == 0
    pages = [(folder / name).read_text("utf-8") for name in ("page.html", "saved.html")]
    if kind == "one molecule":  # which is saved with the record of its own search
        pages = [page.partition('<th scope="row">search')[0] for page in pages]
    assert pages[0] == pages[1]


def test_its_command_repeats_the_result(made, monkeypatch):
    monkeypatch.chdir(made[1])
    command = re.search("<code>(.*)</code>", Path("page.html").read_text("utf-8"))[1]
    program, *words = shlex.split(html.unescape(re.sub("</?span>", "", command)))
    assert (program, main([*words, "--out", "again.json", "--report", "again.html"])) == (
        "dgcycle",
        0,
    )
    first, again = (dgcycle.io.read_points(name) for name in ("saved.json", "again.json"))
    assert np.array_equal([*first.values()], [*again.values()])


def test_the_page_of_a_large_instance_is_small_and_keeps_the_worst_reading(tmp_path):
    exact, points = dgcycle.datasets.disk_graph(30_000, noise=0.01, seed=0)
    lengths = exact.distances.copy()
    lengths[123_456] = 98.765
    instance = dgcycle.Instance(exact.edges, lengths, dim=2, labels=exact.labels)
    write_report(dgcycle.evaluate(instance, points), path := tmp_path / "large.html")
    assert path.stat().st_size < 600_000
    assert "98.765" in path.read_text("utf-8")


def test_a_link_that_is_often_wrong_takes_one_row(hall, tmp_path):
    site = hall(anchors=8)
    readings = site.lengths + site.rng.normal(0, 0.02, site.lengths.shape)
    readings[2, 1] += 5
    once = site.instance(readings)
    repeats = np.tile(once.distances, 60) + site.rng.normal(0, 0.005, 60 * once.m)
    often = dgcycle.Instance(np.tile(once.edges, (60, 1)), repeats, dim=2, labels=once.labels)
    result = dgcycle.solve(often.with_anchors(once.anchors), loss="cauchy", seed=0)
    write_report(result, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert page.count("left out: outlier") == 1
    assert '<td class="n">60</td><td>left out: outlier' in page


@pytest.mark.parametrize(
    ("anchors", "options", "doubtful", "words"),
    [
        (3, {}, True, "a reading is suspect"),
        (3, {"loss": "cauchy"}, False, "1 of 23 readings left out; the fit agrees with the stated"),
        (1, {"loss": "cauchy"}, True, "weakly held"),
    ],
)
def test_the_verdict_says_what_was_found_and_is_marked_if_in_doubt(
    tmp_path, anchors, options, doubtful, words
):
    control = list(dgcycle.io.read_points(ROOT / "data/survey-control.csv").items())
    survey = dgcycle.read(ROOT / "data/survey.csv", dim=2).with_anchors(dict(control[:anchors]))
    write_report(dgcycle.solve(survey, seed=0, **options), tmp_path / "r.html")
    kind, text = re.findall(
        '<p class="verdict(.*?)">(.*)</p>', (tmp_path / "r.html").read_text("utf-8")
    )[-1]
    assert text.startswith(f"{8 - anchors} points from {anchors} anchor")
    assert (bool(kind), words in text) == (doubtful, True)


@pytest.mark.parametrize(
    "saved", sorted((ROOT / "tests/io/released").iterdir()), ids=lambda p: p.stem
)
def test_results_of_earlier_releases_get_a_page_and_residuals(saved, tmp_path):
    pytest.importorskip("pyproj")
    page, table = tmp_path / "page.html", tmp_path / "r.csv"
    assert main(["report", str(saved), "--out", str(page), "--residuals", str(table)]) == 0
    assert '<th scope="row">version</th><td>not recorded' in page.read_text("utf-8")
    assert len(table.read_text("utf-8").splitlines()) == dgcycle.load_result(saved).instance.m + 1


def test_a_result_of_an_earlier_release_keeps_its_columns_but_its_page_has_ellipses(tmp_path):
    saved = ROOT / "tests/io/released/f301096-error-bars.json"
    table, page = tmp_path / "x.csv", tmp_path / "x.html"
    assert main(["report", str(saved), "--out", str(table), "--report", str(page)]) == 0
    assert table.read_text("utf-8").splitlines()[0].endswith(",ambiguous")
    assert "semi-major" in page.read_text("utf-8")


def test_a_page_that_nobody_named_replaces_only_a_report(tmp_path):
    saved, page = (
        shutil.copy(ROOT / "tests/io/result-version-1.json", tmp_path / "r.json"),
        tmp_path / "r.html",
    )
    assert [main(["report", str(saved)]) for _ in range(2)] == [0, 0]
    page.write_text("my own")
    assert (main(["report", str(saved)]), page.read_text()) == (2, "my own")
