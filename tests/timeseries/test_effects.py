"""The parts of the effects' regression, against literal formulas and other libraries."""

import numpy as np
import pandas as pd
import torch
from dateutil.easter import easter
from numpy.testing import assert_allclose
from torch.testing import assert_close

from helpers import persistent, rms, seeded
from torchtfm._calendar.clock import Clock
from torchtfm._calendar.holidays import easter_sundays
from torchtfm._timeseries.effects.almanac import Almanac
from torchtfm._timeseries.effects.multilevel import multilevel_slopes
from torchtfm._timeseries.effects.whitening import Whitening


def test_easter_is_dateutils():
    wanted = np.array([easter(year) for year in range(1700, 2400)], "M8[D]").astype(int)
    assert easter_sundays(wanted[0], wanted[-1]).tolist() == wanted.tolist()


def test_trading_days_are_the_weekdays_of_each_month():
    months = pd.date_range("2023-01-31", periods=24, freq="ME")
    almanac = Almanac(Clock(months.to_numpy(), np.zeros(24, int), 30.44), None)
    days = pd.date_range("2023-01-01", "2024-12-31")
    counts = pd.crosstab((days.day_of_week - 3) % 7, days.to_period("M")).to_numpy()
    assert_allclose(almanac.columns("trading days", ()), counts - 365.25 / 84, atol=1e-6)


def test_the_short_filter_is_its_formula():
    rows = persistent(40, 2, slope=0.8).T.float()
    found = Whitening((1, 4, 40), (0.5, 0.3, 0.2), ())(rows)
    for t in range(1, 40):
        means = 0.3 * rows[:, max(t - 4, 0) : t].mean(1) + 0.2 * rows[:, :t].mean(1)
        assert_close(found[:, t], rows[:, t] - 0.5 * rows[:, t - 1] - means)


def test_the_seasonal_filter_is_the_inverse_root_of_its_covariance():
    rows = persistent(22, 2, slope=0).T.float()
    phases = torch.arange(22) % 5
    covariance = torch.eye(22) + (phases == phases[:, None]) / 0.4
    wanted = torch.linalg.solve(torch.linalg.cholesky(covariance), (rows - rows[:, :1]).T).T
    assert_close(Whitening((), (), ((5, 0.4),))(rows), wanted)


def test_pooled_slopes_are_nearly_those_of_the_true_prior():
    """Each series alone has a standard error of 1, as large as the spread of the rows."""
    rows, columns, noise = (
        torch.randn(s, generator=seeded(s[0])) for s in [(20, 1), (1, 15), (20, 15)]
    )
    truth = 2 + rows + columns
    alone = truth + torch.randn(noise.shape, generator=seeded(99))
    ones = torch.ones(1, 20, 15, 1, 1)
    found = multilevel_slopes(ones, alone.view(ones.shape), torch.ones(4, 1), torch.ones(1, 1))
    design = torch.cat([torch.eye(20).repeat_interleave(15, 0), torch.eye(15).repeat(20, 1)], 1)
    prior = design @ design.T + 100
    best = prior @ torch.linalg.solve(prior + torch.eye(300), alone.flatten())
    assert rms(found.flatten() - truth.flatten()) < 1.2 * rms(best - truth.flatten()) < 0.5
