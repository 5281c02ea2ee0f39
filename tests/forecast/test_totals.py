"""What users do with a prediction: totals, bounds, tables, and modes that are nested."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import torchtfm as tfm
from helpers import persistent, seeded
from labelling import KINDS, labelled, labels_of, months
from made_up import panel, rng, sales


@pytest.fixture(scope="module")
def x():
    return torch.from_numpy(sales(60, (4, 3)))


@pytest.fixture(scope="module", params=["ensemble", "tensor_ar", "factors"])
def model(request, x):
    fit = {"ensemble": tfm.fit_dynamics, "tensor_ar": tfm.tensor_ar}.get(request.param)
    return fit(x) if fit else tfm.hooi(x, 1)


@pytest.mark.parametrize(
    ("over", "literal"),
    [
        (0, lambda v: v.sum(-2)),
        (-1, lambda v: v.sum(-1)),
        ([0, 1], lambda v: v.sum((-1, -2))),
        ("time", lambda v: v.sum(-3, True)),
        ({0: [1, 0, 0, 1]}, lambda v: v[..., [1, 0], :] + v[..., [2, 3], :]),
        (
            {"time": lambda step: step > 2, 1: None},
            lambda v: (v[..., ::2, :, :] + v[..., 1::2, :, :]).sum(-1),
        ),
    ],
)
def test_a_total_adds_the_means_and_the_paths(x, model, over, literal):
    ahead = tfm.predict(x, model, 4)
    total = pickle.loads(pickle.dumps(ahead.sum(over)))
    assert_close(total.mean, literal(ahead.mean))
    assert_close(total.sample(3, generator=seeded()), literal(ahead.sample(3, generator=seeded())))
    assert_close(total.sum("time").mean, literal(ahead.mean).sum(0, True))


def test_the_band_of_a_total_is_that_of_the_true_process():
    x = persistent(2000, 1, 1, slope=0) + persistent(2000, 4, 3, slope=0, seed=1)
    low, high = tfm.predict(x, horizon=3, nonlinear=False).sum([0, 1, "time"]).interval(0.9)
    assert float(high - low) == pytest.approx(2 * 1.645 * (3 * (144 + 12)) ** 0.5, rel=0.1)


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ("region", "sum takes 'time', or a mode's name"),
        (2, "but got 2"),
        ([0, -2], "twice"),
        ({0: [1, 2]}, "4 rows, but 2 groups"),
        ({0: {0: "a", 1: "a", 2: "b"}}, "no group is given for 3"),
        ({0: pd.Series(list("abcde"), [0, 1, 2, 3, 3])}, "is in both"),
    ],
)
def test_a_bad_total_is_refused(x, over, message):
    with pytest.raises(ValueError, match=message):
        tfm.predict(x, tfm.hooi(x, 1), 2).sum(over)


@pytest.mark.parametrize("kind", KINDS)
def test_totals_keep_the_kind_and_the_labels(x, kind):
    model, shops = tfm.tensor_ar(x), labels_of((4, 3))["shop"]
    bare, ahead = tfm.predict(x, model, 4), tfm.predict(labelled(x, kind), model, 4)
    regions = dict(zip(shops, "baab", strict=True))
    table = ahead.sum({"shop": pd.Series(regions), "size": None}).to_frame(0.9)
    wanted = bare.sum({0: list("baab"), 1: None})
    assert table["shop"].tolist() == ["a", "b"] * 4
    assert_allclose(
        table.iloc[:, -2:].to_numpy().T, [wanted.mean.flatten(), wanted.quantile(0.9).flatten()]
    )
    for over in "shop", "time", ["shop", "size"], ["time", "size", "shop"]:
        total = ahead.sum(over)
        assert type(total.mean) is type(total.interval()[0]) is type(ahead.mean)
        assert len(total.sample(2)) >= 2
        assert total.to_frame().iloc[:, -1].sum() == pytest.approx(float(bare.mean.sum()))
        assert pd.Timestamp(total.to_frame().iloc[0, 0]) == pd.Timestamp(months(61)[-1])


@pytest.fixture(scope="module")
def nested():
    """Six shops, each in one of two regions."""
    y = panel(np.full(100, 100), pd.date_range("2023-01-01", periods=100), 6, 2)
    table = y.rename_axis("day").reset_index().melt("day", var_name="shop", value_name="sales")
    table["region"] = np.where(table["shop"] < 3, "north", "south")
    return y, tfm.from_frame(table, time="day", modes=["region", "shop"], value="sales")


def test_shops_nested_in_regions_keep_their_total(nested):
    y, shops = nested
    ahead, total = tfm.predict(shops, horizon=7), y[-7:].sum().sum()
    assert float(tfm.forecast(shops, horizon=7).values.nansum()) == pytest.approx(total, rel=0.05)
    low, high = (float(end.values) for end in ahead.sum(["day", "region", "shop"]).interval())
    assert 0.95 * total < low < high < 1.05 * total
    table = ahead.to_frame([0.1, 0.9])
    assert list(table) == ["day", "region", "shop", "sales", "q0.1", "q0.9"]
    assert len(table) == 7 * 6
    assert table["day"].iloc[0] == pd.Timestamp("2023-04-11")
    assert list(ahead.sum("shop").to_frame()) == ["day", "region", "sales"]


@pytest.mark.filterwarnings("ignore:6 series are never observed, so their means")
def test_pairs_that_do_not_exist_stay_gaps_everywhere(nested):
    x = nested[1].values.clone()
    is_absent = x[0].isnan()
    x[5, 0, 0] = torch.nan
    models = tfm.tensor_ar(x, allow_missing=True), tfm.hooi(x, 1, allow_missing=True)
    results = [tfm.impute(x), tfm.impute(x, models[1]), tfm.sample_gaps(x, 1)[0]]
    results += [tfm.predict(x, model, 2).sample(1)[0] for model in models]
    results += [tfm.forecast(tfm.Chunked(x.numpy()), models[0], 2)]
    for result in results:
        assert (result.isnan() == is_absent).all()


@pytest.mark.filterwarnings("ignore:1 series are never observed")
def test_a_column_that_a_frame_lacks_counts_in_no_total(x):
    ahead = tfm.predict(labelled(x, "frame").iloc[:, 1:], horizon=2)
    assert_allclose(ahead.sum([0, 1]).mean["total"], ahead.mean.sum(axis=1))
    assert len(ahead.to_frame()) == 2 * 11


def test_one_series_that_was_never_seen_is_still_guessed(x):
    x = x.clone()
    x[:, 0, 0] = torch.nan
    with pytest.warns(tfm.DataWarning, match="never observed"):
        assert tfm.forecast(x, horizon=1).isfinite().all()


def test_bounds_cut_the_quantiles_and_paths_and_move_the_mean(x, model):
    cap = float(x.mean())
    free, ahead = (tfm.predict(x, model, 3, bounds=b) for b in (None, (None, cap)))
    paths = ahead.sample(4000, generator=seeded())
    assert_close(ahead.quantile([0.1, 0.9]), free.quantile([0.1, 0.9]).clamp_max(cap))
    assert paths.max() == cap
    assert_close(ahead.mean, paths.mean(0), rtol=0.01, atol=0)
    assert_close(tfm.forecast(x, model, 3, bounds=(None, cap)), ahead.mean)
    assert ahead.sum(0).quantile(0.999).max() <= 4 * cap + 1e-9


@pytest.mark.parametrize("bounds", [5, (1, 1), (0, 1, 2), ("0", 1), (np.nan, 1)])
def test_bad_bounds_are_refused(x, bounds):
    with pytest.raises((TypeError, ValueError), match="bounds must be"):
        tfm.predict(x, horizon=1, bounds=bounds)


def test_an_absurd_size_is_refused_at_once(x, model):
    gappy, wide = x.masked_fill(x > 130, torch.nan), rng(0).normal(size=(20, 100, 100))
    for call in (
        lambda: tfm.forecast(x, model, 10**9),
        lambda: tfm.forecast(labelled(x, "frame"), horizon=10**9),
        lambda: tfm.forecast(wide, horizon=10**6),
        lambda: tfm.predict(x, model, 12).sample(10**9),
        lambda: tfm.sample_gaps(gappy, 10**9),
    ):
        with pytest.raises(ValueError, match="at most|over the limit"):
            call()
