import pytest

import dgcycle


@pytest.fixture
def saved(tmp_path):
    """Put text or bytes in a file, exactly as given."""

    def save(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(saved):
    def read(content, name="data.csv", **options):
        return dgcycle.read(saved(content, name), **{"dim": 2, **options})

    return read


@pytest.fixture(scope="session")
def pairs():
    """An instance's distances, or its bounds, by unordered pair of labels."""

    def pairs(instance):
        found = {}
        for ends, low, high in zip(instance.edges, instance.lower, instance.upper, strict=True):
            key = tuple(sorted((instance.labels[end] for end in ends), key=str))
            found[key] = low if low == high else (low, high)
        return found

    return pairs
