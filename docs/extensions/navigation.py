"""The sidebar follows the lists in index.md, so that no page needs Sphinx's own syntax."""

import re

from sphinx.application import Sphinx


def toctree(pages: list[str], caption: str = "") -> str:
    options = ":hidden:\n" + f":caption: {caption}\n" * bool(caption)
    return "\n```{toctree}\n" + options + "\n" + "\n".join(pages) + "\n```\n"


def _add_sidebar(app: Sphinx, page: str, source: list[str]) -> None:
    if page == app.config.root_doc:
        for section in source[0].split("\n## ")[1:]:
            entries = re.findall(r"^- \[(.+?)\]\((\S+)\.md\)", section, re.MULTILINE)
            pages = [f"{title} <{path}>" for title, path in entries]
            source[0] += toctree(pages, section.partition("\n")[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_sidebar)
