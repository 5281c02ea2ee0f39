"""Builds the native kernels. The rest of the package's description is in pyproject.toml."""

from __future__ import annotations

import os
import runpy
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

TOOLCHAIN = runpy.run_path(str(Path(__file__).resolve().parent / "csrc" / "toolchain.py"))


class BuildKernels(build_ext):
    """The libraries include no Python or torch header, so they need neither to build."""

    def get_ext_filename(self, fullname: str) -> str:
        return os.path.join(*fullname.split(".")) + ".so"

    def build_extension(self, ext: Extension) -> None:
        device = ext.name.rpartition("_")[2]
        output = Path(self.get_ext_fullpath(ext.name))
        output.parent.mkdir(parents=True, exist_ok=True)
        output.unlink(missing_ok=True)
        try:
            TOOLCHAIN[f"build_{device}"](output)
        except TOOLCHAIN["BuildError"] as error:
            if os.environ.get("TORCHTFM_REQUIRE_NATIVE") == "1":
                raise
            print(
                f"warning: torchtfm's {device} kernels were not built, so plain PyTorch will "
                f"serve {device} tensors. The cause: {error}",
                file=sys.stderr,
            )


class AnyPythonWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


setup(
    ext_modules=[
        Extension(f"torchtfm.ops.libtorchtfm_{device}", [], optional=True)
        for device in TOOLCHAIN["devices_to_build"]()
    ],
    cmdclass={"build_ext": BuildKernels, "bdist_wheel": AnyPythonWheel},
)
