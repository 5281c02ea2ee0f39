"""What the sweeps of the kernels share."""

import torch


def around(*edges):
    return sorted({edge + step for edge in edges for step in (-1, 0, 1)} - {0})


def assert_near(ours, twins, case, scale=None):
    scale = twins.abs().amax() if scale is None else scale
    error = (ours.cpu().double() - twins.double()).abs()
    assert ours.shape == twins.shape, case
    assert (error <= 300 * torch.finfo(ours.dtype).eps * scale).all(), (case, error.max())
    return ours.cpu()
