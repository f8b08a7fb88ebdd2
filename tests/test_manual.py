import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.parametrize(
    "page",
    [
        "formulations.md",
        "extending.md",
        "contributing.md",
        "observations.md",
        "check.md",
        "auto.md",
        "tracks.md",
    ],
)
def test_the_examples_of_the_page_run_and_their_assertions_hold(page):
    pytest.importorskip("cyipopt")
    pytest.importorskip("pyscipopt")
    code = "\n".join(re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.S))
    assert "assert " in code
    exec(compile(code, page, "exec"), {"__name__": page})
