import functools
import hashlib
import io
import tarfile
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler
from types import SimpleNamespace

import pytest

import dgcycle
from dgcycle.datasets import PAPER_NAMES, _paper

pooch = pytest.importorskip("pooch")

# Collecting doctests can import a module twice, so call the very copy that is patched.
load_paper = _paper.load_paper

FILES = {
    "gph": b"param Kdim := 2;\nparam : E : c I :=\n7 2 5 1\n1 2 3 1\n1 7 4 1\n;\n",
    "rlz": b"param x : 1 2 :=\n1 0 0\n2 3 0\n5 9 9\n7 0 4\n;\n",
}


def make_archive(path, stems):
    path.parent.mkdir(parents=True)
    with tarfile.open(path, "w:bz2") as archive:
        for name, content in [(f"dat/{s}_{k}.dat", c) for s in stems for k, c in FILES.items()]:
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return hashlib.sha256(path.read_bytes()).hexdigest()


@pytest.fixture(autouse=True)
def _only_loopback(monkeypatch):
    retrieve = pooch.retrieve

    def guarded(url, *arguments):
        assert url.startswith("http://127.0.0.1:"), f"a test tried to fetch {url}"
        return retrieve(url, *arguments)

    monkeypatch.setattr(pooch, "retrieve", guarded)


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A loopback server with two small archives, in place of the real address."""
    root, cache, requests = tmp_path / "site", tmp_path / "cache", []
    sums = {
        "Matlab": make_archive(root / "Matlab/dat.tar.bz2", ["pept", "helix_amber"]),
        "Python": make_archive(root / "Python/dat.tar.bz2", ["1guu"]),
    }

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append(self.path)

    server = HTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=root))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()

    def stop():
        server.shutdown()
        server.server_close()

    monkeypatch.delenv("DGCYCLE_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(_paper, "_ADDRESS", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setattr(_paper, "_SHA256", sums)
    monkeypatch.setattr(pooch, "os_cache", lambda _: cache)
    yield SimpleNamespace(root=root, cache=cache, requests=requests, stop=stop)
    stop()


def test_each_archive_is_fetched_once_and_quietly(site, capfd):
    for name in ("pept", "hlx_amb", "1guu", "helix_amber", "1guu"):
        instance = load_paper(name)
        assert instance.name in PAPER_NAMES
        assert instance.n == 3
        assert dgcycle.lde(instance, instance.reference) == 0
    assert site.requests == ["/Matlab/dat.tar.bz2", "/Python/dat.tar.bz2"]
    assert capfd.readouterr() == ("", "")


def test_a_wrong_download_is_not_kept(site):
    (site.root / "Python/dat.tar.bz2").write_bytes(b"<html>sign in</html>")
    with pytest.raises(dgcycle.InputError, match="checksum"):
        load_paper("1guu")
    assert not list(site.cache.iterdir())


def test_a_damaged_cache_is_fetched_again(site):
    load_paper("1guu")
    next(site.cache.iterdir()).write_bytes(b"cut off")
    assert load_paper("1guu").m == 3


def test_offline_advice_works(site):
    site.stop()
    with pytest.raises(dgcycle.InputError) as caught:
        load_paper("pept")
    target = site.cache / "Matlab-dat.tar.bz2"
    assert f"{_paper._ADDRESS}Matlab/dat.tar.bz2" in str(caught.value)
    assert str(target) in str(caught.value)
    target.write_bytes((site.root / "Matlab/dat.tar.bz2").read_bytes())
    assert load_paper("pept").m == 3


def test_the_data_folder_replaces_the_download(site, tmp_path, monkeypatch):
    monkeypatch.setenv("DGCYCLE_DATA", str(tmp_path))
    with pytest.raises(dgcycle.InputError, match=r"1guu_gph\.dat"):
        load_paper("1guu")
    for kind, content in FILES.items():
        (tmp_path / f"1guu_{kind}.dat").write_bytes(content)
    assert load_paper("1guu").m == 3
    assert not site.requests


def test_an_unknown_name_lists_the_known_ones(site):
    with pytest.raises(dgcycle.InputError, match="1tii"):
        load_paper("9xyz")


def test_the_real_instances_fit_their_true_points(real_data):
    for name in PAPER_NAMES:
        instance = load_paper(name)
        assert dgcycle.lde(instance, instance.reference) < 1e-5
    assert (instance.n, instance.m) == (5684, 69800)
