"""Filling gaps with no model, and drawing them."""

import statistics

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from benchmarks.tasks.made_up import GAPS, made_up_task
from benchmarks.tasks.scoring import Filling
from helpers import hide, rms, seeded

CALLS = {"impute": tfm.impute, "sample_gaps": lambda x, **options: tfm.sample_gaps(x, 2, **options)}
both_calls = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def fill(x, **options):
    return tfm.impute(x, generator=seeded(), **options)


@pytest.fixture
def gappy(x):
    return hide(x[:40, :4, :3], 0.2)


@pytest.mark.parametrize("dims", [(30,), (9, 7), (5, 4, 4), (4, 3, 3, 3)])
def test_factors_are_found_without_a_rank(dims, draw):
    truth = draw(250, dims, 2)
    gappy = hide(truth.x, 0.2)
    before, hidden = gappy.clone(), gappy.isnan()
    filled = fill(gappy)
    assert_close(gappy, before, rtol=0, atol=0, equal_nan=True)
    assert_close(filled[~hidden], truth.x[~hidden], rtol=0, atol=0)
    at_true_rank = tfm.impute(gappy, tfm.hooi(gappy, 2, allow_missing=True))
    assert rms(filled - truth.x) < 1.25 * rms(at_true_rank - truth.x)


def test_an_autoregression_is_filled_nearly_as_well_as_its_known_covariance_would():
    rng, times = np.random.default_rng(0), np.arange(401)
    covariance = 0.9 ** np.abs(times[:, None] - times) + 0.3 * np.eye(401)
    whole = np.linalg.cholesky(covariance) @ rng.standard_normal((401, 8))
    task = Filling(whole, (), rng.random(whole.shape) < 0.3)
    ideal = [
        covariance[:, ~gaps] @ np.linalg.solve(covariance[~gaps][:, ~gaps], series[~gaps])
        for series, gaps in zip(whole.T, task.hidden.T, strict=True)
    ]
    assert task.error(fill(task.holed())) < 1.04 * task.error(np.transpose(ideal))


@pytest.mark.parametrize(
    ("panel", "most"),
    [
        ("monthly counts", 0.95),
        ("short panel", 0.9),
        ("drifting levels", 0.95),
        ("unrelated walks", 1.03),
    ],
)
def test_against_the_best_simple_method(panel, most):
    tasks = [made_up_task(panel, kind, seed=50) for kind in GAPS]
    ratios = [task.error(fill(task.holed())) / task.simple_error() for task in tasks]
    assert statistics.geometric_mean(ratios) < most, ratios


def test_a_late_series_follows_the_growth_of_the_others():
    rng = np.random.default_rng(1)
    growth = np.linspace(0, 10, 150) + rng.standard_normal(150)
    common = 20 + growth[:, None, None] * np.outer(*rng.uniform(0.8, 1.2, (2, 6)))
    x = common + 0.2 * rng.standard_normal(common.shape)
    x[:100, 2, 3] = np.nan
    assert rms(fill(x).numpy()[:100, 2, 3] - common[:100, 2, 3]) < 0.75


def test_small_series_are_filled_well_beside_large_ones(draw):
    truth = draw(200, (12,), 1)
    box_cox = torch.logspace(-6, 6, 12).to(truth.x)
    gappy = hide(truth.x, 0.2)
    errors = (fill(gappy * box_cox) / box_cox - truth.x).where(gappy.isnan(), torch.nan)
    assert errors.square().nanmean(0).sqrt().max() < 2 * rms(truth.noise)


def test_counts_are_neither_negative_nor_biased():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.geomspace(0.3, 5, 40), (500, 40)).astype(float)
    counts[:, 0] = 0
    gappy = hide(torch.from_numpy(counts), 0.3)
    filled, draws = fill(gappy), tfm.sample_gaps(gappy, 3)
    assert min(filled.min(), draws.min()) == 0
    assert not draws[..., 0].any()
    assert filled.mean() / gappy.nanmean() == pytest.approx(1, abs=0.015)


def test_gaps_that_come_with_the_season_are_bridged():
    times = torch.arange(210.0)[:, None]
    whole = torch.sin(times / 20 + torch.arange(4)) + 0.02 * torch.randn(210, 4)
    gappy = whole.masked_fill(times % 7 >= 5, torch.nan)
    assert rms((fill(gappy, seasons=7) - whole)[gappy.isnan()]) < 0.05


def test_a_mode_may_be_far_wider_than_the_series_is_long(draw):
    truth = draw(30, (3000,), 2)
    gappy = hide(truth.x, 0.1)
    assert rms((fill(gappy) - truth.x)[gappy.isnan()]) < 1.3 * rms(truth.noise)


@pytest.mark.parametrize(
    ("panel", "kind"), [("monthly counts", "scattered"), ("drifting levels", "outages")]
)
def test_draws_cover_the_truth_and_centre_on_the_fill(panel, kind):
    task = made_up_task(panel, kind, seed=51)
    draws = tfm.sample_gaps(task.holed(), 60, seasons=task.seasons, generator=seeded()).numpy()
    assert draws.shape == (60, *task.x.shape)
    assert (draws[:, ~task.hidden] == task.x[~task.hidden]).all()
    # Whole numbers tie with the ends of a band, so the ties are broken at random.
    blur = np.random.default_rng(0).random((61, *task.x.shape)) * (task.x % 1 == 0).all()
    assert 0.85 < task._replace(x=task.x + blur[0]).coverage(draws + blur[1:]) < 0.95
    assert task.error(draws.mean(0)) < 1.1 * task.error(fill(task.holed()))


def test_draws_are_joint_and_widen_within_a_long_gap():
    walks = torch.randn(3000, 6, dtype=torch.float64).cumsum(0)
    walks.view(10, 300, 6)[:, 100:141, :3] = torch.nan
    draws = tfm.sample_gaps(walks, 20, generator=seeded()).view(20, 10, 300, 6)[:, :, 100:141, :3]
    draws = (draws - draws.mean(0)).movedim(2, -1).flatten(0, 2)
    # A Brownian bridge of 42 steps has these deviations at its ends and in its middle.
    assert draws[:, [0, -1]].std(0).mean() == pytest.approx(1, rel=0.5)
    assert draws[:, 20].std() == pytest.approx(10.5**0.5, rel=0.5)
    assert torch.corrcoef(draws[:, 20:22].T)[0, 1] > 0.85


@pytest.mark.parametrize("shape", [(1, 3), (2, 1), (3, 2, 1), (7, 1), (5, 40)])
@pytest.mark.filterwarnings("ignore:.*never observed")
@both_calls
def test_tiny_input(call, shape):
    x = torch.randn(shape)
    x.view(-1)[-1] = torch.nan
    assert call(x).isfinite().all()


@both_calls
def test_without_gaps_there_is_a_copy(call, x):
    result = call(x)
    assert (result == x).all()
    assert result.data_ptr() != x.data_ptr()


@both_calls
def test_a_generator_decides_the_result_and_spares_the_global_state(call, gappy):
    state = torch.get_rng_state()
    first, again, other = (call(gappy, generator=seeded(seed)) for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


def test_by_default_a_fill_is_always_the_same_and_draws_are_new(gappy):
    assert torch.equal(tfm.impute(gappy), tfm.impute(gappy))
    assert not torch.equal(tfm.sample_gaps(gappy, 1), tfm.sample_gaps(gappy, 1))


@pytest.mark.parametrize(("scale", "offset"), [(1e100, 0), (1e-100, 0), (1, -1e9)])
def test_units_do_not_matter(scale, offset, gappy):
    moved = (fill(gappy * scale + offset) - offset) / scale
    assert rms(moved - fill(gappy)) < 0.02 * rms(fill(gappy))


def test_dtypes_and_containers(gappy):
    for given, wanted in [(torch.float32, torch.float32), (torch.bfloat16, torch.float32)]:
        filled = fill(gappy.to(given).requires_grad_())
        assert (filled.dtype, filled.device, filled.requires_grad) == (wanted, gappy.device, False)
    counts = np.ma.masked_array(np.arange(60).reshape(20, 3), np.arange(60) == 31)
    assert fill(counts).dtype == torch.float64
    assert fill(counts)[10, 1] == pytest.approx(31, abs=0.1)


@both_calls
def test_the_callers_settings_change_nothing(call, gappy):
    plain, generator = call(gappy, generator=seeded()), seeded()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast(gappy.device.type), torch.device("meta"), torch.inference_mode():
            result = call(gappy, generator=generator)
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(result, plain)


@both_calls
def test_progress(call, gappy, capfd):
    call(gappy)
    assert capfd.readouterr().err == ""
    call(gappy, progress=True)
    assert "rounds" in capfd.readouterr().err


def test_a_series_never_seen_is_named_and_borrows_from_its_rows(draw):
    truth = draw(150, (14, 12))
    x = truth.x.clone()
    x[:, 1, 2] = x[:, 5] = torch.nan
    with pytest.warns(
        UserWarning, match=r"13 series are never observed.*\(1, 2\), \(5, 0\)"
    ) as caught:
        filled = fill(x)
    assert caught[0].filename == __file__
    assert torch.corrcoef(torch.stack([filled, truth.x - truth.noise])[..., 1, 2])[0, 1] > 0.9
    assert (filled[:, 5] == filled[0, 5]).all()


@both_calls
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"seasons": (4, 41)}, ValueError, "season of 41 steps is longer than the data.* 40 time"),
        ({"seasons": 0}, ValueError, "each period in seasons must be at least 1"),
        ({"seasons": 1.5}, ValueError, "each period in seasons must be at least 2"),
        ({"seasons": ["7"]}, TypeError, "each period in seasons must be an integer"),
        ({"seasons": "daily"}, ValueError, "seasons must be 'auto'"),
        ({"seasons": None}, ValueError, r"\(\) for none"),
        ({"generator": 0}, TypeError, "generator must be"),
        ({"progress": "yes"}, TypeError, "progress must be"),
    ],
)
def test_bad_options(call, options, error, message, gappy):
    with pytest.raises(error, match=message):
        call(gappy, **options)


@both_calls
def test_bad_data(call, gappy):
    with pytest.raises(ValueError, match="no observed cell"):
        call(gappy * torch.nan)
    with pytest.raises(ValueError, match=r"x\[..., None\]"):
        call(gappy[:, 0, 0])
    with pytest.raises(TypeError, match="in memory, but x is Chunked"):
        call(tfm.Chunked(gappy.cpu().numpy()))
    gappy[3, 2, 1] = -torch.inf
    with pytest.raises(ValueError, match=r"-inf at \(3, 2, 1\)"):
        call(gappy)


def test_arguments_that_make_no_sense(x):
    with pytest.raises(ValueError, match="or seasons, not both"):
        tfm.impute(x, tfm.hosvd(x, 2), seasons=12)
    with pytest.raises(ValueError, match="n_draws must be at least 1"):
        tfm.sample_gaps(x, 0)
