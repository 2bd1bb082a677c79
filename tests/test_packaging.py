"""The other tests run in the clone, so they would not miss what a wheel leaves out."""

import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_every_package_is_installed():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    packages = {
        ".".join((name, *source.parent.relative_to(ROOT / directory).parts))
        for name, directory in settings["package-dir"].items()
        for source in (ROOT / directory).rglob("*.py")
    }
    assert set(settings["packages"]) == packages
