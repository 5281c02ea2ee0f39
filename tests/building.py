"""Builds the kernels in the ways that only tests need."""

import os
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

TESTS = Path(__file__).parent
ROOT = TESTS.parent
SANITIZERS = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]

toolchain = SimpleNamespace(**runpy.run_path(str(ROOT / "csrc" / "toolchain.py")))


def require(condition, what):
    """Skips, except where the native build is required, as in CI."""
    if not condition:
        assert os.environ.get("TORCHTFM_REQUIRE_NATIVE") != "1", f"{what} is missing"
        pytest.skip(f"{what} is missing")


def gcc_library(name):
    """The path of one of GCC's own libraries. The emulator and the sanitizers need GCC on Linux."""
    try:
        path = toolchain.run([*toolchain.host_compiler(), f"-print-file-name={name}"]).strip()
    except toolchain.BuildError:
        path = ""
    require(sys.platform == "linux" and os.path.isabs(path), f"GCC's {name}")
    return path


def build_emulated(output, flags=("-O2",), sources=ROOT / "csrc"):
    """csrc/cuda, unchanged, against the emulator's header."""
    gcc_library("libstdc++.so")
    compiler = [*toolchain.host_compiler(), *toolchain.HOST_FLAGS, "-Wno-unknown-pragmas", *flags]
    units = [
        ["-I", TESTS / "emulator", "-x", "c++", sources / "cuda" / "api.cu"],
        [TESTS / "emulator" / "runtime.cpp", "-fno-sanitize=all", "-fcf-protection=none"],
    ]
    toolchain.compile_and_link(compiler, units, ["-o", output])
    return output


def run_python(*arguments, env=None, cwd=None, timeout=600):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, **(env or {})},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=timeout,
        check=False,
    )


def sweep_under_sanitizers(device_type, library):
    env = {
        "LD_PRELOAD": f"{gcc_library('libasan.so')} {gcc_library('libstdc++.so')}",
        "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0:malloc_context_size=0",
        "OMP_WAIT_POLICY": "PASSIVE",
    }
    return run_python(TESTS / "kernel_sweep.py", device_type, library, env=env)
