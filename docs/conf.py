"""Sphinx's settings. `make docs` builds the site, and any warning fails it."""

import sys
from pathlib import Path

import torchtfm

sys.path.insert(0, str(Path(__file__).parent / "extensions"))

project = html_title = "torchtfm"
release = torchtfm.__version__

extensions = [
    *("myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"),
    *("mathml", "navigation", "reference"),
]
nitpicky = True
nitpick_ignore_regex = [("py:class", r"(torch|collections|typing)\..*")]  # Linking needs a network.

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # Dashes only, so that a transpose stays a straight quote.

default_role = "code"  # Docstrings mark code with single backticks, as Markdown does.
autodoc_typehints = "none"  # They name private aliases. The docstrings give each type and shape.
autodoc_member_order = "groupwise"
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_show_copyright = html_copy_source = False
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True
