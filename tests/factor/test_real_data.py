"""The paper's tables, and public data sets. These are skipped where the files are absent."""

import itertools
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

import torchtfm as tfm
from benchmarks.tasks.public import filling_tasks, forecasting_tasks, read_series
from helpers import IN_DOUBT, assert_orthonormal, distance, hide, seeded

pytestmark = pytest.mark.filterwarnings("ignore::torchtfm.OutlierWarning")  # Real data have some.

# Chen and Lam's Tables 5 and 6: for each mode, two columns of loadings, times 30.
PROJ = [
    [[8, -3, -6, -7, -8, -9, -12, -11, -12, -14], [26, 10, 7, 5, 4, 3, 1, 2, 1, 0]],
    [[-11, -11, -11, -10, -11, -9, -9, -6, -4, 10], [-2, 1, 0, 3, 4, 6, 6, 8, 10, 25]],
]
HOOI = [
    [[28, 8, 4, 2, 1, 0, 0, 0, 0, 2], [5, -5, -7, -9, -10, -10, -11, -11, -12, -12]],
    [[-14, -15, -12, -10, -9, -6, -4, -1, 2, 9], [5, 1, -2, -5, -7, -10, -11, -13, -14, -15]],
]
ITIP_ER = {"value": [(2, 2), (3, 3), (2, 3), (2, 3)], "equal": [(2, 2), (4, 3), (3, 3), (2, 3)]}


@pytest.fixture
def load(real_data, device):
    def load(name, key="x"):
        with np.load(real_data / f"{name}.npz") as file:
            return torch.from_numpy(file[key].astype(float)).to(device)

    return load


@pytest.mark.parametrize("max_iter", [29, 30])
def test_projection_gives_the_papers_loadings_for_every_seed(load, max_iter):
    x = load("fama_french_paper", "value")
    for seed in range(50):
        model = tfm.iterative_projection(x, 2, max_iter=max_iter, generator=seeded(seed))
        assert distance(model, torch.tensor(PROJ).mT) < 0.15
        assert (model.converged, model.cycle) == (False, 2)


def test_hooi_and_varimax_give_the_papers_loadings(load):
    model = tfm.varimax(tfm.hooi(load("fama_french_paper", "value"), 2))
    for loading, rows in zip(model.loadings, torch.tensor(HOOI), strict=True):
        errors = [
            (30 * loading.cpu()[:, order] * torch.tensor(signs) - rows.T).abs().max()
            for order in ([0, 1], [1, 0])
            for signs in itertools.product((1, -1), repeat=2)
        ]
        assert min(errors) <= 1


@pytest.mark.parametrize("weighting", ITIP_ER)
def test_ratio_rank_gives_the_papers_ranks(load, weighting):
    x = load("fama_french_paper", weighting)
    assert [tfm.ratio_rank(x, lags=lags).rank for lags in (1, 2, 3, 4)] == ITIP_ER[weighting]


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("25_Portfolios_5x5.CSV", (1167, 5, 5)),
        ("25_Portfolios_5x5_padded.CSV", (1182, 5, 5)),
        ("32_Portfolios_ME_BEME_OP_2x4x4.csv", (750, 2, 4, 4)),
        ("100_Portfolios_ME_OP_10x10.CSV", (676, 10, 10)),
        ("F-F_Research_Data_Factors.CSV", (1133, 4)),
    ],
)
def test_french_files(real_data, name, shape):
    values = tfm.read_french(real_data / "french" / name).values
    assert values.shape == shape
    assert values.isnan().sum() == (12 if name.startswith("100") else 0)


def test_oecd_frame(real_data):
    path, columns = real_data / "oecd_UNEMP.csv", {"time": "TIME", "value": "Value"}
    frames = [pd.read_csv(path), pl.read_csv(path, infer_schema_length=None)]
    with pytest.raises(ValueError, match="mixes frequencies"):
        tfm.from_frame(frames[0], modes=["LOCATION", "SUBJECT"], **columns)
    for quarterly in (frames[0].query("FREQUENCY == 'Q'"), frames[1].filter(FREQUENCY="Q")):
        values = tfm.from_frame(quarterly, modes=["LOCATION", "SUBJECT"], **columns).values
        assert values.shape == (264, 43, 3)
        assert values.isnan().double().mean().item() == pytest.approx(0.62, abs=0.005)


def test_beijing_gaps_are_filled(load):
    x = load("beijing_air").log()
    mean = x.nanmean((0, 1, 3), keepdim=True)
    x = (x - mean) / (x - mean).square().nanmean((0, 1, 3), keepdim=True).sqrt()
    seen = hide(x, 0.2)
    errors = (tfm.impute(seen, tfm.pairwise(seen, (3, 4, 4))) - x)[seen.isnan()]
    assert errors.square().nanmean().sqrt() <= 0.43


@pytest.mark.parametrize(
    ("name", "message"),
    [("gvar_macro", "14 series are never observed"), ("nyc_taxi", "66 series are constant")],
)
def test_what_cannot_be_identified_is_named(load, name, message):
    x = load(name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = tfm.fit(x, standardize=True, allow_missing=True)
    assert any(message in str(warning.message) for warning in caught)
    assert_orthonormal(model)
    assert tfm.impute(x, model).isfinite().all()


def test_the_simple_methods_score_as_a_separate_implementation_does(real_data):
    series = read_series(real_data)
    fills, forecasts = filling_tasks(series), forecasting_tasks(series)
    assert [task.simple_error() for task in fills.values()] == pytest.approx(
        [29.76, 42.67, 82.48, 36.70, 4.998, 5.416, 0.275, 0.758, 1.023, 3.148], rel=2e-3
    )
    assert [task.simple_error() for task in forecasts.values()] == pytest.approx(
        [4.166, 4.431, 4.761, 4.886, 31.91, 33.35, 0.391, 0.621, 0.614, 3.196], rel=2e-3
    )


@pytest.mark.parametrize(
    ("name", "most"), [("metro, 30% of blackouts", 0.95), ("returns, 20% of cells", 0.85)]
)
def test_fills_beat_the_records_and_the_simple_methods(real_data, name, most):
    task = filling_tasks(read_series(real_data))[name]
    error = task.error(tfm.impute(task.holed(), generator=seeded()))
    assert error < most * (task.record or task.simple_error())


@IN_DOUBT
def test_the_validated_rank_explains_held_out_taxi_trips(real_data):
    taxi = read_series(real_data)["taxi"]
    assert tfm.explained_variance(taxi[-336:], tfm.fit(taxi[:-336], "validation")) > 0.6


@pytest.mark.filterwarnings("ignore:.*never observed")
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("taxi, last 336, 24 ahead", 0.97),
        ("metro, last 756, 6 ahead", 0.8),
        ("macro, last 40, 1 ahead", 1.005),
        ("returns, last 120, 1 ahead", 1.005),
    ],
)
def test_forecasts_and_their_intervals(real_data, name, most):
    task = forecasting_tasks(read_series(real_data))[name]
    model = tfm.fit_dynamics(task.x[: task.start], task.seasons)
    aheads = [tfm.predict(task.x[:origin], model, task.horizon) for origin in task.origins()]
    assert task.error(np.concatenate([ahead.mean for ahead in aheads])) < most * task.simple_error()

    low, high = np.stack([np.stack(ahead.interval(0.9)) for ahead in aheads], 1)
    truth = task.x[task.start :].reshape(low.shape)
    # A count on a rounded bound stands for values on both sides of it, but for those below zero.
    is_on_bound = ((truth == low) ^ (truth == high)) & (truth > 0)
    inside = np.where(np.isnan(truth), np.nan, ((low <= truth) & (truth <= high)) - is_on_bound / 2)
    assert all(0.85 < np.nanmean(step) < 0.95 for step in inside.swapaxes(0, 1))


@pytest.mark.filterwarnings("ignore:time points")
def test_whitening_keeps_what_is_plainly_a_factor(real_data):
    series = read_series(real_data)
    assert tfm.contrast_rank(series["air"], allow_missing=True).rank == (1, 1)
    assert tfm.explained_variance(series["taxi"], tfm.whitened(series["taxi"], 2)) > 0.4


def test_the_default_rank_of_fred_md_is_near_that_of_bai_and_ng(load):
    assert 4 <= tfm.fit(load("fred_md"), standardize=True, allow_missing=True).rank[0] <= 8


def test_the_default_warns_of_real_data_only_with_a_call_that_explains_more(load, real_data):
    tfm.fit(read_series(real_data)["taxi"], generator=seeded())
    x = load("fama_french_paper", "value")
    with pytest.warns(
        tfm.FitWarning, match=r'only 29.1%.*fit\(x, \(2, 2\), method="hooi"\).* 35.1%'
    ):
        tfm.fit(x, 2, generator=seeded())
