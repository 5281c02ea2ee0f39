"""The filler's transforms and solver, against dense forms of the same formulas."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchtfm._impute.solver import CGTolerance
from torchtfm._impute.spectral_gp import Regularization, SpectralGP
from torchtfm._linalg.cosines import Cosines
from torchtfm._timeseries.basis.mode import fit_mode_basis


@pytest.mark.parametrize(("count", "length"), [(3, 2), (3, 17), (3, 300), (900, 301)])
def test_cosines(count, length, device):
    times = np.arange(length)
    waves = np.cos(np.pi * np.outer(times + 0.5, times) / length)
    rows = torch.randn(count, length, dtype=torch.float64, device=device)
    cosines = Cosines(length, rows)
    coefficients = cosines.into(rows, torch.empty_like(rows))
    wanted = rows.cpu().numpy() @ (waves / np.linalg.norm(waves, axis=0))
    np.testing.assert_allclose(coefficients.cpu(), wanted, atol=1e-10)
    assert_close(cosines.out_of(coefficients, torch.empty_like(rows)), rows)


@pytest.mark.parametrize(("size", "count"), [(6, 100), (30, 40), (50, 12), (500, 450)])
def test_a_basis_is_orthonormal_and_starts_with_the_strongest_direction(size, count):
    strong = torch.randn(size, 1, dtype=torch.float64)
    fibres = 3 * strong * torch.randn(count) + torch.randn(size, count)
    basis, gains = fit_mode_basis(fibres, 20)
    identity = torch.eye(size, dtype=torch.float64)
    matrix = basis.into(identity, torch.empty_like(identity))
    assert_close(matrix.T @ matrix, identity)
    assert_close(basis.out_of(matrix, torch.empty_like(identity)), identity)
    assert (matrix[:, 0] @ strong).abs() > 0.98 * strong.norm()
    assert (gains > 0).all()


@pytest.mark.parametrize("size", [3, 20, 100])
def test_a_basis_turns_many_fibres_as_it_does_few(size):
    fibres = torch.randn(size, 6000)
    with torch.no_grad():
        basis = fit_mode_basis(fibres, 30)[0]
        matrix = basis.into(torch.eye(size), torch.empty(size, size))
        coordinates = basis.into(fibres, torch.empty_like(fibres))
        assert_close(coordinates, fibres.T @ matrix, rtol=0, atol=1e-4)
        assert_close(basis.out_of(coordinates, torch.empty_like(fibres)), fibres, rtol=0, atol=1e-4)


def test_gains_undo_the_spread_of_the_eigenvalues_of_noise():
    fibres = torch.randn(40, 160, dtype=torch.float64)
    values = torch.linalg.eigvalsh(fibres @ fibres.T).flip(0) / 160
    assert values[0] > 6 * values[-1]
    assert (values * fit_mode_basis(fibres, 40)[1] - 1).abs().mean() < 0.1


@pytest.mark.parametrize("shape", [(3, 60), (3, 2, 50), (4, 5, 6, 1)])
def test_means_and_draws_are_those_of_the_gaussian(shape):
    data = torch.randn(shape).cumsum(0).cumsum(-1)
    gaps, rng = (torch.rand(shape) < 0.3).float(), np.random.default_rng(0)
    gp = SpectralGP(data, Regularization(floor=0.1, evenness=1))
    gp.fit(data, gaps, 8)
    gp.precondition(gaps, rng)
    cells = torch.eye(data.numel()).view(-1, *shape)
    axes = torch.stack([gp._basis.into(cell, cell).flatten() for cell in cells]).double()
    covariance = axes / gp._precision.flatten() @ axes.T
    hidden = gaps.flatten() > 0
    slopes = torch.linalg.solve(covariance[~hidden][:, ~hidden], covariance[~hidden][:, hidden]).T
    mean = gp.condition(data.clone(), gaps, CGTolerance(200, 1e-14)).flatten()[hidden].double()
    assert_close(mean, slopes @ data.flatten()[~hidden].double(), atol=2e-3, rtol=0)
    variances = (covariance[hidden][:, hidden] - slopes @ covariance[~hidden][:, hidden]).diagonal()
    draws = torch.stack(
        [gp.condition(data.clone(), gaps, CGTolerance(20, 0), rng).flatten() for _ in range(100)]
    )
    assert ((draws[:, hidden] - mean).square() / variances).mean() == pytest.approx(1, abs=0.12)
