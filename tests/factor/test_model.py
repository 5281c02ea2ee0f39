import dataclasses
import math
import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import assert_orthonormal


@pytest.mark.parametrize("standardize", [False, True])
def test_transform_reconstruct_and_explained_variance_are_their_formulas(draw, standardize):
    x = draw(50, (6, 5, 4)).x
    model, new = tfm.hooi(x[:40], (3, 2, 1), standardize=standardize), x[40:]
    scale = model.scale if standardize else 1
    centred = (new - x[:40].mean(0)) / scale
    factors = torch.einsum("tijk,ia,jb,kc->tabc", centred, *model.loadings)
    common = torch.einsum("tabc,ia,jb,kc->tijk", factors, *model.loadings)
    assert_close(tfm.transform(new, model), factors)
    assert_close(tfm.transform(new[3:4], model), factors[3:4])
    assert_close(tfm.reconstruct(factors, model), model.mean + scale * common)
    share = 1 - (centred - common).square().sum() / centred.square().sum()
    assert_close(tfm.explained_variance(new, model), share)


def test_the_model_is_frozen_readable_and_movable(x):
    model = tfm.hosvd(x, (2, 3), standardize=True)
    assert repr(model) == "FactorModel(method='hosvd', dims=(9, 7), rank=(2, 3))"
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.mean = None
    single = model.to(torch.float32)
    tensors = [*single.loadings, *single.eigenvalues, single.mean, single.scale]
    assert {tensor.dtype for tensor in tensors} == {torch.float32}
    assert tfm.transform(x, single).dtype == torch.float64
    assert model.to("meta").loadings[0].is_meta
    assert_close(pickle.loads(pickle.dumps(model)).loadings, model.loadings, rtol=0, atol=0)


def test_an_unfinished_iteration_says_so(x):
    model = tfm.hooi(x, 3, max_iter=2, tol=1e-12)
    assert (model.converged, model.n_iter) == (False, 2)
    settled = tfm.hooi(x, 2, tol=1e-10)
    assert tfm.hooi(x, 2, start=settled).n_iter == 1 < settled.n_iter


def criterion(loading):
    return (loading / loading.norm(dim=1, keepdim=True)).square().var(0).sum()


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_varimax_maximises_its_criterion_and_keeps_the_fit(x, rank):
    model = tfm.hosvd(x, rank)
    rotated = tfm.varimax(model)
    assert_orthonormal(rotated)
    fits = [tfm.reconstruct(tfm.transform(x, one), one) for one in (model, rotated)]
    assert_close(*fits)
    best = rotated.loadings[0]
    for turn in torch.randn(200, rank, rank).to(x) / 10:
        assert criterion(best @ (turn - turn.T).matrix_exp()) <= criterion(best) + 1e-12


def test_varimax_with_a_zero_row(x):
    x[:, 4] = 1
    rotated = tfm.varimax(tfm.hosvd(x, 3))
    assert_orthonormal(rotated)
    assert rotated.loadings[0][4].abs().max() < 1e-12


def test_align_undoes_a_rotation(x):
    model = tfm.hosvd(x, 3)
    turned = [a @ torch.linalg.qr(torch.randn(3, 3).to(x))[0] for a in model.loadings]
    other = dataclasses.replace(model, loadings=tuple(turned))
    assert_close(tfm.align(other, model).loadings, model.loadings)
    with pytest.raises(ValueError, match="reference must have the dims and rank"):
        tfm.align(model, tfm.hosvd(x, 2))


def test_subspace_distance():
    plane = np.array([[2.0, 1], [0, 5], [0, 0]])
    for angle in (0, 1e-10, 0.3, math.pi / 2):
        tilted = np.array([[1, 0], [0, math.cos(angle)], [0, math.sin(angle)]])
        ours = tfm.subspace_distance(plane, tilted).item()
        assert ours == pytest.approx(math.sin(angle), abs=1e-15)
    assert tfm.subspace_distance(plane, plane[:, 0]) == pytest.approx(1)
    with pytest.raises(ValueError, match="as many rows"):
        tfm.subspace_distance(plane, plane.T)


def test_regress_out_is_least_squares_for_each_series(x):
    covariates = torch.randn(60, 2).to(x)
    design = np.column_stack([np.ones(60), covariates.cpu()])
    for gap in (0, 10):
        x[:gap, 1, 2] = torch.nan
        ours, series = tfm.regress_out(x, covariates, allow_missing=True).cpu(), x[gap:, 1, 2].cpu()
        wanted = series.numpy() - design[gap:] @ np.linalg.lstsq(design[gap:], series.numpy())[0]
        np.testing.assert_allclose(ours[gap:, 1, 2], wanted, atol=1e-12)
        assert ours.isnan().sum() == gap
    with pytest.raises(ValueError, match=r"covariates must have shape \(60,\)"):
        tfm.regress_out(x, covariates[1:], allow_missing=True)


def test_regress_out_with_a_repeated_covariate(x):
    market = torch.randn(60, 1).to(x)
    assert_close(tfm.regress_out(x, market.repeat(1, 2)), tfm.regress_out(x, market[:, 0]))
