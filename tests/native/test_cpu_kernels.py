import mmap

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from building import SANITIZERS, gcc_library, require, sweep_under_sanitizers, toolchain
from helpers import IN_DOUBT, distance, seeded
from kernel_sweep import DTYPES, runnable, sweep
from torchtfm.ops._library import library_path, open_library

pytestmark = pytest.mark.usefixtures("threads")

TARGETS = ("portable", "avx2", "avx512")


@pytest.fixture(scope="module")
def library():
    require(library_path("cpu").exists(), "the CPU library")
    return open_library(library_path("cpu"))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("target", TARGETS)
def test_every_instruction_set_equals_the_twin(library, target, dtype):
    kernels = next(runnable(library, [TARGETS.index(target)]), None)
    if kernels is None:
        pytest.skip(f"this processor has no {target}")
    assert kernels.name == target
    assert sweep(kernels, "cpu", dtype)


def test_the_tiles_of_avx512_in_portable_code(library, tmp_path):
    if any(runnable(library, [TARGETS.index("avx512")])):
        pytest.skip("this processor runs the tiles themselves")
    gcc_library("libstdc++.so")
    flags = ["-Og", "-DTFM_WIDE_PORTABLE", "-Wno-psabi"]
    toolchain.build_cpu(tmp_path / "wide.so", portable=flags)
    (kernels,) = runnable(open_library(tmp_path / "wide.so"), [TARGETS.index("portable")])
    assert all(sweep(kernels, "cpu", dtype) for dtype in DTYPES)


def test_the_widest_instruction_set_is_chosen(library):
    assert tfm.backend_info()["cpu"] == list(runnable(library, range(3)))[-1].name


def test_clean_under_sanitizers(library, tmp_path):
    gcc_library("libasan.so")
    # Instrumenting is slow, and of no use for code that this processor cannot run.
    idle = set(TARGETS) - {kernels.name for kernels in runnable(library, range(3))}
    plain = dict.fromkeys(idle, ("-O0", "-fno-sanitize=all"))
    toolchain.build_cpu(tmp_path / "checked.so", flags=SANITIZERS, openmp=False, **plain)
    done = sweep_under_sanitizers("cpu", tmp_path / "checked.so")
    assert done.returncode == 0, done.stderr
    assert "portable torch.float64" in done.stdout


@pytest.mark.usefixtures("library")
@pytest.mark.parametrize("shape", [(100, 30, 25), (20, 40, 33), (50, 9, 8, 7), (400, 6, 5)])
@IN_DOUBT
def test_fit_is_the_same_on_both_back_ends(shape):
    x = tfm.simulate_setting("IIa", shape[0], shape[1:]).x
    with tfm.use_backend("native"):
        native = tfm.fit(x, generator=seeded())
    with tfm.use_backend("reference"):
        reference = tfm.fit(x, generator=seeded())
    assert distance(native, reference) < 1e-9
    assert_close(native.rank_estimate.votes, reference.rank_estimate.votes)


@pytest.mark.usefixtures("library")
def test_threads_do_not_change_results():
    x, weights = torch.randn(300, 37, 41), torch.randn(70, 41)
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            results.append(tfm.ops.projected_covariance(x, weights, 0))
    finally:
        torch.set_num_threads(before)
    assert_close(results[1:], [results[0]] * 2, rtol=1e-5, atol=1e-4)


@pytest.mark.usefixtures("library")
def test_more_than_two_to_the_31_elements():
    # Pages that are never written take no memory.
    pages = mmap.mmap(-1, 4 * 2049 << 20, flags=mmap.MAP_PRIVATE)
    x = torch.from_numpy(np.frombuffer(pages, np.float32)).view(2049, 1024, 1024)
    x[-1] = torch.randn(1024, 1024)
    weights = torch.randn(1, 1024)
    for mode, last in enumerate([x[-1] @ weights[0], weights[0] @ x[-1]]):
        sums = tfm.ops.fibre_sum(x, weights, mode)[0]
        assert_close(sums[-1], last, rtol=1e-4, atol=1e-3)
        assert not sums[:-1].any()
