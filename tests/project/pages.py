"""Runs the snippets of a Markdown page. As a script, rewrites the outputs and pictures shown."""

import contextlib
import io
import re
import shutil
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import torchtfm as tfm

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
PICTURES = ROOT / "docs" / "pictures"
SNIPPET = re.compile(r"```python\n(?P<code>.*?)```(\n\n```text\n(?P<shown>.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"[-+]?\d+(?:\.(\d*))?(?:e[-+]?\d+)?")


@contextlib.contextmanager
def reading():
    """Gives a function that runs a snippet after the earlier ones, and returns what it printed.

    Our own warnings are part of that, as a reader would meet them. Any other is an error.
    """

    def show(message, category, *_):
        if issubclass(category, tfm.TorchtfmWarning):
            print(textwrap.fill(f"{category.__name__}: {message}", 88, subsequent_indent="  "))

    def run(code):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(code, run.names)
        return "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines())

    run.names = {}
    with warnings.catch_warnings(action="error", category=UserWarning):
        warnings.simplefilter("always", tfm.TorchtfmWarning)
        warnings.showwarning = show
        yield run


def is_alike(printed, shown):
    """Words and whole numbers must be equal. Decimals may differ as they do between machines."""
    if NUMBER.sub("#", printed).split() != NUMBER.sub("#", shown).split():
        return False
    for found, wanted in zip(NUMBER.finditer(printed), NUMBER.finditer(shown), strict=True):
        value, digits = float(wanted[0]), wanted[1]
        allowed = max(0.02 * abs(value), 2.5 * 10.0 ** -len(digits)) if digits else 0
        if abs(float(found[0]) - value) > allowed:
            return False
    return True


def rewrite(page):
    def with_output(snippet):
        output = run(snippet["code"])
        return f"```python\n{snippet['code']}```" + f"\n\n```text\n{output}```" * bool(output)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), reading() as run:
        text = SNIPPET.sub(with_output, page.read_text(encoding="utf-8"))
        for picture in Path().glob("*.png"):
            if f"pictures/{picture.name})" in text:
                shutil.copy(picture, PICTURES)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        rewrite(page)
