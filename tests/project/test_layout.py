"""The table in docs/architecture.md is a true map, and imports point down it."""

import re

import torchtfm as tfm
from building import ROOT

PACKAGE = ROOT / "torchtfm"
TABLE = (ROOT / "docs" / "architecture.md").read_text().split("\n## ")[0]
ROWS = re.findall(r"^\| `([\w/.]+)` \|(.*)", TABLE, re.MULTILINE)
SOURCES = [path for path in PACKAGE.rglob("*.py") if not path.name.startswith("__")]


def test_imports_point_down_the_table():
    layers = list(dict.fromkeys(re.match(r"\w+", place)[0] for place, _ in ROWS))
    upward = []
    for path in [*SOURCES, *PACKAGE.glob("*/**/__init__.py")]:
        below = layers[layers.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py")) :]
        imported = re.findall(r"(?:from|import) torchtfm(?:\.| import )(\w+)", path.read_text())
        upward += [(path, name) for name in imported if name not in below]
    assert upward == []


def test_the_table_names_every_file_and_no_other():
    named = {PACKAGE / place for place, _ in ROWS if place.endswith(".py")}
    for place, text in ROWS:
        named |= {PACKAGE / place / name for name in re.findall(r"`([\w/]+\.py)`", text)}
    assert named == set(SOURCES)


def test_the_table_names_every_public_function():
    names = [name for name in tfm.__all__ if name.islower() and callable(getattr(tfm, name))]
    assert [name for name in names if f"`{name}`" not in TABLE] == []


def test_no_constant_is_defined_twice():
    """The later one would silently retune whatever uses the first."""
    for path in SOURCES:
        targets = re.findall(r"^([A-Z_][A-Z_\d, ]*) = ", path.read_text(), re.MULTILINE)
        names = ", ".join(targets).split(", ")
        assert len(set(names)) == len(names), path
