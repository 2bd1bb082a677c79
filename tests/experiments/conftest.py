import pytest

from tests.experiments.files import SMALL_GRID


@pytest.fixture
def small_file(tmp_path):
    (path := tmp_path / "small.toml").write_text(SMALL_GRID)
    return path
