"""csrc/cuda under the emulator, through nvcc, and on a GPU if `--device cuda` names one."""

import re
import shutil

import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from building import (
    ROOT,
    SANITIZERS,
    build_emulated,
    require,
    sweep_under_sanitizers,
    toolchain,
)
from helpers import distance, seeded
from kernel_sweep import DTYPES, emulator_control, sweep, sweep_eigen, sweep_sums
from torchtfm.ops import _audition, _dispatch, _reference
from torchtfm.ops._audition import AuditionedKernels
from torchtfm.ops._library import library_path, open_library
from torchtfm.ops._native import KernelError, Kernels, OutOfReach

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return open_library(build_emulated(tmp_path_factory.mktemp("emulator") / "emulated.so"))


@pytest.fixture
def library(built):
    yield built
    for control in ("reversed", "fail_launches"):
        emulator_control(built, control).value = 0


@pytest.fixture
def gpu(library, monkeypatch):
    """CPU tensors go through the GPU's dispatch, to emulated device 1 on stream 77."""
    kernels = AuditionedKernels(Kernels(library, 1, lambda: 77), lambda: None)
    monkeypatch.setitem(_dispatch._devices, CPU, kernels)
    return kernels


@pytest.mark.parametrize("dtype", DTYPES)
def test_kernels_equal_their_twins_in_either_thread_order(library, dtype):
    forward = sweep(Kernels(library, 0), "cuda", dtype)
    emulator_control(library, "reversed").value = 1
    assert_close(sweep(Kernels(library, 0), "cuda", dtype), forward, rtol=0, atol=0)


def test_clean_under_sanitizers(tmp_path):
    done = sweep_under_sanitizers("cuda", build_emulated(tmp_path / "checked.so", SANITIZERS))
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("results agree") == 2


def mutant(folder, file, old, new, flags):
    sources = shutil.copytree(ROOT / "csrc", folder / "csrc")
    path = sources / "cuda" / file
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))
    return build_emulated(folder / "mutant.so", flags, sources)


@pytest.mark.parametrize(
    ("file", "part"),
    [("fibre_sum.cuh", sweep_sums), ("scatter.cuh", sweep_sums), ("tridiagonal.cuh", sweep_eigen)],
)
def test_a_missing_barrier_is_caught(file, part, tmp_path):
    kernels = Kernels(open_library(mutant(tmp_path, file, "__syncthreads();", "", ["-O0"])), 0)
    with pytest.raises((AssertionError, KernelError)):
        list(part(kernels, "cuda", torch.float64))


def test_a_missing_bounds_check_is_caught(tmp_path):
    # The values read past the end are never used, so only the sanitizer can see this one.
    path = mutant(tmp_path, "fibre_sum.cuh", "first_column + c < columns && ", "", SANITIZERS)
    assert "AddressSanitizer" in sweep_under_sanitizers("cuda", path).stderr


@pytest.mark.parametrize("shape", [(30, 9, 7), (20, 5, 4, 6)])
def test_a_whole_fit_matches_the_cpu(shape, request, library):
    x = tfm.simulate(shape[0], shape[1:]).x
    wanted = tfm.fit(x, generator=seeded())
    gpu, launches = request.getfixturevalue("gpu"), emulator_control(library, "launches")
    with tfm.use_backend("native"):
        tfm.fit(x, generator=seeded())  # Auditions every kernel.
        launches.value = 0
        model = tfm.fit(x, generator=seeded())
    assert launches.value > 10
    assert gpu.failure is None
    assert distance(model, wanted) < 1e-9
    assert_close(model.rank_estimate.votes, wanted.rank_estimate.votes)
    assert emulator_control(library, "launch_device").value == 1
    assert emulator_control(library, "launch_stream").value == 77
    assert emulator_control(library, "current_device").value == 0


@pytest.mark.parametrize(
    ("clock", "choice"), [([0, 1, 1, 4], "native"), ([0, 3, 3, 4], "reference")]
)
def test_the_faster_of_kernel_and_twin_is_kept(gpu, library, monkeypatch, clock, choice):
    monkeypatch.setattr(
        _audition, "time", type("Clock", (), {"perf_counter": iter(clock).__next__})
    )
    x, weights = torch.randn(5, 3, 4), torch.randn(2, 4)
    tfm.ops.fibre_sum(x, weights, 0)
    launches = emulator_control(library, "launches")
    launches.value = 0
    tfm.ops.fibre_sum(x, weights, 0)
    assert launches.value == (choice == "native")
    monkeypatch.setitem(_dispatch._devices, torch.device("cuda", 1), gpu)
    (reason,) = tfm.backend_info()["gpus"]["cuda:1"].values()
    assert reason.startswith(f"{choice}: the kernel ran at")


@pytest.mark.parametrize("fault", ["invalid configuration", "disagree"])
def test_a_faulty_kernel_warns_once_and_the_twin_runs(gpu, library, monkeypatch, fault):
    if fault == "disagree":
        monkeypatch.setattr(Kernels, "_fibre_sum", lambda _, *a: 1.01 * _reference.fibre_sum(*a))
    else:
        emulator_control(library, "fail_launches").value = 1
    x, weights = torch.randn(5, 3, 4), torch.randn(2, 4)
    with pytest.warns(UserWarning, match=fault) as caught:
        results = [tfm.ops.fibre_sum(x, weights, 0) for _ in range(3)]
    assert len(caught) == 1
    assert_close(results, [torch.einsum("tij,bj->bti", x, weights)] * 3)
    monkeypatch.setitem(_dispatch._devices, torch.device("cuda", 1), gpu)
    assert fault in tfm.backend_info()["gpus"]["cuda:1"]["all"]


def test_sizes_out_of_reach_go_to_the_twin(gpu, library):
    matrix = torch.diag(torch.arange(257.0))[None]
    with pytest.raises(OutOfReach):
        Kernels(library, 0).run("eigenvalues", matrix, 1, 1)
    with tfm.use_backend("native"):
        assert torch.ops.torchtfm.eigenvalues(matrix, 2, 1).tolist() == [[256, 255]]


def test_nvcc_builds_without_spills_and_the_library_loads(tmp_path, monkeypatch):
    require(toolchain.find_nvcc(), "nvcc")
    monkeypatch.delenv("TORCH_CUDA_ARCH_LIST", raising=False)
    log = toolchain.build_cuda(tmp_path / "real.so")
    assert set(re.findall(r"for '(sm_\d+)'", log)) == {"sm_80", "sm_90"}
    assert set(re.findall(r"(\d+) bytes spill", log)) == {"0"}
    assert "cudart" not in toolchain.run(["ldd", tmp_path / "real.so"])
    library = open_library(tmp_path / "real.so")
    if not torch.cuda.is_available() and library.tfm_target_name(0) is None:
        monkeypatch.setattr(_dispatch, "_load", lambda _: library)
        assert "no driver" in _dispatch._gpu_kernels(torch.device("cuda", 0))


def test_architecture_lists_are_read_as_torch_reads_them():
    assert toolchain.architecture_flags("7.5 Hopper") == [
        "-gencode=arch=compute_75,code=sm_75",
        "-gencode=arch=compute_90,code=sm_90",
        "-gencode=arch=compute_90,code=compute_90",
    ]
    with pytest.raises(toolchain.BuildError, match="'sm_80'"):
        toolchain.architecture_flags("sm_80")


@pytest.mark.parametrize("dtype", DTYPES)
def test_kernels_equal_their_twins_on_a_real_gpu(device, dtype):
    if device.type != "cuda":
        pytest.skip("needs a GPU, and --device cuda")
    stream = torch.cuda.Stream(device)
    kernels = Kernels(open_library(library_path("cuda")), device.index, lambda: stream.cuda_stream)
    with torch.cuda.stream(stream):
        first, second = (sweep(kernels, "cuda", dtype, device) for _ in range(2))
    assert_close(first, second, rtol=0, atol=0)
