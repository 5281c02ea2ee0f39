"""How the native libraries are compiled. setup.py and the tests both build through this file."""

from __future__ import annotations

import os
import platform
import re
import shlex
import shutil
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
DEFAULT_ARCHITECTURES = "8.0;9.0+PTX"
NAMED_ARCHITECTURES = {
    "Turing": "7.5+PTX",
    "Ampere": "8.0;8.6+PTX",
    "Ada": "8.9+PTX",
    "Hopper": "9.0+PTX",
    "Blackwell": "10.0;12.0+PTX",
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


def find_nvcc() -> str | None:
    homes = [os.environ.get("CUDA_HOME"), os.environ.get("CUDA_PATH")]
    candidates = [f"{home}/bin/nvcc" for home in homes if home]
    found = map(shutil.which, [*candidates, "nvcc", "/usr/local/cuda/bin/nvcc"])
    return next(filter(None, found), None)


def architecture_flags(architectures: str) -> list[str]:
    """From a list written as torch's TORCH_CUDA_ARCH_LIST is, such as "8.0;9.0+PTX"."""
    for name, numbers in NAMED_ARCHITECTURES.items():
        architectures = re.sub(rf"{name}(\+PTX)?", numbers, architectures)
    flags = []
    for entry in architectures.replace(";", " ").split():
        match = re.fullmatch(r"(\d+)\.(\d[af]?)(\+PTX)?", entry)
        if not match:
            raise BuildError(f"TORCH_CUDA_ARCH_LIST has {entry!r}; write it as 8.0 or 9.0+PTX")
        number = match[1] + match[2]
        codes = ["sm", "compute"] if match[3] else ["sm"]
        flags += [f"-gencode=arch=compute_{number},code={code}_{number}" for code in codes]
    return flags


def build_cuda(output: Path) -> str:
    """Build the CUDA library, which needs no GPU. Returns each kernel's use of resources."""
    nvcc = find_nvcc()
    if nvcc is None:
        raise BuildError("nvcc was not found")
    architectures = os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip() or DEFAULT_ARCHITECTURES
    return run(
        [
            *(nvcc, "-std=c++17", "-O3", "-shared", "--threads=0", "--resource-usage"),
            *architecture_flags(architectures),
            # The runtime is private to the library, so it cannot clash with torch's own.
            *("-cudart=static", "-Xlinker=--exclude-libs=ALL"),
            *("-Xcompiler=-fPIC,-fvisibility=hidden", SOURCES / "cuda" / "api.cu", "-o", output),
        ]
    )


def devices_to_build() -> list[str]:
    wants_cuda = find_nvcc() and os.environ.get("TORCHTFM_BUILD_CUDA") != "0"
    return ["cpu", "cuda"] if wants_cuda else ["cpu"]
