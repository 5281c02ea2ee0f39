"""Compares a library's kernels with their twins, at sizes on both sides of every tile edge.

Also a script, `kernel_sweep.py cpu|cuda LIBRARY`, for libraries built with sanitizers.
"""

import ctypes
import math
import random
import sys

import torch

from fused_sweep import sweep_fused
from sweeping import around, assert_near
from team_sweep import sweep_teams
from torchtfm.ops import _reference
from torchtfm.ops._arrays import OutOfReach
from torchtfm.ops._cpu import CpuKernels
from torchtfm.ops._library import open_library
from torchtfm.ops._native import Kernels

DTYPES = (torch.float32, torch.float64)


def hot_loop_cases(device_type):
    """(members, times, dims, mode, samples). One size at a time crosses its edges."""
    cpu = device_type == "cpu"
    for dims in [(5,), (3, 7), (4, 3, 5), (2, 5, 3, 4)]:
        for mode in range(len(dims)):
            yield from ((2, 6, dims, mode, samples) for samples in (1, 6))
    for samples in around(2, 4, 8, 16, 32, 100, 256) if cpu else around(1, 4, 64):
        yield from ((1, 5, (3, 6), mode, samples) for mode in (0, 1))
    for times in around(2, 4, 8, 48, 128, 256) if cpu else around(1, 16, 32, 64, 128):
        yield from ((2, times, (2, 3), 1, samples) for samples in (1, 5, 24))
    for size in around(1, 4, 8, 16, 24, 32, 48) if cpu else around(1, 32, 64):
        yield from ((1, 4, (size, 3), 0, samples) for samples in (2, 17))
        yield from ((1, 4, (3, size), 1, samples) for samples in (3, 5))
    for fibres in around(2, 4, 8, 16, 32, 64, 104, 128, 212) if cpu else around(16, 32):
        for dims, mode in [((3, fibres), 0), ((fibres, 3), 1), ((2, 3, fibres), 1)]:
            yield from ((1, 9, dims, mode, samples) for samples in (1, 4, 17))
    yield 9, 7, (5, 4), 0, 7
    if cpu:  # Large enough for threads, and for several blocks of time.
        yield from ((1, 300, (37, 41), mode, samples) for mode in (0, 1) for samples in (1, 70))
        yield from [(1, 700, (3, 30), 1, 40), (2, 300, (2, 70), 1, 130)]
    else:  # More tasks than blocks, in each kernel.
        yield from ((2, 140, (3, 17), mode, samples) for mode in (0, 1) for samples in (1, 5))


def symmetric_matrices(size, dtype):
    """Ordinary ones, and those on which eigensolvers fail."""
    square, column = torch.randn(size, size, dtype=dtype), torch.randn(size, 1, dtype=dtype)
    basis, steps = torch.linalg.qr(square)[0], torch.arange(size, dtype=dtype)
    gram = square @ square.T
    yield from (gram, square + square.T, column @ column.T, gram * 1e30, gram * 1e-30)
    yield from (torch.eye(size, dtype=dtype), 0 * gram, 0 * gram + 1, torch.diag(steps % 2))
    yield from (basis * (steps // 3) @ basis.T, basis * 10**-steps @ basis.T)


def sweep_sums(kernels, device_type, dtype, device="cpu"):
    torch.manual_seed(0)
    for case in hot_loop_cases(device_type):
        members, times, dims, mode, samples = case
        x, center = (torch.randn(members, *t, *dims, dtype=dtype) for t in ([times], []))
        weights = torch.randn(members, samples, math.prod(dims) // dims[mode], dtype=dtype)
        view = dims[mode], math.prod(dims[mode + 1 :])
        calls = {"fibre_sum": (x, center, weights), "projected_scatter": (x, center, weights)}
        if device_type == "cpu":
            calls["mode_scatter"] = x, center
        calls = list(calls.items())
        if device_type == "cpu" and samples >= 15:  # Weights of 0 and 1 have a path of their own.
            calls += [(op, (x, center, (weights > 0).to(dtype))) for op, _ in calls[:2]]
        for op, tensors in calls:
            ours = kernels.run(op, *(tensor.to(device) for tensor in tensors), *view)
            twins = getattr(_reference, op)(*(tensor.double() for tensor in tensors), *view)
            yield assert_near(ours, twins, (op, *case))
        literal = x.double().mean(1), x.amax(1) - x.amin(1)
        for ours, twins in zip(kernels.run("moments", x.to(device)), literal, strict=True):
            yield assert_near(ours, twins, ("moments", *case), scale=1)


def sweep_eigen(kernels, device_type, dtype, device="cpu"):
    torch.manual_seed(0)
    choose = random.Random(0)
    cpu = device_type == "cpu"
    for size in around(2, 4, 8, 16, 40, 256) if cpu else [*around(2, 32, 64, 96), 256]:
        matrices = torch.stack(list(symmetric_matrices(size, dtype)))
        matrices = matrices[: 11 if size < 34 else 4 if size < 66 else 1 + 8 * cpu]
        values = torch.linalg.eigvalsh(matrices.double()).flip(1)
        scale = values.abs().amax(1, keepdim=True)
        middle = max(size // 2 - 1, 0)
        for count, step in [(2, middle), (min(size, 35), 1)]:
            for batch in {1, len(matrices)}:
                # The upper triangle is never read.
                ours = kernels.run("eigenvalues", matrices[:batch].tril().to(device), count, step)
                assert (ours[:, :-1] >= ours[:, 1:]).all(), (size, count)
                wanted = values[:batch, step * torch.arange(count)]
                yield assert_near(ours, wanted, ("eigenvalues", size, count), scale[:batch])

        count = choose.randint(min(size, 2), min(size, 7))
        vectors = kernels.run("eigenvectors", matrices.tril().to(device), count).cpu()
        case = "eigenvectors", size, count
        stretched = vectors * values[:, None, :count]
        assert_near(matrices @ vectors, stretched, case, scale[..., None])
        assert_near(vectors.mT @ vectors, torch.eye(count).expand(len(vectors), -1, -1), case)
        assert (vectors.amax(1) >= -vectors.amin(1) - 1e-6).all(), case
        yield vectors


def sweep(kernels, device_type, dtype, device="cpu"):
    """Every result, each already checked."""
    arguments = kernels, device_type, dtype, device
    fused = sweep_fused(kernels, dtype) if device_type == "cpu" else ()
    teams = sweep_teams(kernels, device_type, device) if dtype == torch.float32 else ()
    return [*sweep_sums(*arguments), *sweep_eigen(*arguments), *fused, *teams]


def runnable(library, targets):
    for target in targets:
        try:
            yield CpuKernels(library, target)
        except OutOfReach:
            continue


def emulator_control(library, name):
    kind = ctypes.c_void_p if name == "launch_stream" else ctypes.c_int
    return kind.in_dll(library, f"emulator_{name}")


if __name__ == "__main__":
    device_type, path = sys.argv[1:]
    library = open_library(path)
    torch.set_num_threads(2)
    for kernels in runnable(library, range(3)) if device_type == "cpu" else [Kernels(library, 0)]:
        for dtype in DTYPES:
            print(kernels.name, dtype, len(sweep(kernels, device_type, dtype)), "results agree")
