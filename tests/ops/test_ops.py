import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import literal
import torchtfm as tfm

pytestmark = pytest.mark.usefixtures("threads")

OPS = ("fibre_sum", "projected_covariance")


@pytest.mark.parametrize("backend", ["auto", "reference"])
@pytest.mark.parametrize("dims", [(5,), (3, 7), (4, 3, 5), (2, 5, 3, 4)])
@pytest.mark.parametrize("op", OPS)
def test_op_is_its_formula(op, dims, backend, device):
    x = torch.randn(6, *dims, dtype=torch.float64) + 3
    for mode, size in enumerate(dims):
        weights = torch.randn(9, math.prod(dims) // size, dtype=torch.float64)
        with tfm.use_backend(backend):
            ours = getattr(tfm.ops, op)(x.to(device), weights.to(device), mode)
        wanted = getattr(literal, op)(x.numpy(), weights.numpy(), mode)
        assert ours.device == device
        np.testing.assert_allclose(ours.cpu(), wanted, atol=1e-11)


def registered_calls(device):
    def random(*shape):
        return torch.randn(*shape, dtype=torch.float64, device=device)

    x, center, weights, square = (
        random(2, 5, 3, 4),
        random(2, 3, 4),
        random(2, 6, 3),
        random(3, 5, 5),
    )
    return {
        "moments": (x,),
        "fibre_sum": (x, center, weights, 4, 1),
        "projected_scatter": (x, center, weights, 4, 1),
        "mode_scatter": (x, center, 3, 4),
        "eigenvalues": (square @ square.mT, 2, 3),
        "eigenvectors": (square @ square.mT, 2),
    }


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # From within torch 2.14's opcheck.
@pytest.mark.parametrize("op", registered_calls("cpu"))
def test_opcheck(op, device):
    arguments = registered_calls(device)[op]
    arguments = [a.requires_grad_() if torch.is_tensor(a) else a for a in arguments]
    outcomes = torch.library.opcheck(getattr(torch.ops.torchtfm, op).default, arguments)
    assert set(outcomes.values()) == {"SUCCESS"}


@pytest.mark.parametrize("op", OPS)
@pytest.mark.parametrize("mode", range(3))
def test_gradients(op, mode, device):
    x = torch.randn(4, 2, 3, 2, dtype=torch.float64, device=device, requires_grad=True)
    weights = torch.randn(2, 12 // x.shape[mode + 1]).to(x).requires_grad_()

    def run(x, weights):
        return getattr(tfm.ops, op)(x, weights, mode)

    assert torch.autograd.gradcheck(run, (x, weights))
    assert torch.autograd.gradgradcheck(run, (x, weights), fast_mode=True)


@pytest.mark.parametrize("op", OPS)
def test_layout_does_not_matter(op, x, deterministic):
    weights = torch.randn(7, 4).to(x).T
    for view in (x.mT.contiguous().mT, x.repeat_interleave(2, 2)[..., ::2]):
        run = getattr(tfm.ops, op)
        assert torch.equal(run(view, weights, 0), run(x, weights.contiguous(), 0))


@pytest.mark.parametrize("samples", [2, 8, 40])
def test_a_nan_reaches_every_sum_of_its_row(samples, x):
    x[3, 2, 1] = torch.nan
    weights = (torch.rand(samples, 7) < 0.5).to(x)
    assert_close(tfm.ops.fibre_sum(x, weights, 0), (x @ weights.T).permute(2, 0, 1), equal_nan=True)


def test_covariance_is_centred_before_multiplying(x):
    weights = torch.randn(3, 7).to(x)
    shifted = (x + 1e4).float()
    ours = tfm.ops.projected_covariance(shifted, weights, 0)
    wanted = tfm.ops.projected_covariance(shifted.double(), weights, 0)
    assert_close(ours.double(), wanted, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("op", OPS)
def test_bad_arguments_are_named(op, x):
    run = getattr(tfm.ops, op)
    with pytest.raises(ValueError, match=r"weights must have shape \(B, 7\)"):
        run(x, torch.ones(2, 9), 0)
    with pytest.raises(ValueError, match="mode must be from 0 to 1"):
        run(x, torch.ones(2, 9), 2)
    assert len(run(x, torch.ones(0, 7), 0)) == 0


def test_forty_thousand_matrices(device):
    x = torch.randn(6, 3, 4, dtype=torch.float64, device=device)
    weights = torch.randn(40_000, 4).to(x)
    covariances = tfm.ops.projected_covariance(x, weights, 0)
    assert_close(covariances[-5:], tfm.ops.projected_covariance(x, weights[-5:], 0))
    values = torch.ops.torchtfm.eigenvalues(covariances, 3, 1)
    assert_close(values.cpu(), torch.linalg.eigvalsh(covariances.cpu()).flip(1))
