"""csrc/cuda under the emulator, and on a GPU if `--device cuda` names one."""

import shutil

import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from building import (
    ROOT,
    SANITIZERS,
    build_emulated,
    sweep_under_sanitizers,
)
from helpers import distance, seeded
from kernel_sweep import DTYPES, emulator_control, sweep, sweep_eigen, sweep_sums
from torchtfm.ops._library import library_path, open_library
from torchtfm.ops._native import KernelError, Kernels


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
def test_a_whole_fit_matches_the_cpu(shape, cuda, library):
    x = tfm.simulate(shape[0], shape[1:]).x
    wanted = tfm.fit(x, generator=seeded())
    launches = emulator_control(library, "launches")
    with cuda, tfm.use_backend("native"):
        tfm.fit(x.to(cuda.device), generator=seeded())  # Autotunes every kernel.
        launches.value = 0
        model = tfm.fit(x.to(cuda.device), generator=seeded()).to("cpu")
    assert launches.value > 10
    assert "all" not in tfm.backend_info()["gpus"]["cuda:1"]
    assert distance(model, wanted) < 1e-9
    assert_close(model.rank_estimate.votes, wanted.rank_estimate.votes)
    assert emulator_control(library, "launch_device").value == 1
    assert emulator_control(library, "launch_stream").value == 77
    assert emulator_control(library, "current_device").value == 0


@pytest.mark.parametrize("dtype", DTYPES)
def test_kernels_equal_their_twins_on_a_real_gpu(device, dtype):
    if device.type != "cuda":
        pytest.skip("needs a GPU, and --device cuda")
    stream = torch.cuda.Stream(device)
    kernels = Kernels(open_library(library_path("cuda")), device.index, lambda: stream.cuda_stream)
    with torch.cuda.stream(stream):
        first, second = (sweep(kernels, "cuda", dtype, device) for _ in range(2))
    assert_close(first, second, rtol=0, atol=0)
