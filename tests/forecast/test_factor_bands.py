"""`predict` with a `FactorModel`."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import hide, one_factor, seeded, wave
from labelling import labelled

Z = 1.6448536269514722


def deviations(prediction):
    return (prediction.quantile(0.95) - prediction.mean) / Z


def test_bands_are_their_formula_with_a_dense_companion_matrix(x):
    model = tfm.hooi(x, 2, standardize=True)
    factors = tfm.transform(x, model).flatten(1).cpu().numpy()
    cells = ((x - model.mean) / model.scale).flatten(1).cpu().numpy()
    loadings = torch.kron(*model.loadings).cpu().numpy()
    design = np.column_stack([factors[1:-1], factors[:-2], np.ones(58)])
    slopes = np.linalg.lstsq(design, factors[2:])[0]
    shocks = factors[2:] - design @ slopes
    companion = np.vstack([slopes[:8].T, np.eye(4, 8)])
    responses = [loadings @ np.linalg.matrix_power(companion, j)[:4, :4] for j in range(5)]
    mse = np.cumsum([np.diag(r @ shocks.T @ shocks @ r.T) / 58 for r in responses], 0)
    one_step = np.square(cells[2:] - design @ slopes @ loadings.T).mean(0)
    wanted = np.sqrt(one_step + (58 + 8) / (58 - 8) * mse - mse[0]).reshape(5, 9, 7)
    prediction = tfm.predict(x, model, 5, lags=2, ridge=0)
    assert_close(deviations(prediction), torch.from_numpy(wanted).to(x) * model.scale)
    assert torch.equal(prediction.mean, tfm.forecast(x, model, 5, lags=2, ridge=0))


@pytest.mark.parametrize("share", [0, 0.3])
@pytest.mark.parametrize("noise", ["independent", "correlated"])
def test_bands_cover_at_every_step(noise, share):
    inside = []
    for seed in range(8):
        x = hide(tfm.simulate(300, (8, 6), noise=noise, generator=seeded(seed)).x, share)
        model = tfm.hooi(x, 2, allow_missing=True)
        scores = tfm.backtest(x, model, horizon=6, n_scored=60, level=0.9, lags=5)
        inside.append(scores.coverage_by_step)
    assert_close(torch.stack(inside).mean(0), torch.full_like(inside[0], 0.9), rtol=0, atol=0.04)


def test_bands_allow_for_seasonal_means_of_few_cycles():
    x = one_factor(400, 0.5, 1.0)[0] + wave(400, 100, 6, 5)
    scores = tfm.backtest(x, tfm.hooi(x, 1, seasons=100), horizon=5, n_scored=100, level=0.9)
    assert scores.coverage == pytest.approx(0.9, abs=0.03)


def test_paths_move_together_as_the_data_do():
    x = one_factor(3000, 0.8, 1.0)[0]
    paths = tfm.predict(x, tfm.hooi(x, 1), 30).sample(4000, generator=seeded())
    totals = paths.sum((2, 3))[:, -2:]
    wanted = x.sum((1, 2)).unfold(0, 2, 1).T.cov()
    assert_close(totals.T.cov(), wanted, rtol=0.15, atol=0)


def test_an_empty_last_row_is_one_more_step_ahead():
    x = one_factor(200, 0.9, 0.3)[0]
    model, ragged = tfm.hooi(x, 1), torch.cat([x, x[:2] * torch.nan])
    late, whole = tfm.predict(ragged, model, 3), tfm.predict(x, model, 5)
    assert_close(deviations(late), deviations(whole)[2:], rtol=0.02, atol=0)
    assert_close(late.sample(4000, generator=seeded()).std(0), deviations(late), rtol=0.06, atol=0)


def test_a_batch_equals_a_loop_and_chunks_equal_the_whole(x):
    batch = hide(x, 0.05).view(2, 30, 9, 7)
    batch[1, -1] = torch.nan
    model = tfm.hooi(x, 2, seasons=3)
    prediction = tfm.predict(batch, model, 4, offset=0)
    alone = torch.stack([tfm.predict(one, model, 4).quantile(0.9) for one in batch])
    assert_close(prediction.quantile(0.9), alone)
    assert prediction.sample(3).shape == (3, 2, 4, 9, 7)
    assert repr(prediction) == "Prediction(horizon=4, dims=(9, 7))"
    chunked = tfm.predict(tfm.Chunked(x, memory=20_000), model, 4)
    assert_close(deviations(chunked), deviations(tfm.predict(x, model, 4)))


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_bands_follow_the_units(unit, x):
    plain, scaled = (tfm.predict(y, tfm.hooi(y, 2), 3) for y in (x.float(), x.float() * unit))
    assert_close(deviations(scaled) / unit, deviations(plain), rtol=1e-3, atol=0)


def test_constant_and_absent_series(x):
    x[:, 0, 0] = 5
    model = tfm.hooi(x, 2)
    x[:, 1, 1] = torch.nan
    prediction = tfm.predict(x, model, 2)
    paths = prediction.sample(50)
    assert (paths[..., 0, 0] == 5).all()
    assert paths.isfinite().all()
    assert (deviations(prediction)[:, 1, 1] > 0.2).all()


def test_the_mean_passes_gradients_and_labels_are_kept(x):
    x, model = x.cpu().requires_grad_(), tfm.hooi(x.cpu(), 2)
    found, wanted = tfm.predict(x, model, 2).mean, tfm.forecast(x, model, 2)
    assert_close(torch.autograd.grad(found.sum(), x), torch.autograd.grad(wanted.sum(), x))
    frame = labelled(x, "frame")
    low, _ = tfm.predict(frame, tfm.hooi(frame, 2), 2).interval()
    assert low.columns.equals(frame.columns)
    assert low.index[0].isoformat()[:10] == "2006-03-31"
