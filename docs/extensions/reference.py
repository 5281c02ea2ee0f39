"""Makes a page of docstrings for each table in reference/index.md, and links names to them."""

import dataclasses
import functools
import operator
import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.transforms import SphinxTransform

import torchtfm
from navigation import toctree

_INDEX = "reference/index"
_NOT_LINKED = nodes.title, nodes.reference, addnodes.pending_xref
_MADE_BY_USERS = ("Panel", "FactorModel", "Chunked", "Sharded", "sklearn.FactorFeatures")


@functools.cache
def _topics(folder: Path) -> dict[str, list[str]]:
    """Under each heading, the names in the first column of its table."""
    topics = {}
    for section in (folder / f"{_INDEX}.md").read_text(encoding="utf-8").split("\n## ")[1:]:
        column = " ".join(re.findall(r"^\| (.*?) \|", section, re.MULTILINE))
        topics[section.partition("\n")[0]] = re.findall(r"`([\w.]+)`", column)
    return topics


def _page(topic: str) -> str:
    return "api/" + re.sub(r"\W+", "-", topic.lower())


def _directive(name: str) -> str:
    value = operator.attrgetter(name)(torchtfm)
    if not isinstance(value, type):
        return f".. autofunction:: torchtfm.{name}\n"
    if issubclass(value, Warning):
        return f".. autoexception:: torchtfm.{name}()\n"
    arguments = "" if name in _MADE_BY_USERS else "()"
    inherited = "   :inherited-members:\n" * dataclasses.is_dataclass(value)
    return f".. autoclass:: torchtfm.{name}{arguments}\n   :members:\n{inherited}"


def _write_pages(app: Sphinx) -> None:
    folder = app.srcdir / "reference"
    shutil.rmtree(folder / "api", ignore_errors=True)
    (folder / "api").mkdir()
    for topic, names in _topics(app.srcdir).items():
        parts = f"{topic}\n{'=' * len(topic)}\n", *map(_directive, names)
        (folder / f"{_page(topic)}.rst").write_text("\n".join(parts), encoding="utf-8")


def _list_pages(app: Sphinx, page: str, source: list[str]) -> None:
    if page == _INDEX:
        source[0] += toctree(list(map(_page, _topics(app.srcdir))))


def _without_private_fields(*event: Any) -> tuple[str | None, None]:
    signature = event[-2]
    return signature and re.sub(r", _\w+=[^,]*?(?=,|\)$)", "", signature), None


class LinkNames(SphinxTransform):
    """Code such as `fit(x)` leads to its entry."""

    default_priority = 500

    def apply(self, **_: Any) -> None:
        names = {name for listed in _topics(Path(self.env.srcdir)).values() for name in listed}
        for code in list(self.document.findall(nodes.literal)):
            name = code.astext().removeprefix("tfm.").partition("(")[0]
            if name in names and not isinstance(code.parent, _NOT_LINKED):
                target = {"refdomain": "py", "reftype": "obj", "reftarget": f"torchtfm.{name}"}
                code.replace_self(addnodes.pending_xref("", code.deepcopy(), **target))


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _list_pages)
    app.connect("autodoc-process-signature", _without_private_fields)
    app.add_transform(LinkNames)
