"""How the native libraries are compiled. setup.py and the tests both build through this file."""

from __future__ import annotations

import contextlib
import ctypes
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

SOURCES = Path(__file__).resolve().parent

HOST_FLAGS = ["-std=c++17", "-fPIC", "-fvisibility=hidden", "-Wall", "-Wextra"]
CPU_FLAGS = ["-O3", "-fno-exceptions", "-fno-math-errno", "-ffp-contract=fast"]
# The teams' loops are left to the compiler, which makes no vectors of a comparison that may trap.
CPU_SOURCES = {"kernels.cpp": [], "teams.cpp": ["-fno-trapping-math"]}
X86_TARGETS = {
    "avx2": ["-mavx2", "-mfma"],
    "avx512": ["-mavx2", "-mfma", "-mavx512f", "-mavx512dq", "-mprefer-vector-width=512"],
}
# A card also runs the code of an earlier one with the same major number.
DESKTOP_ARCHITECTURES = "7.5;8.0;8.6;9.0;10.0;12.0"
JETSON_ARCHITECTURES = "8.7;10.1;11.0"
NAMED_ARCHITECTURES = {
    "Kepler": "3.5+PTX",
    "Kepler+Tesla": "3.7",
    "Maxwell": "5.0;5.2+PTX",
    "Maxwell+Tegra": "5.3",
    "Pascal": "6.0;6.1+PTX",
    "Volta": "7.0+PTX",
    "Volta+Tegra": "7.2",
    "Turing": "7.5+PTX",
    "Ampere": "8.0;8.6+PTX",
    "Ampere+Tegra": "8.7",
    "Ada": "8.9+PTX",
    "Hopper": "9.0+PTX",
    "Blackwell": "10.0;10.3;12.0;12.1+PTX",
    "Blackwell+Tegra": "11.0",
    "Rubin": "10.7+PTX",
}


class BuildError(Exception):
    """A compiler is absent or failed. The first line says why, and any others are its output."""


class Architecture(NamedTuple):
    number: int  # 86 for compute capability 8.6.
    variant: str = ""  # "a" or "f", for code that only some cards of that number run.
    with_ptx: bool = False  # Lets the driver compile the kernels for later cards.

    def __str__(self) -> str:
        return f"{self.number // 10}.{self.number % 10}{self.variant}" + "+PTX" * self.with_ptx

    def flags(self) -> list[str]:
        name = f"{self.number}{self.variant}"
        codes = ["sm", "compute"] if self.with_ptx else ["sm"]
        return [f"-gencode=arch=compute_{name},code={code}_{name}" for code in codes]


def run(command: Sequence[str | Path]) -> str:
    """Run a compiler and return what it printed."""
    words = [str(word) for word in command]
    try:
        done = subprocess.run(words, capture_output=True, text=True, errors="replace", check=False)
    except OSError as error:
        raise BuildError(f"cannot run {words[0]}: {error.strerror}") from error
    output = done.stdout + done.stderr
    if done.returncode:
        errors = re.findall(r"^.*(?:error|fatal).*", output, re.MULTILINE | re.IGNORECASE)
        cause = errors[0].strip() if errors else f"exit status {done.returncode}"
        raise BuildError(f"{Path(words[0]).name} failed: {cause}\n{shlex.join(words)}\n{output}")
    return output


def host_compiler() -> list[str]:
    return shlex.split(os.environ.get("CXX") or "c++")


def shares_torch_openmp() -> bool:
    """GCC's libgomp on Linux resolves to the copy that torch has loaded; no other runtime does."""
    macros = run([*host_compiler(), "-dM", "-E", "-x", "c++", os.devnull])
    return sys.platform == "linux" and "__clang__" not in macros


def cached(output: Path, build: Callable[[], str], inputs: Callable[[], object]) -> str:
    """Runs `build`, which writes `output` and returns its log, unless the same inputs were built.

    The cache is the folder that TORCHTFM_BUILD_CACHE names. Without that, nothing is kept.
    """
    if not (folder := os.environ.get("TORCHTFM_BUILD_CACHE")):
        return build()
    entry = Path(folder, hashlib.sha256(repr(inputs()).encode()).hexdigest())
    if (entry / "log").is_file():
        shutil.copy(entry / "output", output)
        return (entry / "log").read_text(encoding="utf-8")
    log = build()
    with contextlib.suppress(OSError):  # Another process was first, or the folder is read-only.
        entry.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft = Path(scratch, "entry")
            draft.mkdir()
            shutil.copy(output, draft / "output")
            (draft / "log").write_text(log, encoding="utf-8")
            draft.rename(entry)
    return log


def compile_unit(compiler: Sequence[str], unit: Sequence[str | Path], output: Path) -> str:
    """The preprocessed source stands for every header, and for every argument that is a `Path`."""

    def inputs() -> object:
        flags = [word for word in (*compiler, *unit) if isinstance(word, str)]
        return flags, run([*compiler, "--version"]), run([*compiler, "-E", "-P", *unit])

    return cached(output, lambda: run([*compiler, "-c", *unit, "-o", output]), inputs)


def compile_and_link(
    compiler: Sequence[str], units: Sequence[Sequence[str | Path]], link: Sequence[str | Path]
) -> str:
    """Compile each unit (a source and its own flags) side by side, then link a shared library."""
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
        objects = [Path(folder, f"{index}.o") for index in range(len(units))]
        logs = list(pool.map(lambda u, o: compile_unit(compiler, u, o), units, objects))
        return "".join(logs) + run([*compiler, "-shared", *objects, *link])


def build_cpu(
    output: Path, *, flags: Sequence[str] = (), openmp: bool = True, **added: Sequence[str]
) -> str:
    """Build the CPU library, with every instruction set of this architecture in it.

    `flags` are added for all its units, and each of `added` for the instruction set of that name.
    """
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    targets = {**(X86_TARGETS if is_x86 else {}), "portable": []}
    cpu = SOURCES / "cpu"
    units: list[list[str | Path]] = [
        [cpu / source, f"-DTFM_TARGET={name}", *own, *further, *added.get(name, ())]
        for source, further in CPU_SOURCES.items()
        for name, own in targets.items()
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


def read_architectures(text: str) -> list[Architecture]:
    """From a list written as torch's TORCH_CUDA_ARCH_LIST is, such as "8.0;9.0+PTX" or "Hopper"."""
    found: set[Architecture] = set()
    for entry in text.replace(";", " ").split():
        name, with_ptx = entry.removesuffix("+PTX"), entry.endswith("+PTX")
        if name in NAMED_ARCHITECTURES:
            *others, last = read_architectures(NAMED_ARCHITECTURES[name])
            found |= {*others, last._replace(with_ptx=last.with_ptx or with_ptx)}
        elif match := re.fullmatch(r"(\d+)\.(\d)([af]?)", name):
            found.add(Architecture(int(match[1] + match[2]), match[3], with_ptx))
        elif re.fullmatch(r"[A-Za-z][A-Za-z+]*", name):  # As of a card that came after this list.
            print(f"warning: TORCH_CUDA_ARCH_LIST has the unknown name {name!r}", file=sys.stderr)
        else:
            raise BuildError(
                f"TORCH_CUDA_ARCH_LIST has {entry!r}; write it as 8.0, 9.0+PTX, Hopper or native"
            )
    return sorted(a for a in found if a.with_ptx or a._replace(with_ptx=True) not in found)


def visible_cards() -> list[int]:
    """Each GPU's architecture. The driver is asked, as torch is not there during a build."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return []
    count, card, major, minor = (ctypes.c_int() for _ in range(4))
    if driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)):
        return []
    numbers = []
    for index in range(count.value):
        driver.cuDeviceGet(ctypes.byref(card), index)
        driver.cuDeviceGetAttribute(ctypes.byref(major), 75, card)  # COMPUTE_CAPABILITY_MAJOR
        driver.cuDeviceGetAttribute(ctypes.byref(minor), 76, card)
        numbers.append(10 * major.value + minor.value)
    return numbers


def choose_architectures(request: str, known: Collection[int]) -> list[Architecture]:
    """Those of a TORCH_CUDA_ARCH_LIST that nvcc knows. `native` with no GPU is the default."""
    is_native = request.strip() == "native"
    if asked := [] if is_native else read_architectures(request):
        chosen = [a for a in asked if a.number in known]
        if not chosen:
            span = f"{Architecture(min(known))} to {Architecture(max(known))}"
            raise BuildError(f"TORCH_CUDA_ARCH_LIST is {request!r}, but this nvcc knows {span}")
        if asked[-1].with_ptx:
            chosen[-1] = chosen[-1]._replace(with_ptx=True)
        return chosen
    cards = visible_cards() if is_native else []
    # A card that nvcc does not know runs the code, or the PTX, of the nearest earlier one.
    numbers = {max(k for k in known if k <= card) for card in cards if card >= min(known)}
    if not numbers:
        jetsons = JETSON_ARCHITECTURES if platform.machine() == "aarch64" else ""
        wanted = read_architectures(f"{DESKTOP_ARCHITECTURES};{jetsons}")
        numbers = {a.number for a in wanted if a.number in known}
    return [Architecture(number, with_ptx=number == max(numbers)) for number in sorted(numbers)]


def build_cuda(output: Path) -> str:
    """Build the CUDA library, which needs no GPU. Returns each kernel's use of resources."""
    nvcc = find_nvcc()
    if nvcc is None:
        raise BuildError("nvcc was not found")
    known = set(map(int, re.findall(r"sm_(\d+)", run([nvcc, "--list-gpu-code"]))))
    architectures = choose_architectures(os.environ.get("TORCH_CUDA_ARCH_LIST", ""), known)
    command = [
        *(nvcc, "-std=c++17", "-O3", "-shared", "--threads=0", "--resource-usage"),
        *(flag for architecture in architectures for flag in architecture.flags()),
        # nvcc passes its definitions through a shell, so this one has no space or semicolon.
        "-DTFM_ARCHITECTURES=" + "/".join(map(str, architectures)),
        # The runtime is private to the library, so it cannot clash with torch's own.
        *("-cudart=static", "-Xlinker=--exclude-libs=ALL", "-Xcompiler=-fPIC,-fvisibility=hidden"),
    ]

    def inputs() -> object:
        files = sorted([*SOURCES.rglob("*.h"), *SOURCES.rglob("*.cu*")])
        added = [
            os.environ.get(f"NVCC_{name}") for name in ("PREPEND_FLAGS", "APPEND_FLAGS", "CCBIN")
        ]
        return command, added, run([nvcc, "--version"]), [path.read_bytes() for path in files]

    return cached(
        output, lambda: run([*command, SOURCES / "cuda" / "api.cu", "-o", output]), inputs
    )


def why_not_to_build(device: str) -> str | None:
    """The reason and its cure, if the kernels are not to be attempted here."""
    if sys.platform in ("win32", "cygwin"):
        return "they cannot be built on Windows. To have them, install torchtfm under WSL 2"
    if device != "cuda":
        return None
    if sys.platform == "darwin":
        return "macOS has no CUDA"
    if os.environ.get("TORCHTFM_BUILD_CUDA") == "0":
        return "TORCHTFM_BUILD_CUDA was 0. Unset it, and reinstall torchtfm"
    if find_nvcc() is None:
        return "nvcc was not found. Install the CUDA toolkit or set CUDA_HOME, then reinstall"
    return None


def wheel_platform(tag: str) -> str:
    """A Python for both kinds of Mac asks for `universal2`, but the kernels are built for one."""
    match = re.fullmatch(r"macosx_(\d+)_(\d+)_universal2", tag)
    if not match:
        return tag
    machine = platform.machine()
    first = (11, 0) if machine == "arm64" else (10, 0)  # pip knows no earlier macOS for arm64.
    major, minor = max(first, (int(match[1]), int(match[2])))
    return f"macosx_{major}_{minor}_{machine}"
