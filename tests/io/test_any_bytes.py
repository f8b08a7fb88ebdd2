"""Any bytes give an instance, or points, or an InputError."""

import contextlib
import io
from pathlib import Path

import pytest
from hypothesis import example, given, seed, settings
from hypothesis import strategies as st

import dgcycle
from dgcycle.io import read_points

pytestmark = pytest.mark.filterwarnings("ignore::dgcycle.DataWarning")

SAMPLES = [
    path.read_bytes()
    for path in sorted(Path(__file__).with_name("faults").glob("*/*"))
    if path.suffix not in (".xlsx", ".pdb", ".zip")
]
MARKS = [b"", b",", b";", b" ", b"\t", b"\n", b'"', b"#", b"0", b"-", b"1e999", b"NA", b"\xff"]


@st.composite
def damaged(draw):
    data = draw(st.sampled_from(SAMPLES))
    for _ in range(draw(st.integers(1, 4))):
        at, cut = draw(st.integers(0, len(data))), draw(st.sampled_from([0, 1, 5, 50, 5000]))
        data = data[:at] + draw(st.sampled_from(MARKS)) + data[at + cut :]
    return data


@seed(0)
@settings(max_examples=200, deadline=None)
@given(damaged())
# Found by atheris.
@example(b"3\nC 0\nh")
@example(b"n\nm 2\n\x0f")
def test_any_bytes(data):
    with contextlib.suppress(dgcycle.InputError):
        dgcycle.read(io.BytesIO(data), dim=2)
    with contextlib.suppress(dgcycle.InputError):
        read_points(io.BytesIO(data))
