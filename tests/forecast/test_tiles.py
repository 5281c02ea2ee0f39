"""Panels that are cut into tiles, which here are made small."""

import itertools
import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import hide, rms, seeded, shops, tiles_of_size
from torchtfm._series.tiles import sample_of, tiles_of

LENGTH, HORIZON = 200, 7


@pytest.fixture(scope="module")
def x():
    return shops(LENGTH + HORIZON, 4, 24)


@pytest.fixture(scope="module")
def model(x):
    with tiles_of_size(32):
        return tfm.fit_dynamics(x[:LENGTH])


@pytest.mark.parametrize("dims", [(50,), (3, 40), (20, 20), (7, 1, 9), (2, 3)])
@pytest.mark.parametrize("most", [1, 6, 25, 1000])
def test_tiles_cover_each_series_once_and_keep_to_their_size(dims, most):
    owners = torch.zeros(dims)
    for tile in tiles_of(torch.ones(dims), most):
        owners[np.ix_(*tile.rows)] += 1
        assert np.prod(tile.dims) <= most
    assert (owners == 1).all()


def test_a_sample_spreads_over_the_rows_that_have_values():
    fullness = torch.ones(2, 100) * (torch.arange(100) >= 60)
    assert sample_of(fullness, 8).rows == ((0, 1), (65, 75, 85, 95))


def test_tiles_forecast_as_well_as_one_fit(x, model):
    assert len(model._tiles) == 3
    assert (model.dims, model.seasons) == ((4, 24), (7,))
    past, truth = x[:LENGTH], x[LENGTH:]
    whole, ahead = tfm.forecast(past, horizon=HORIZON), tfm.predict(past, model, HORIZON)
    assert rms(ahead.mean - truth) < 1.03 * rms(whole - truth)
    low, high = ahead.interval(0.8)
    assert 0.72 < ((low <= truth) & (truth <= high)).float().mean() < 0.9


@pytest.mark.parametrize("over", [[0, 1], [1]])
def test_totals_across_tiles_are_as_wide_as_with_one_fit(x, model, over):
    """The tiles' shared shocks are most of a total's error."""
    paths = (
        tfm.predict(x[:LENGTH], one, 2).sample(2000, generator=seeded()) for one in (model, None)
    )
    tiled, whole = paths
    assert (tiled.std(0) / whole.std(0)).mean() == pytest.approx(1, abs=0.07)
    axes = [mode + 2 for mode in over]
    assert (tiled.sum(axes).std(0) / whole.sum(axes).std(0)).mean() == pytest.approx(1, abs=0.15)


def test_a_network_that_was_learnt_on_the_sample_serves_every_tile():
    noise, x = torch.randn(900, 3, 16, generator=seeded()), torch.zeros(900, 3, 16)
    for t in range(1, len(x)):
        x[t] = 1 - x[t - 1].abs() + 0.5 * noise[t]
    with tiles_of_size(24):
        bent, linear = (tfm.fit_dynamics(x[:800], (), nonlinear=on) for on in (True, False))
    windows, offsets = x[500:].unfold(0, 300, 1)[:-1].movedim(-1, 1), torch.arange(500, 600)
    ours, theirs = (
        tfm.forecast(windows, m, 1, offset=offsets)[:, 0] - x[800:] for m in (bent, linear)
    )
    for columns in (slice(8), slice(8, 16)):
        assert rms(ours[..., columns]) < 0.95 * rms(theirs[..., columns])


def test_a_tile_of_new_or_empty_series_borrows_from_the_others(x):
    past = x[:LENGTH].clone()
    past[:-4, :, 8:16], past[:, :, 16:] = torch.nan, torch.nan
    with tiles_of_size(32), pytest.warns(tfm.DataWarning, match="32 series are never observed"):
        ahead = tfm.predict(past, horizon=HORIZON)
    assert ahead.quantile([0.1, 0.9]).isfinite().all()
    errors = (one[..., 8:16] - x[LENGTH:, :, 8:16] for one in (ahead.mean, past.nanmean(0)))
    assert rms(next(errors)) < 0.85 * rms(next(errors))


def test_a_tile_that_has_fallen_silent_is_still_forecast(x, model):
    past = x[:LENGTH].clone()
    past[20:, :, :8] = torch.nan
    ahead, usual = (tfm.predict(one, model, 3).quantile([0.1, 0.9]) for one in (past, x[:LENGTH]))
    assert ahead.isfinite().all()
    assert_close(ahead[..., 8:], usual[..., 8:])


def test_warnings_name_a_cell_by_its_place_in_the_panel_and_are_few(x):
    past = x[:LENGTH].clone()
    past[100, 2, ::4] = 1e6 * (1 + torch.arange(6))
    with tiles_of_size(16), pytest.warns(tfm.OutlierWarning) as caught:
        tfm.fit_dynamics(past)
    assert [one.filename for one in caught] == [__file__] * 3
    assert "at (100, 2, 8)" in str(caught[2].message)
    assert "likewise in 3 more" in str(caught[2].message)


def test_each_tile_gets_its_own_covariates(x):
    price = torch.rand(len(x), 1, 24, generator=seeded())
    slopes = -2 - torch.arange(24) / 3
    sales, known = (
        x + slopes * price,
        {"price": price, "noise": torch.randn(len(x), generator=seeded())},
    )
    with tiles_of_size(32):
        model = tfm.fit_dynamics(sales[:LENGTH], 7, covariates=known, nonlinear=False)
    assert_close(model.effects["price"].mean(0), slopes, atol=1, rtol=0)
    ahead = tfm.forecast(sales[:LENGTH], model, HORIZON, covariates=known)
    assert rms(ahead - sales[LENGTH:]) < 0.85 * rms(
        tfm.forecast(sales[:LENGTH], None, HORIZON) - sales[LENGTH:]
    )
    assert "3 tiles" in str(tfm.summary(sales[:LENGTH], model))


def test_windows_anomalies_and_gradients_go_through_the_tiles(x, model):
    windows = torch.stack([x[:150], x[9:159]]).requires_grad_()
    means = tfm.forecast(windows, model, 2, offset=torch.tensor([0, 9]))
    assert_close(means[1], tfm.forecast(x[9:159], model, 2, offset=9), atol=1e-3, rtol=0)
    (slopes,) = torch.autograd.grad(means[0, 0, 0, 20], windows)
    assert slopes[0, ..., 16:].any()
    assert not slopes[0, ..., :16].any()
    spoilt = x.clone()
    spoilt[-3, 1, 21] += 40
    assert (tfm.anomalies(spoilt, model) > 6).nonzero().tolist() == [[len(x) - 3, 1, 21]]


def test_a_tiled_model_and_its_prediction_can_be_stored(x, model, tmp_path):
    ahead = tfm.predict(x, model, 3)
    tfm.save(model, tmp_path / "model.tfm")
    copies = tfm.load(tmp_path / "model.tfm"), pickle.loads(pickle.dumps(model)), model.to(x.dtype)
    for copy in copies:
        assert isinstance(copy, tfm.Dynamics)
        assert torch.equal(tfm.forecast(x, copy, 3), ahead.mean)
    paths = (
        one.sample(3, generator=seeded()) for one in (ahead, pickle.loads(pickle.dumps(ahead)))
    )
    assert torch.equal(*paths)
    edited = model.state_dict()
    edited["tiles"][0]["box"][1] = [0, 7]
    with pytest.raises(ValueError, match="do not cover"):
        tfm.load(edited)


def test_tiles_are_filled_as_well_as_the_whole(x):
    holed = hide(x, 0.2)
    holed[..., :12] = x[..., :12]  # One tile has nothing to fill.
    with tiles_of_size(48):
        filled, draws = tfm.impute(holed), tfm.sample_gaps(holed, 2, generator=seeded())
    for one in itertools.chain([filled], draws):
        assert torch.equal(one.where(holed == holed, torch.nan).nan_to_num(), holed.nan_to_num())
        assert one.isfinite().all()
    assert rms(filled - x) < 1.05 * rms(tfm.impute(holed) - x)
