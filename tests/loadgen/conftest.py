import pytest

from parsicache import load_trace


@pytest.fixture
def read(tmp_path):
    """Loads a trace from a file with this text."""

    def read(text, **options):
        (path := tmp_path / "file").write_text(text)
        return load_trace(path, **options)

    return read
