"""Imports point one way, in the order that docs/architecture.md gives."""

import re

from building import ROOT

PACKAGE = ROOT / "torchtfm"


def test_imports_point_down_the_table():
    table = (ROOT / "docs" / "architecture.md").read_text().split("\n## ")[0]
    rooms = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", table, re.MULTILINE)
    upward = []
    for path in PACKAGE.rglob("*.py"):
        room = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if not room.startswith("__"):
            imported = re.findall(r"from torchtfm(?:\.| import )(\w+)", path.read_text())
            upward += [(path, name) for name in imported if name not in rooms[rooms.index(room) :]]
    assert upward == []
