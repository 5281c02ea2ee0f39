"""`fit_features`, judged by the signal that made the target."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import distance, hide, persistent, seeded

CUT = 300


def economy(seed=0):
    """A loud factor that says nothing of the target, and a quiet one that leads it."""
    loud, quiet = persistent(400, 2, slope=0.6, seed=seed).T
    loadings = torch.randn(2, 60, generator=seeded(seed), dtype=torch.float64)
    x = 2 * loud[:, None] * loadings[0] + quiet[:, None] * loadings[1] * (torch.arange(60) < 20)
    x += persistent(400, 60, slope=0, seed=seed + 100)
    return x, quiet.roll(1) + 0.5 * persistent(400, slope=0, seed=seed + 200), quiet


X, Y, SIGNAL = economy()


@pytest.fixture(scope="module")
def model():
    return tfm.fit_features(X[:CUT], Y[:CUT])


def share_explained(features, y=Y):
    """Of the later signal, by a regression on the target's present value and the features."""
    design = np.c_[np.ones(400), y, features]
    slopes = np.linalg.lstsq(design[:CUT], SIGNAL[:CUT].numpy())[0]
    return 1 - np.mean((design @ slopes - SIGNAL.numpy())[CUT:] ** 2) / float(SIGNAL[CUT:].var())


def test_one_column_finds_what_the_leading_factor_misses(model):
    leading = tfm.transform(X, tfm.fit_features(X[:CUT], count=1))
    assert share_explained(leading) < 0.5
    assert share_explained(tfm.transform(X, model)) > 0.85
    assert 0.5 < model.gains[0] < 0.8
    assert model.weights[0, :20].abs().mean() > 3 * model.weights[0, 20:].abs().mean()


def spoiled(kind):
    x = X.clone()
    if kind == "gaps":
        x = hide(x, 0.2)
        x[:150, :10], x[:, 30], x[:, 31] = torch.nan, torch.nan, 7
    elif kind == "wild values":
        x[hide(x, 0.005).isnan()] = 1e6
    elif kind == "trends":
        x = (x + 0.5).cumsum(0)
    return x * torch.logspace(-6, 9, 60) if kind == "units" else x


@pytest.mark.parametrize("kind", ["gaps", "wild values", "trends", "units"])
def test_it_takes_hard_panels(kind):
    x = spoiled(kind).float()
    features = tfm.transform(x, tfm.fit_features(x[:CUT], hide(Y[:CUT], 0.1)))
    assert share_explained(features) > 0.75


def test_a_wild_value_in_the_target_does_little():
    y = Y[:CUT].clone()
    y[100] = 1e9
    assert share_explained(tfm.transform(X, tfm.fit_features(X[:CUT], y))) > 0.85


def test_late_series_are_nowcast_from_the_others(model):
    windows = X[CUT - 20 :].unfold(0, 20, 1).mT
    late = windows.clone()
    late[:, -1, :14] = torch.nan
    whole, ragged, zeros = (
        tfm.transform(w, model)[:, -1] for w in (windows, late, late.nan_to_num())
    )
    assert (ragged - whole).std() < 0.7 * (zeros - whole).std()


def test_no_row_depends_on_a_later_one():
    x = hide(torch.cat([spoiled("trends")[:, :10], X[:, 10:]], 1), 0.2)
    model = tfm.fit_features(x[:CUT], Y[:CUT], 3)
    whole = tfm.transform(x, model)
    assert whole[1:].all()
    for end in 1, 2, 37, 350:
        assert_close(tfm.transform(x[:end], model), whole[:end])


def test_it_shrinks_to_nothing_where_the_panel_has_nothing_to_say():
    targets = persistent(CUT, 40, slope=0.8, seed=7)
    model = tfm.fit_features(X[:CUT], targets, 3)
    is_kept = tfm.transform(X, model).any(0)
    assert is_kept.sum() <= 4  # The test lets one in fifty through.
    assert is_kept.tolist() == [gain > 0 for gain in model.gains]


def test_a_nowcast_with_no_own_past_estimates_the_target():
    model = tfm.fit_features(X[:CUT], 5 * SIGNAL[:CUT], 0, own_past=False)
    assert (tfm.transform(X, model)[CUT:, 0] - 5 * SIGNAL[CUT:]).std() < 0.4 * 5


def test_with_no_target_they_are_principal_components():
    model = tfm.fit_features(X)
    standard = (X - X.mean(0)) / X.std(0)
    assert model.names == ("factor_0", "factor_1")
    features = tfm.transform(X, model)
    assert distance([features - features.mean(0)], [torch.linalg.svd(standard)[0][:, :2]]) < 0.1


def test_labelled_data_are_matched_by_time_and_name(model, tmp_path):
    months = pd.date_range("1990", periods=400, freq="MS")
    x = pd.DataFrame(X.numpy(), months).add_prefix("s")
    target = pd.DataFrame({"gdp": Y.numpy(), "flat": 1.0}, months)[::-1]
    tfm.save(tfm.fit_features(x[:CUT], target), tmp_path / "features.tfm")
    found = tfm.transform(x[x.columns[::-1]], tfm.load(tmp_path / "features.tfm"))
    assert list(found) == ["outlook_gdp", "outlook_flat"]
    assert found.index.equals(months)
    np.testing.assert_allclose(found, np.c_[tfm.transform(X, model), np.zeros(400)], atol=1e-9)


def test_gradcheck(model):
    x = hide(X[:3], 0.1) / 2
    change = torch.zeros_like(x).requires_grad_()
    assert torch.autograd.gradcheck(lambda c: tfm.transform(x + c, model), change)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((X, Y[:-1]), {}, "one value for each of the 400 time points"),
        ((X, {"a": Y, "b": Y / 0}), {}, "target 'b'"),
        ((X[:20], Y[:20]), {}, "too short"),
        ((X, Y * torch.nan), {}, "target has 0 values"),
        ((X, Y, -1), {}, "horizon"),
        ((X, Y), {"count": 2}, "each target gets one column"),
        ((X, {}), {}, "target must name"),
        ((torch.ones(50, 3),), {}, "no series of x varies"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        tfm.fit_features(*arguments, **options)
