"""What is built for which platform, and what `backend_info` says where the kernels cannot run."""

import re
import shutil
import struct
import subprocess

import pytest
import torch
from torch.utils.cpp_extension import _get_cuda_arch_flags

import torchtfm as tfm
from building import ROOT, gcc_library, require, run_python, toolchain
from kernel_sweep import emulator_control
from torchtfm.ops import _obstacles

CUDA_11 = {35, 37, 50, 52, 53, 60, 61, 62, 70, 72, 75, 80, 86, 87, 89, 90}
CUDA_12_8 = CUDA_11 - {35, 37} | {100, 101, 120}
CUDA_13 = {75, 80, 86, 87, 88, 89, 90, 100, 103, 110, 120, 121}
DRIVER = """
extern "C" {
int cuInit(unsigned) { return 0; }
int cuDriverGetVersion(int* version) { *version = 10020; return 0; }
int cuDeviceGetCount(int* count) { *count = 2; return 0; }
int cuDeviceGet(int* card, int index) { *card = 7 + index; return 0; }
int cuDeviceGetAttribute(int* value, int which, int card) {
  *value = card == 7 ? (which == 75 ? 7 : 5) : (which == 75 ? 8 : 9);
  return 0;
}
}
"""
FIRST_USE = """
import sys, torch, torchtfm as tfm
from torchtfm.ops import _dispatch, _library
library, torch.version.cuda = _library.open_library(sys.argv[1]), "10.2"
_dispatch._load = lambda kind: library if kind == "cuda" else "absent"
print(tfm.backend_info()["cuda"])
_dispatch.unchecked_kernels(torch.device("cuda", 0))
print(tfm.backend_info()["gpus"]["cuda:0"]["all"])
"""


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The real library, as an install builds it by default, and nvcc's log."""
    require(toolchain.find_nvcc(), "nvcc")
    path = tmp_path_factory.mktemp("nvcc") / "real.so"
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("TORCH_CUDA_ARCH_LIST", raising=False)
        return path, toolchain.build_cuda(path)


@pytest.fixture(scope="module")
def old_driver(tmp_path_factory):
    """The environment of a machine with a T4 and an RTX 4090, whose driver stops at CUDA 10.2."""
    gcc_library("libstdc++.so")
    folder = tmp_path_factory.mktemp("driver")
    (folder / "driver.cpp").write_text(DRIVER)
    command = ["-shared", "-fPIC", folder / "driver.cpp", "-o", folder / "libcuda.so.1"]
    toolchain.run([*toolchain.host_compiler(), *command])
    return {"LD_LIBRARY_PATH": str(folder)}


def embedded_code(path):
    """The kind and the architecture of each entry of a library's fat binaries."""
    data = path.read_bytes()
    for start in re.finditer(re.escape(struct.pack("<IHH", 0xBA55ED50, 1, 16)), data):
        place = start.start() + 16
        end = place + struct.unpack_from("<Q", data, start.end())[0]
        while place < end:
            kind, _, header, payload, architecture = struct.unpack_from("<HHIQ12xI", data, place)
            if payload > 4096:  # Linking adds entries that hold no kernel.
                yield {1: "ptx", 2: "sm"}[kind], architecture
            place += header + payload


def chosen(request, known):
    return ";".join(map(str, toolchain.choose_architectures(request, known)))


def test_the_library_holds_code_for_each_card_and_spills_nothing(built):
    path, log = built
    known = toolchain.run([toolchain.find_nvcc(), "--list-gpu-code"]).split()
    promised = [number for number in (75, 80, 86, 90, 100, 120) if f"sm_{number}" in known]
    assert set(embedded_code(path)) >= {("ptx", promised[-1]), *(("sm", n) for n in promised)}
    compiled = re.findall(r"entry function '(\w+)' for 'sm_(\d+)'", log)
    kernels, architectures = map(set, zip(*compiled, strict=True))
    assert len(compiled) == len(kernels) * len(architectures)
    assert re.findall(r"(\d+) bytes spill", log) == ["0"] * 2 * len(compiled)
    assert "cudart" not in toolchain.run(["ldd", path])


@pytest.mark.parametrize(
    ("known", "machine", "wanted"),
    [
        (CUDA_11, "x86_64", "7.5;8.0;8.6;9.0+PTX"),
        (CUDA_12_8, "x86_64", "7.5;8.0;8.6;9.0;10.0;12.0+PTX"),
        (CUDA_13, "aarch64", "7.5;8.0;8.6;8.7;9.0;10.0;11.0;12.0+PTX"),
    ],
)
def test_the_default_goes_as_far_as_nvcc_knows(known, machine, wanted, monkeypatch):
    monkeypatch.setattr("platform.machine", lambda: machine)
    assert chosen(" ", known) == wanted


@pytest.mark.parametrize(
    "text",
    [*toolchain.NAMED_ARCHITECTURES, "7.5 Hopper", "9.0a;8.0;8.0+PTX;8.0", "Ada;Blackwell+Tegra"],
)
def test_architecture_lists_are_read_as_torch_reads_them(text, monkeypatch):
    for name, version in {"Blackwell": "2.9", "Rubin": "2.14.1"}.items():
        if name in text and torch.__version__ < version:
            pytest.skip(f"torch has this list for {name} from {version}")
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", text)
    ours = toolchain.choose_architectures(text, CUDA_11 | CUDA_13 | {107})
    assert sorted(flag for one in ours for flag in one.flags()) == _get_cuda_arch_flags()


def test_what_nvcc_does_not_know_is_left_out():
    assert chosen("6.0 7.0 7.5 8.6+PTX", CUDA_13) == "7.5;8.6+PTX"
    assert chosen("Blackwell", CUDA_12_8) == "10.0;12.0+PTX"
    with pytest.raises(toolchain.BuildError, match="'Volta', but this nvcc knows 7.5 to 12.1"):
        chosen("Volta", CUDA_13)
    with pytest.raises(toolchain.BuildError, match="'sm_80'"):
        chosen("sm_80", CUDA_13)


def test_the_name_of_a_later_card_is_passed_over(capsys):
    assert chosen("Rubin", CUDA_13 | {107}) == "10.7+PTX"
    assert chosen("Hopper;Feynman+PTX", CUDA_13) == "9.0+PTX"
    assert "unknown name 'Feynman'" in capsys.readouterr().err
    assert chosen("Feynman", CUDA_13) == chosen("", CUDA_13)


def test_native_means_the_visible_cards(old_driver):
    script = "from toolchain import *; print(*choose_architectures('native', {75, 80, 86}))"
    done = run_python("-B", "-c", script, env=old_driver, cwd=ROOT / "csrc")
    assert done.stdout.split() == ["7.5", "8.6+PTX"]
    if not toolchain.visible_cards():
        assert chosen("native", CUDA_13) == chosen("", CUDA_13)


def test_an_old_driver_is_named_with_its_cure(built, old_driver):
    done = run_python("-c", FIRST_USE, built[0], env=old_driver)
    before, after = done.stdout.splitlines()
    for text in (before, after, done.stderr):
        assert "the driver supports only 10.2. Update the driver, or reinstall" in text
    assert done.stderr.count("torchtfm uses plain PyTorch on cuda:0") == 1


def test_no_driver_is_named(built):
    if _obstacles.driver_version():
        pytest.skip("this machine has a driver")
    assert run_python("-c", FIRST_USE, built[0]).stdout.count("there is no driver") == 2


@pytest.mark.parametrize(
    ("error", "hip", "reason"),
    [
        (209, None, "but cuda:1 is a 8.9. Reinstall with TORCH_CUDA_ARCH_LIST=8.9"),
        (222, None, "the driver is too old to compile them for cuda:1. Update it"),
        (803, None, "CUDA refused to load the kernels on cuda:1: other error"),
        (0, "7.0", "this PyTorch is for AMD's GPUs"),
    ],
)
def test_a_gpu_that_cannot_load_the_kernels_says_why(
    cuda, library, monkeypatch, error, hip, reason
):
    emulator_control(library, "load_error").value = error
    monkeypatch.setattr(_obstacles, "driver_version", lambda: 13000)
    monkeypatch.setattr(torch.version, "hip", hip)
    with cuda, pytest.warns(UserWarning, match=reason) as caught:
        tfm.hooi(torch.randn(20, 4, 3, device=cuda.device), 1)
    assert len(caught) == 1
    assert reason in tfm.backend_info()["gpus"]["cuda:1"]["all"]
    assert emulator_control(library, "launches").value == 0


@pytest.mark.parametrize(
    ("system", "variable", "has_nvcc", "reason"),
    [
        ("darwin", "", True, "macOS has no CUDA"),
        ("linux", "0", True, "TORCHTFM_BUILD_CUDA was 0"),
        ("linux", "", False, "nvcc was not found. Install the CUDA toolkit"),
    ],
)
def test_each_reason_not_to_build(monkeypatch, system, variable, has_nvcc, reason):
    monkeypatch.setattr("sys.platform", system)
    monkeypatch.setenv("TORCHTFM_BUILD_CUDA", variable)
    monkeypatch.setattr("shutil.which", lambda name: name if has_nvcc else None)
    assert toolchain.why_not_to_build("cpu") is None
    assert toolchain.why_not_to_build("cuda").startswith(reason)


@pytest.mark.parametrize(
    ("asked", "machine", "tag"),
    [
        ("macosx_10_9_universal2", "arm64", "macosx_11_0_arm64"),
        ("macosx_10_13_universal2", "x86_64", "macosx_10_13_x86_64"),
        ("macosx_14_0_universal2", "arm64", "macosx_14_0_arm64"),
        ("linux_x86_64", "x86_64", "linux_x86_64"),
    ],
)
def test_a_wheel_names_the_one_architecture_in_it(monkeypatch, asked, machine, tag):
    monkeypatch.setattr("platform.machine", lambda: machine)
    assert toolchain.wheel_platform(asked) == tag


def test_make_installs_again_when_the_architectures_change(tmp_path):
    require(shutil.which("make"), "make")
    for name in ("Makefile", "setup.py", "pyproject.toml", "csrc/toolchain.py", ".venv/bin/python"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text((ROOT / name).read_text() if name == "Makefile" else "")

    def installs(architectures):
        variables = ["INSTALL=@echo installs", f"TORCH_CUDA_ARCH_LIST={architectures}"]
        command = ["make", "-C", tmp_path, ".venv/installed", *variables]
        return "installs" in subprocess.run(command, capture_output=True, text=True).stdout.split()

    lists = "7.5", "7.5", "8.0;9.0+PTX", "8.0;9.0+PTX"
    assert list(map(installs, lists)) == [True, False, True, False]
