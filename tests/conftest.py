import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real instances, which the project does not ship."""
    folder = os.environ.get("DGCYCLE_DATA")
    if not folder:
        pytest.skip("DGCYCLE_DATA does not name the folder of real instances")
    return Path(folder)
