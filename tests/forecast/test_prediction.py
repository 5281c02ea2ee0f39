"""Intervals, quantiles and sample paths."""

import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import one_factor, persistent, seeded, wave


@pytest.fixture(scope="module")
def prediction(device):
    return tfm.predict(one_factor(1000, 0.9, 0.3)[0].to(device), horizon=8)


def width(prediction, level=0.9):
    low, high = prediction.interval(level)
    return high - low


@pytest.mark.parametrize("slope", [0, 0.8, 1])
def test_widths_are_those_of_the_true_autoregression(slope):
    shocks = persistent(1200, 6, 5, slope=slope % 1) / (1 - (slope % 1) ** 2) ** 0.5
    x = shocks.cumsum(0) if slope == 1 else shocks
    deviations = (slope ** (2 * torch.arange(20.0))).cumsum(0).sqrt().double()
    found = width(tfm.predict(x, horizon=20)).mean((1, 2))
    assert_close(found, 2 * 1.645 * deviations, rtol=0.1, atol=0)


def test_widths_follow_the_series_and_the_time_of_day():
    sizes = (1.5 + wave(1208, 8, 1)) * torch.logspace(0, 1, 20)
    found = width(tfm.predict((sizes * persistent(1208, 20, slope=0))[:1200], horizon=8, seasons=8))
    assert (found / (2 * 1.645 * sizes[1200:])).log().abs().mean() < 0.15


def test_a_silent_series_is_less_certain():
    x = persistent(500, 10, slope=0.95)
    model = tfm.fit_dynamics(x)
    usual = width(tfm.predict(x, model, 1))[0]
    x[-8:, 0] = torch.nan
    ratios = width(tfm.predict(x, model, 1))[0] / usual
    assert ratios[0] > 2
    assert ratios[1:].max() < 1.1


def test_rare_counts_have_zero_in_their_interval():
    low, high = tfm.predict(torch.rand(300, 20) < 0.01, horizon=3).interval(0.9)
    assert low.unique().tolist() == high.unique().tolist() == [0]


def test_an_exact_season_has_no_width():
    x = (torch.arange(107.0) % 7).view(-1, 1)
    assert_close(tfm.predict(x[:100], horizon=7).interval(), (x[100:],) * 2, rtol=0, atol=1e-3)


def test_one_break_does_not_throw_the_band_off():
    x = (torch.arange(100.0) > 95).view(-1, 1).expand(-1, 3) + 0.5
    prediction = tfm.predict(x, horizon=1)
    low, high = prediction.interval(0.9)
    assert 0.5 < low.min() <= prediction.mean.min() <= high.max() < 3


def test_bands_where_the_end_of_the_history_is_nearly_empty():
    x = persistent(300, 20, slope=0)
    x[-80:-1] = torch.nan
    assert width(tfm.predict(x, horizon=1)).mean().item() == pytest.approx(2 * 1.645, rel=0.15)


def test_a_series_seen_once_has_the_others_noise_and_an_uncertain_level():
    x = persistent(300, 20, slope=0)
    x[:-1, 0] = torch.nan
    wanted = 2 * 1.645 * 2**0.5  # Its one value errs as much as the next one will.
    assert width(tfm.predict(x, horizon=1))[0, 0].item() == pytest.approx(wanted, rel=0.15)


def test_quantiles_rise_and_bound_the_intervals(prediction):
    quantiles = prediction.quantile(torch.tensor([1e-9, 0.025, 0.5, 0.975, 1 - 1e-6]))
    assert (quantiles.diff(dim=0) > 0).all()
    assert_close(prediction.interval(), (quantiles[1], quantiles[3]), rtol=0, atol=1e-5)
    assert_close(prediction.quantile(0.5), quantiles[2])
    assert repr(prediction) == "Prediction(horizon=8, dims=(6, 5))"


def test_paths_agree_with_the_quantiles(prediction):
    paths = prediction.sample(4000)
    assert paths.shape == (4000, 8, 6, 5)
    for level in (0.05, 0.5, 0.9):
        shares = (paths < prediction.quantile(level)).double().mean(0)
        assert (shares - level).abs().max() < 0.03


def test_paths_move_together_as_the_data_do(prediction):
    paths = prediction.sample(4000)
    cells = torch.stack([paths[:, 6, 3, 2], paths[:, 6, 4, 1], paths[:, 7, 3, 2]])
    # After seven steps the factor's error has the variance 0.77, and the noise's is 0.09.
    assert cells.corrcoef()[0, 1:].tolist() == pytest.approx([0.92, 0.8], abs=0.07)


def test_a_generator_decides_the_paths(prediction):
    first, again, other = (prediction.sample(3, generator=seeded(seed)) for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_a_result_can_be_changed_without_harm(prediction):
    before = prediction.mean.clone()
    prediction.mean.zero_()
    assert torch.equal(prediction.mean, before)


def test_bad_arguments(prediction):
    with pytest.raises(ValueError, match="level must be a share above 0 and below 1"):
        prediction.interval(95)
    with pytest.raises(ValueError, match="q must be a share"):
        prediction.quantile([0.5, 1])
    with pytest.raises(ValueError, match="n must be at least 1"):
        prediction.sample(0)
