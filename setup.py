"""Builds the native kernels, and the page for PyPI. The other metadata are in pyproject.toml."""

from __future__ import annotations

import json
import os
import re
import runpy
import sys
import tomllib
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent
TOOLCHAIN = runpy.run_path(str(ROOT / "csrc" / "toolchain.py"))

DEVICES = ("cpu", "cuda")
SKIPPED = {device: why for device in DEVICES if (why := TOOLCHAIN["why_not_to_build"](device))}
LIBRARIES = {f"torchtfm.ops.libtorchtfm_{d}": d for d in DEVICES if d not in SKIPPED}
# Says why a library is absent. As an extension, it goes wherever the libraries would have gone.
RECORD = "torchtfm.ops.not_built"


class BuildKernels(build_ext):
    """The libraries include no Python or torch header, so they need neither to build."""

    def get_ext_filename(self, fullname: str) -> str:
        suffix = ".json" if RECORD.endswith(fullname) else ".so"
        return os.path.join(*fullname.split(".")) + suffix

    def build_extensions(self) -> None:
        reasons = dict(SKIPPED)
        for name, device in LIBRARIES.items():
            try:
                TOOLCHAIN[f"build_{device}"](self._cleared(name))
            except TOOLCHAIN["BuildError"] as error:
                if os.environ.get("TORCHTFM_REQUIRE_NATIVE") == "1":
                    raise
                print(
                    f"warning: torchtfm's {device} kernels were not built, so plain PyTorch will "
                    f"serve {device} tensors. The cause: {error}",
                    file=sys.stderr,
                )
                cause = str(error).splitlines()[0]
                reasons[device] = f"{cause}. Mend that, and reinstall with `pip install -v`"
        if "cpu" in SKIPPED and os.environ.get("TORCHTFM_REQUIRE_NATIVE") == "1":
            raise TOOLCHAIN["BuildError"](f"TORCHTFM_REQUIRE_NATIVE is 1, but {SKIPPED['cpu']}")
        for device in reasons:  # A wheel must not take in what an earlier build left.
            self._cleared(f"torchtfm.ops.libtorchtfm_{device}")
        self._cleared(RECORD).write_text(json.dumps(reasons), encoding="utf-8")

    def _cleared(self, name: str) -> Path:
        output = Path(self.get_ext_fullpath(name))
        output.parent.mkdir(parents=True, exist_ok=True)
        output.unlink(missing_ok=True)
        return output


class AnyPythonWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", TOOLCHAIN["wheel_platform"](super().get_tag()[2])


def description() -> str:
    """The README, whose relative links PyPI cannot follow. With no repository they become text."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    repository = project["urls"].get("Repository")

    def absolute(link: re.Match[str]) -> str:
        picture, text, path = link.groups()
        if not repository:
            return "" if picture else text
        return f"{picture}[{text}]({repository}/{'raw' if picture else 'blob'}/main/{path})"

    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    return re.sub(r"(!?)\[([^][]+)\]\((?!https?:)([^)\s]+)\)", absolute, readme)


setup(
    long_description=description(),
    long_description_content_type="text/markdown",
    ext_modules=[Extension(name, [], optional=True) for name in (*LIBRARIES, RECORD)],
    cmdclass={"build_ext": BuildKernels, "bdist_wheel": AnyPythonWheel},
)
