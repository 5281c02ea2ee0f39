"""EM, its start, the choice of loadings, and what the fit says of bad input."""

import functools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchtfm as tfm
from benchmarks.tasks.economy import SLOW, economy
from benchmarks.tasks.nowcasts import errors_of, euro_area, nowcaster
from helpers import distance, hide, rms, seeded
from torchtfm._factor.state_space.loadings import KroneckerLoadings
from torchtfm._factor.state_space.regressions import Regressions

NAN = torch.nan


@functools.cache
def usual():
    world = economy(180, (5, 6), (1, 2), 3)
    return world.x, tfm.state_space(world.x, (1, 2), aggregated=SLOW)


@pytest.mark.filterwarnings("ignore::torchtfm.TorchtfmWarning")
@given(
    st.sampled_from([((9,), (2,)), ((4, 5), (2, 2)), ((3, 3, 4), (1, 2, 2))]),
    st.sampled_from(["kronecker", "free"]),
    st.sampled_from([0, 0.3, 0.7]),
    st.sampled_from([None, "crash", "noise"]),
    st.integers(1, 5),
)
def test_the_likelihood_rises_at_every_sweep(shape, loadings, missing, wild, lags):
    """A sweep that lowered it would be undone, and end the run early."""
    x = economy(90, *shape, lags, missing=missing, wild=wild, wild_times=slice(60, 64)).x
    options = {"aggregated": SLOW, "loadings": loadings, "lags": lags}
    model = tfm.state_space(x, shape[1], max_iter=12, tol=0, **options)
    assert (model.n_iter, model.converged) == (12, False)
    assert (np.diff(model.log_likelihoods) > 0).all()
    assert model.log_likelihood == model.log_likelihoods[-1]


def test_a_kronecker_step_is_the_weighted_least_squares_of_each_row():
    a, b, scales = (
        torch.randn(4, 2).double(),
        torch.randn(3, 2).double(),
        1 + torch.rand(12).double(),
    )
    g, y, noise = torch.randn(12, 30, 4).double(), torch.randn(12, 30).double(), 1 + scales**3
    sums = Regressions(g.mT @ g, (g * y[..., None]).sum(1), (y * y).sum(1))
    new = KroneckerLoadings((a, b), scales).updated(sums, noise).modes
    g = (g * (scales / noise.sqrt())[:, None, None]).view(4, 3, 30, 2, 2)
    y = (y / noise.sqrt()[:, None]).view(4, 3, 30)
    design = torch.einsum("ijtpq,jq->ijtp", g, b).flatten(1, 2)
    assert_close(new[0], torch.linalg.lstsq(design, y.flatten(1)).solution)
    design = torch.einsum("ijtpq,ip->jitq", g, new[0]).flatten(1, 2)
    assert_close(new[1], torch.linalg.lstsq(design, y.transpose(0, 1).flatten(1)).solution)


@pytest.mark.parametrize("loadings", ["kronecker", "free"])
def test_it_recovers_the_parameters(loadings):
    a, b, noise = torch.randn(6, 2).double(), torch.randn(5, 1).double(), 0.3 + torch.rand(6, 5)
    factors, phi = torch.randn(3000, 2).double(), torch.tensor([[0.8, 0.2], [0, -0.5]]).double()
    for t in range(1, 3000):
        factors[t] += phi @ factors[t - 1]
    x = 7 + (factors @ a.T)[..., None] * b.T + noise * torch.randn(3000, 6, 5)
    model = tfm.state_space(hide(x, 0.3), (2, 1), lags=1, loadings=loadings, tol=1e-7)
    assert (model.structure, model.wild_times, model.converged) == (loadings, (), True)
    matrix = functools.reduce(torch.kron, [one.contiguous() for one in model.loadings])
    assert_close(matrix.T @ matrix, torch.eye(2).double())
    truth, centred = [torch.kron(a, b)], (x - x.mean(0)).flatten(1)
    by_true_factors = torch.linalg.lstsq(factors[:2100], centred[:2100]).solution.T
    assert distance([model.scale.view(-1, 1) * matrix], truth) < 1.5 * distance(
        [by_true_factors], truth
    )
    roots = torch.linalg.eigvals(model.coefficients[0]).real.sort()[0]
    assert roots.tolist() == pytest.approx([-0.5, 0.8], abs=0.04)
    assert model.spectral_radius == pytest.approx(float(roots[1]))
    assert_close(model.scale * model.noise_scale, noise.double(), rtol=0.1, atol=0)
    variances = tfm.transform(x, model).flatten(1).var(0)
    assert variances[0] > variances[1]


@pytest.mark.parametrize("kronecker", [True, False])
def test_auto_chooses_the_true_structure_whatever_the_units(kronecker):
    for seed in range(3):
        x = economy(200, (6, 7), (2, 2), seed, kronecker=kronecker).x
        model = tfm.state_space(x, 2, aggregated=SLOW)
        assert model.structure == ("kronecker" if kronecker else "free")
        assert tfm.transform(x, model).shape == (200, 2, 2)


def test_a_series_may_move_against_its_rows():
    x, model = usual()
    signs, loudest = (
        torch.ones(30).double(),
        int(model.noise_scale.mul(1 / model._spreads).argmin()),
    )
    signs[loudest] = -1
    turned = x * signs.view(5, 6)
    other = tfm.state_space(turned, (1, 2), aggregated=SLOW)
    assert other.log_likelihood == pytest.approx(model.log_likelihood, abs=3)
    assert other.scale.flatten()[loudest] < 0
    low, high = tfm.predict(turned, other, 1).interval()
    assert (low < high).all()


def test_bands_cover_nowcasts_and_forecasts():
    hits = []
    for seed in range(500, 530):
        world = economy(153, (8, 6), (1, 2), seed)
        x = world.vintage(150)
        model = tfm.state_space(x, (1, 2), aggregated=SLOW, loadings="kronecker")
        now = tfm.impute(x, model, quantiles=[0.05, 0.95])[:, -1:]
        low, high = torch.cat([now, tfm.predict(x, model, 3).quantile([0.05, 0.95])], 1)
        inside = (low <= world.truth[149:]) & (world.truth[149:] <= high)
        hits.append([one.double().mean() for one in (inside[0, :, -1], inside[1:])])
    assert torch.tensor(hits).mean(0).tolist() == pytest.approx([0.9, 0.9], abs=0.05)


def test_the_start_finds_the_factor_of_the_slow_series_behind_a_stronger_one():
    strong, weak = tfm.simulate(240, (2,), 2, generator=seeded()).factors.T
    x = 0.4 * torch.randn(240, 21).double()
    x[:, :14] += strong[:, None]
    x[:, 14:] += weak[:, None]
    truth, x[:, -1] = x[:, -1].view(80, 3).mean(1), NAN
    x[2:180:3, -1] = truth[:60]
    filled = tfm.impute(x, tfm.state_space(x, 1, aggregated={20: "mean"}))
    assert rms(filled[182::3, -1] - truth[60:]) < 0.5 * truth.std()


@pytest.mark.filterwarnings("ignore::torchtfm.OutlierWarning")
def test_euro_area_growth(real_data):
    errors = errors_of(nowcaster(2), euro_area(real_data))
    assert np.sqrt(np.mean(errors**2)) < 0.25


def test_units_offsets_and_precision_change_nothing():
    (x, model), units = usual(), torch.logspace(-150, 150, 30, dtype=torch.float64).view(5, 6)
    given, wanted = x.clone(), tfm.impute(x, model)
    moved = (x + 1000) * units
    filled = tfm.impute(moved, tfm.state_space(moved, (1, 2), aggregated=SLOW))
    assert_close(filled / units - 1000, wanted)
    single = tfm.state_space(x.float().numpy(), (1, 2), aggregated=SLOW)
    assert (single.mean.dtype, single.coefficients.is_inference()) == (torch.float32, False)
    assert_close(tfm.impute(x.float(), single), wanted.float(), rtol=1e-4, atol=1e-4)
    assert_close(tfm.impute(x.float(), model), wanted.float(), rtol=1e-4, atol=1e-4)
    assert_close(x, given, rtol=0, atol=0, equal_nan=True)


def test_the_weights_of_each_kind():
    x = economy(240, (7,), (1,), 0).truth
    for row, period in [(0, 3), (1, 12), (2, 4), (3, 3)]:
        x[torch.arange(240) % period != period - 1, row] = NAN
    x[50:100, 0] = NAN
    given = {0: "growth", np.int64(1): "mean", -5: "sum", 3: torch.tensor([1]), 4: [1, 1]}
    assert tfm.state_space(x, 1, aggregated=given).aggregated == {
        0: (1 / 3, 2 / 3, 1, 2 / 3, 1 / 3),
        1: (1 / 12,) * 12,
        2: (1,) * 4,
        3: (1,),
        4: (1, 1),
    }


def test_empty_times_and_series_that_never_overlap_are_data():
    world = economy(240, (12,), (1,), 4, noise=0.2, missing=0)
    x = world.x.clone()
    x[:120, :4] = x[120:, 4:8] = x[60:70] = x[:5] = x[-3:] = NAN
    filled = tfm.impute(x, tfm.state_space(x, 1, aggregated=SLOW))
    errors = ((filled - world.truth) / world.truth.std(0))[x.isnan() & ~x.isnan().all(1, True)]
    assert filled.isfinite().all()
    assert rms(errors) < 0.65


@pytest.mark.parametrize("loadings", ["kronecker", "free"])
def test_constant_empty_and_short_series_are_named_and_harm_no_others(loadings):
    x = usual()[0].clone()
    x[:, 0, 0], x[:, 1, 1], x[2:, 2, 2], x[-1, 0, 0] = 0.1, NAN, NAN, NAN
    with pytest.warns(tfm.DataWarning, match=r"3 series are .*\(0, 0\), \(1, 1\), \(2, 2\)$"):
        model = tfm.state_space(x, (1, 2), aggregated=SLOW, loadings=loadings)
    low, high = tfm.impute(x, model, quantiles=[0.1, 0.9])
    assert (low[-1, 0, 0], high[-1, 0, 0]) == (0.1, 0.1)
    assert (low[:, 1, 1] < high[:, 1, 1]).all()
    later = x.clone()
    later[-2:, :2, :2] = torch.eye(2) * 1e6 + x[-2:, :2, :2].nan_to_num(0).where(
        torch.eye(2) == 1, x[-2:, :2, :2]
    )
    assert_close(tfm.transform(later, model), tfm.transform(x, model))


def test_pairs_that_do_not_exist_stay_empty():
    x = economy(120, (2, 8), (1, 1), 0).truth
    x[:, 0, :4] = x[:, 1, 4:] = x[-1] = NAN
    model = tfm.state_space(x, 1)
    for result in (tfm.impute(x, model), tfm.forecast(x, model, 1)):
        assert torch.equal(result[-1].isnan(), x[0].isnan())


@pytest.mark.filterwarnings("ignore::torchtfm.TorchtfmWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_data_with_no_noise_or_too_few_factors_are_fitted(dtype):
    wave = torch.arange(100.0).div(3).sin()[:, None, None] * torch.randn(4, 5)
    for x, rank in [(wave, 1), (wave, 2), (torch.randn(100, 1).expand(100, 3), 2)]:
        x, gappy = x.to(dtype), hide(x.to(dtype), 0.1)
        gappy[:, ..., 0] = x[:, ..., 0]
        assert rms(tfm.impute(gappy, tfm.state_space(gappy, rank)) - x) < 0.01


def test_series_in_levels_are_named():
    x = economy(200, (12,), (1,), 0, missing=0).truth
    walk = torch.randn(200, 1, generator=seeded(3)).cumsum(0)
    with pytest.warns(
        tfm.FitWarning, match=r"not stationary.* radius is [01]\.\d+.* 12 series trend"
    ):
        tfm.state_space(x / x.std(0) + 2 * walk, 1)
    x[:, 11], x[torch.arange(200) % 3 != 2, 11] = torch.arange(200) + walk[:, 0], NAN
    with pytest.warns(tfm.FitWarning, match="1 series are not stationary.*: 11; difference"):
        tfm.state_space(x, 1, aggregated=SLOW)


@pytest.mark.filterwarnings("ignore::torchtfm.OutlierWarning")
def test_an_explosive_fit_warns_and_its_far_forecasts_are_refused():
    x = 1.05 ** torch.arange(100.0).double()[:, None] + 0.1 * torch.randn(100, 6)
    with pytest.warns(tfm.FitWarning, match="not stationary.* radius is 1.0"):
        model = tfm.state_space(x, 1)
    with pytest.raises(ValueError, match="explodes over so many steps"):
        tfm.predict(x, model, 100_000)


def spoilt(*cell, value=1.0):
    x = usual()[0].clone()
    x[cell] = value
    return x


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"aggregated": {"gdp": "growth"}}, "names 'gdp', but x has no labels"),
        ({"aggregated": {6: "growth"}}, "row 6, but the last mode has 6 rows"),
        ({"aggregated": {5: "mean", -1: "sum"}}, "names the row 5 twice"),
        ({"aggregated": ["gdp"]}, "must be a dict"),
        ({"aggregated": {5: "average"}}, "one of 'growth', 'mean', 'sum'.* gives 'average'"),
        *(({"aggregated": {5: w}}, "finite weights") for w in ([], [0], [1, math.nan], 3, [[1]])),
        ({"aggregated": {0: "growth"}}, "row 0 .* no regular pattern.* consecutive times"),
        ({"x": spoilt(30, 2, 5)}, r"mostly 3 times apart, but series \(2, 5\) .* 29 and 30"),
        ({"x": spoilt(slice(3, None), ..., 5, value=NAN)}, "no series in it has two values"),
        ({"x": spoilt(7, 1, 1, value=math.inf)}, r"is inf at \(7, 1, 1\)"),
        ({"x": torch.ones(50, 5, 6), "aggregated": None}, "every series of x is constant"),
        ({"x": usual()[0][:15], "rank": (2, 3)}, "too short: it has values at 15 times"),
        ({"x": tfm.Chunked(np.ones((9, 2)))}, "needs all of x in memory"),
        ({"rank": (1, 7)}, "rank of mode 1 must be from 1 to 6"),
        ({"rank": "auto"}, "must be an integer"),
        ({"lags": 0}, "lags must be at least 1"),
        ({"lags": 600}, "state of 1202, which is over the limit of 1024"),
        ({"loadings": "tucker"}, "one of 'auto', 'free', 'kronecker'"),
        ({"robust": "yes"}, "True or False"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tfm.state_space(**{"x": usual()[0], "rank": (1, 2), "aggregated": SLOW} | options)


def test_slow_rows_that_are_not_named_or_have_no_pattern_draw_a_warning():
    with pytest.warns(tfm.DataWarning, match="5 every 3; name them in aggregated"):
        tfm.state_space(usual()[0], 1)
    with pytest.warns(tfm.DataWarning, match="row 5 has no regular pattern"):
        tfm.state_space(spoilt(30, 2, 5), 1, aggregated={5: [1, 1, 1]})


def test_later_data_and_arguments_must_suit_the_model():
    (x, model), zeros = usual(), {"zeros": lambda *_: torch.zeros(9, 2, 5, 6)}
    for call, message in [
        (lambda: tfm.impute(spoilt(30, 2, 5), model), "seen every 3 times, but series"),
        (lambda: tfm.impute(x[:, :4], model), r"shape \(T, 5, 6\)"),
        (lambda: tfm.transform(x[None], model), "one series, but x is a batch"),
        (lambda: tfm.impute(x, model, seasons=12), "has no seasons"),
        (lambda: tfm.impute(x, model, quantiles=[0.5, 95]), "share above 0 and below 1"),
        (lambda: tfm.impute(x, quantiles=0.5), "must be a StateSpace"),
        (lambda: tfm.sample_gaps(x, 1, model="model"), "must be a StateSpace"),
        (lambda: tfm.predict(x, model, 2, lags=3), "pass it to the fit"),
        (lambda: tfm.predict(x, horizon=2, scenario=x[:1]), "needs a StateSpace"),
        (lambda: tfm.predict(x, model, 2, scenario=x[:3]), "3 steps, but the horizon is 2"),
        (lambda: tfm.predict(x, model, 2, scenario=x[0]), r"shape \(steps, 5, 6\)"),
        (lambda: tfm.predict(x, model, 2, scenario={0: [1]}), "each of 2 modes"),
        (lambda: tfm.predict(x, model, 2, scenario={(0, 0): 1}), "a value for each step"),
        (lambda: tfm.predict(x, model, 2, scenario={(0, 0): ["up"]}), "list of numbers"),
        (lambda: tfm.predict(x, model, 2, scenario=x[:1], members=zeros), "only one of the two"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_a_backtest_refits_and_beats_the_baselines():
    x, model = usual()
    scores = tfm.backtest(x, model, horizon=3, windows=4)
    last = tfm.state_space(x[:-3], (1, 2), aggregated=SLOW, loadings=model.structure)
    assert_close(scores.forecasts["torchtfm"][-3:], tfm.forecast(x[:-3], last, 3))
    assert scores.mase["torchtfm"] == min(scores.mase.values())


def test_it_shows_its_progress(capsys):
    tfm.state_space(usual()[0], 1, aggregated=SLOW, progress=True)
    assert " sweeps" in capsys.readouterr().err
