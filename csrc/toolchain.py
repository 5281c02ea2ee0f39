"""How the native libraries are compiled. setup.py and the tests both build through this file."""

from __future__ import annotations

import os
import platform
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SOURCES = Path(__file__).resolve().parent

HOST_FLAGS = ["-std=c++17", "-fPIC", "-fvisibility=hidden", "-Wall", "-Wextra"]
CPU_FLAGS = ["-O3", "-fno-exceptions", "-fno-math-errno", "-ffp-contract=fast"]
X86_TARGETS = {
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx2", "-mfma", "-mavx512f", "-mavx512dq", "-mprefer-vector-width=512"],
}


class BuildError(Exception):
    """A compiler is absent or failed."""


def run(command: Sequence[str | Path]) -> str:
    """Run a compiler and return what it printed."""
    words = [str(word) for word in command]
    try:
        done = subprocess.run(words, capture_output=True, text=True, errors="replace", check=False)
    except OSError as error:
        raise BuildError(f"cannot run {words[0]}: {error.strerror}") from error
    if done.returncode:
        raise BuildError(f"{shlex.join(words)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout + done.stderr


def host_compiler() -> list[str]:
    return shlex.split(os.environ.get("CXX") or "c++")


def shares_torch_openmp() -> bool:
    """GCC's libgomp on Linux resolves to the copy that torch has loaded; no other runtime does."""
    macros = run([*host_compiler(), "-dM", "-E", "-x", "c++", os.devnull])
    return sys.platform == "linux" and "__clang__" not in macros


def compile_and_link(
    compiler: Sequence[str], units: Sequence[Sequence[str | Path]], link: Sequence[str | Path]
) -> str:
    """Compile each unit (a source and its own flags) side by side, then link a shared library."""
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
        objects = [Path(folder, f"{index}.o") for index in range(len(units))]
        logs = list(pool.map(lambda u, o: run([*compiler, "-c", *u, "-o", o]), units, objects))
        return "".join(logs) + run([*compiler, "-shared", *objects, *link])


def build_cpu(output: Path, *, flags: Sequence[str] = (), openmp: bool = True) -> str:
    """Build the CPU library, with every instruction set of this architecture in it."""
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    targets = {**(X86_TARGETS if is_x86 else {}), "portable": []}
    cpu = SOURCES / "cpu"
    units: list[list[str | Path]] = [
        [cpu / "kernels.cpp", f"-DTFM_TARGET={name}", *own] for name, own in targets.items()
    ]
    units += [[cpu / "api.cpp"], [cpu / "runtime.cpp"]]
    threads = "-fopenmp" if openmp and shares_torch_openmp() else "-pthread"
    compiler = [*host_compiler(), *HOST_FLAGS, *CPU_FLAGS, threads, *flags]
    return compile_and_link(compiler, units, ["-o", output])


def devices_to_build() -> list[str]:
    return ["cpu"]
