"""Covariates by series, by mode or shared: their effects, their forms and their errors."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from torch.overrides import TorchFunctionMode

import torchtfm as tfm
from helpers import rms

LENGTH, HORIZON, DIMS = 100, 8, (8, 5)
ELASTICITY = -np.linspace(1, 3, 5)


def draw(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape or (LENGTH + HORIZON, *DIMS))


def error(x, mean, **covariates):
    """Of the forecast's logarithm."""
    ahead = tfm.forecast(x[:LENGTH], horizon=HORIZON, covariates=covariates, nonlinear=False)
    return rms(ahead.log().numpy() - np.log(mean[LENGTH:]))


@pytest.fixture(scope="module")
def shop():
    """Sales with noise of 5%, their mean, and each one's own price."""
    price = 2 * np.exp(0.15 * draw(0))
    mean = 200 * np.random.default_rng(1).uniform(0.5, 2, DIMS) * (price / 2) ** ELASTICITY
    return mean * np.exp(0.05 * draw(2)), mean, price


@pytest.fixture(scope="module")
def model(shop):
    x, _, price = shop
    return tfm.fit_dynamics(x[:LENGTH], covariates={"price": price, "noise": draw(3)})


def test_each_series_answers_its_own_price(shop):
    x, mean, price = shop
    ahead = tfm.forecast(x[:LENGTH], horizon=HORIZON, covariates={"price": price})
    assert rms(ahead.log().numpy() - np.log(mean[LENGTH:])) < 0.03


def test_effects_are_the_mean_slopes(shop, model):
    _, mean, price = shop
    slopes = (ELASTICITY * mean / price)[:LENGTH].mean(0)
    assert_allclose(model.effects["price"], slopes, rtol=0.08)
    assert_array_equal(model.effects["noise"], np.zeros(DIMS))
    price_row, noise_row = str(tfm.summary(shop[0], model)).splitlines()[-2:]
    assert f"{slopes.min():+.1f}"[:2] in price_row
    assert noise_row.split()[0] == "noise"
    assert noise_row.endswith("not borne out")


def test_a_series_borrows_the_effect_that_its_rows_showed():
    deal = draw(0) > 1
    deal[:LENGTH, 0], deal[LENGTH:, 0] = False, True
    mean = 100 * np.exp(deal * np.linspace(0.2, 1.5, 5))
    x = mean * np.exp(0.05 * draw(1))
    ahead = tfm.forecast(x[:LENGTH], horizon=HORIZON, covariates={"deal": deal})
    assert_allclose(ahead[:, 0], mean[LENGTH:, 0], rtol=0.08)


@pytest.mark.parametrize(
    "effect",
    [
        lambda w: 0.3 * np.abs(w),
        lambda w: 0.3 * np.roll(w, 2, 0),
        lambda w: 0.1 * w + 0.8 * w.mean(2, keepdims=True),
    ],
    ids=["U-shaped", "lagged", "of the row"],
)
def test_effects_need_not_be_linear_or_at_once(effect):
    known = np.random.default_rng(0).uniform(-2, 2, (LENGTH + HORIZON, *DIMS))
    mean = 100 * np.exp(effect(known))
    assert error(mean * np.exp(0.05 * draw(1)), mean, w=known) < 0.05


def test_an_added_effect_is_told_from_a_relative_one():
    level = np.linspace(50, 400, LENGTH + HORIZON)[:, None, None]
    strike = draw(0, LENGTH + HORIZON) > 0.5
    x = level - 30 * strike[:, None, None] + draw(1)
    model = tfm.fit_dynamics(x[:LENGTH], covariates={"strike": strike})
    assert_allclose(model.effects["strike"], np.full(DIMS, -30), rtol=0.07)  # If relative, -23.
    assert "Effects add to the rest" in str(tfm.summary(x, model))


def test_categories_each_have_their_effect():
    places = np.random.default_rng(0).integers(3, size=(LENGTH + HORIZON, 8, 1))
    weather = np.array(["sun", "rain", "snow"])[places]
    mean = 100 * np.array([1.3, 1, 0.5])[places] * np.ones(DIMS)
    x = mean * np.exp(0.05 * draw(1))
    model = tfm.fit_dynamics(x[:LENGTH], covariates={"weather": weather})
    effects = model.effects["weather"]
    assert_allclose(effects["sun"] - effects["snow"], np.full(DIMS, 80), rtol=0.06)
    # From another start, the categories first appear in another order.
    ahead = tfm.forecast(x[7:LENGTH], model, HORIZON, covariates={"weather": weather[7:]}, offset=7)
    assert_allclose(ahead, mean[LENGTH:], rtol=0.06)
    weather[-1] = "hail"
    with pytest.warns(tfm.ForecastWarning, match="'weather' has a category.*never saw"):
        tfm.forecast(x[:LENGTH], model, HORIZON, covariates={"weather": weather})


def test_gaps_in_the_past_of_a_covariate_cost_little(shop):
    x, mean, price = shop
    gappy = price.copy()
    gappy[:LENGTH][draw(4)[:LENGTH] > 1] = np.nan
    assert error(x, mean, price=gappy) < 0.03


@pytest.mark.parametrize("form", ["boolean", "category", "hours"])
def test_closed_days_are_zero_and_leave_the_open_ones_alone(form):
    times, rng = pd.date_range("2023-01-01", periods=428), np.random.default_rng(0)
    is_open = rng.random((428, 6)) > 0.15
    usual = np.outer(100 + 20 * (times.day_of_week == 5), rng.uniform(0.5, 2, 6))
    y = pd.DataFrame((usual + 3 * draw(1, 428, 6)) * is_open, times)
    known = {
        "boolean": is_open,
        "category": np.where(is_open, rng.choice(["a", "b"], is_open.shape), "shut"),
        "hours": is_open * rng.integers(8, 12, is_open.shape),
    }[form]
    ahead = tfm.predict(y[:400], horizon=28, covariates={"open": pd.DataFrame(known, times)})
    for values in (ahead.mean, ahead.quantile(0.99), ahead.sample(1)):
        assert (values.to_numpy()[~is_open[400:]] == 0).all()
    assert rms(np.array(ahead.mean - y[400:])) < 3.3


def test_rare_sales_are_not_taken_for_closures():
    x = np.random.default_rng(0).poisson(0.1, (LENGTH, 200))
    flags = {n: draw(n, LENGTH + HORIZON, 200 if n % 2 else 1) > 1.5 for n in range(8)}
    assert (tfm.forecast(x, horizon=HORIZON, covariates=flags).mean(1) > 0.05).all()


@pytest.mark.parametrize("length", [30, LENGTH])
def test_twenty_covariates_of_noise_cost_nothing(length):
    x = 50 + draw(0).cumsum(0) + draw(1) + 2 * draw(2, LENGTH + HORIZON, 1, 1)
    noise = {n: draw(10 + n)[:, : 1 + 7 * (n % 2), : 1 + 4 * (n % 3 == 0)] for n in range(20)}
    plain = tfm.forecast(x[:length], horizon=2)
    ahead = tfm.forecast(x[:length], horizon=2, covariates=noise)
    assert rms(ahead - x[length : length + 2]) < 1.02 * rms(plain - x[length : length + 2])


def test_one_event_long_ago_is_enough():
    strike = np.isin(np.arange(LENGTH + HORIZON), [30, 31, 32, 33, 104])
    mean = 100 * (1 - 0.5 * strike)[:, None, None] * np.ones(DIMS)
    assert error(mean * np.exp(0.05 * draw(1)), mean, strike=strike) < 0.03


def test_the_future_changes_neither_the_fit_nor_earlier_steps(shop, model):
    x, _, price = shop
    known = {"price": price, "noise": draw(3)}
    changed = {
        **known,
        "price": np.concatenate([price[: LENGTH + 4], price[:4], price[:9] * np.nan]),
    }
    other = tfm.fit_dynamics(x[:LENGTH], covariates=changed)
    assert torch.equal(other.effects["price"], model.effects["price"])
    first, second = (tfm.forecast(x[:LENGTH], model, 8, covariates=c) for c in (known, changed))
    assert torch.equal(first[:4], second[:4])
    assert not torch.allclose(first[4:], second[4:], rtol=0.05)


def test_a_backtest_uses_each_series_own(shop):
    x, _, price = shop
    plain, known = (tfm.backtest(x, horizon=4, covariates=c) for c in (None, {"price": price}))
    assert known.rmse["torchtfm"] < 0.3 * plain.rmse["torchtfm"]


def test_a_price_that_hardly_moved_gets_no_large_effect():
    times = pd.date_range("2023-01-01", periods=314)
    y, price = pd.DataFrame(100 + 5 * draw(0, 314, 6), times), pd.Series(20.0, times, name="price")
    price.iloc[[20, 90, 200]], price.iloc[300:] = 19.9, 21
    with pytest.warns(tfm.ForecastWarning, match="covariate 'price' leaves the range"):
        ahead = tfm.forecast(y[:300], horizon=14, covariates=price)
    assert rms(np.array(ahead - y[300:])) < 6


@pytest.mark.parametrize(("wrap", "name"), [(lambda v: v, "0"), (lambda v: {"deal": v}, "'deal'")])
def test_one_that_first_moves_in_the_horizon_is_named(shop, wrap, name):
    deal = (np.arange(LENGTH + HORIZON) >= LENGTH + 2).astype(float)
    with pytest.warns(tfm.ForecastWarning, match=f"covariate {name} never moved"):
        tfm.forecast(shop[0][:LENGTH], horizon=HORIZON, covariates=wrap(deal))


@pytest.mark.parametrize(
    ("change", "kind", "message"),
    [
        (lambda p: p[:-1], ValueError, "108 time points, but covariate 'price' has 107"),
        (lambda p: p[:, :3], ValueError, r"'price' must have shape.*\(108, 3, 5\)"),
        (lambda p: p[:, 0], ValueError, r"'price' must have shape"),
        (lambda p: np.where(p == p[-3, 0, 0], np.nan, p), ValueError, "'price'.*step 6 of 8"),
        (lambda p: np.where(p == p[-3, 0, 0], np.inf, p), ValueError, "finite.*'price'"),
        (lambda p: p.astype(str), TypeError, "'price' held numbers in the fit"),
        (lambda p: pd.Series(p[:, 0, 0]), TypeError, "'price' has labels, but x has none"),
    ],
)
def test_a_bad_covariate_is_named(shop, model, change, kind, message):
    known = {"price": change(shop[2]), "noise": draw(3)}
    with pytest.raises(kind, match=message):
        tfm.forecast(shop[0][:LENGTH], model, HORIZON, covariates=known)


def test_a_model_wants_its_own_covariates(shop, model):
    with pytest.raises(ValueError, match="fitted with the covariates 'price', 'noise'.*'cost'"):
        tfm.forecast(shop[0][:LENGTH], model, 1, covariates={"cost": shop[2], "noise": draw(3)})


def as_array(values):
    times = pd.date_range("2020-01-05", periods=len(values), freq="W")
    return xr.DataArray(values, {"week": times, "store": list("abcdefgh"), "brand": range(10, 15)})


@pytest.fixture(scope="module")
def labelled(shop):
    """With a temperature by store and a strike, and the forecast from bare covariates."""
    x, _, price = shop
    heat, strike = draw(5)[:, :, :1], draw(6)[:, :1, :1] > 0.5
    x = as_array(x * np.exp(0.1 * heat - 0.3 * strike))
    bare = {"price": price, "heat": heat, "strike": strike}
    model = tfm.fit_dynamics(x[:LENGTH], covariates=bare, nonlinear=False)
    assert all(effect.abs().min() > 1 for effect in model.effects.values())
    known = {name: as_array(np.broadcast_to(values, x.shape)) for name, values in bare.items()}
    known["heat"] = known["heat"].isel(brand=0, drop=True)
    known["strike"] = known["strike"].isel(brand=0, store=0, drop=True)
    return x, known, model, tfm.forecast(x[:LENGTH], model, HORIZON, covariates=bare)


@pytest.mark.parametrize("kind", ["array", "frame", "nameless frame"])
def test_labelled_ones_are_matched_by_label_and_time(labelled, kind):
    x, known, model, wanted = labelled
    mixed = {name: values[::-1] for name, values in reversed(known.items())}
    mixed["price"], mixed["heat"] = mixed["price"][:, ::-1].T, mixed["heat"][:, ::-1]
    if kind != "array":
        mixed["price"] = mixed["price"].stack(cell=["brand", "store"]).to_pandas()
        mixed["heat"], mixed["strike"] = mixed["heat"].to_pandas(), mixed["strike"].to_pandas()
    if kind == "nameless frame":
        mixed["heat"] = mixed["heat"].rename_axis(columns=None)
    assert_allclose(tfm.forecast(x[:LENGTH], model, HORIZON, covariates=mixed), wanted)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda heat: heat[:-2], "covariate 'heat' lack 2022-01-16"),
        (lambda heat: heat.assign_coords(store=list("abcdefgz")), "'heat' has labels.*'z'"),
        (lambda heat: heat[:, 1:], "'heat' lacks labels of mode 'store'.*'a'"),
        (lambda heat: heat.rename(store="city"), "'heat' has the modes"),
    ],
)
def test_a_labelled_one_that_does_not_match_is_named(labelled, change, message):
    x, known, model, _ = labelled
    with pytest.raises(ValueError, match=message):
        tfm.forecast(
            x[:LENGTH], model, HORIZON, covariates={**known, "heat": change(known["heat"])}
        )


def test_a_table_with_the_labels_of_x_is_shared_and_says_so():
    times = pd.date_range("2020-01-01", periods=42)
    x, price = (pd.DataFrame(draw(seed, 42, 3), times, list("abc")) for seed in (0, 1))
    with pytest.warns(
        tfm.DataWarning, match=r'3 columns that all series share.*\{"price": price\}'
    ):
        assert tfm.fit_dynamics(x[:40], covariates=price).n_covariates == 3


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_panel_carries_the_covariates_of_its_frame(labelled, library, tmp_path):
    x, known, _, wanted = labelled
    table = xr.Dataset({"units": x.where(x.week <= x.week[LENGTH - 1]), **known})
    table = table.to_dataframe().reset_index().sample(frac=1, random_state=0)
    if library == "polars":
        table = pytest.importorskip("polars").DataFrame({n: c.tolist() for n, c in table.items()})
    names = {"time": "week", "modes": ["store", "brand"], "value": "units"}
    panel = pickle.loads(pickle.dumps(tfm.from_frame(table, **names, covariates=list(known))))
    assert panel.values.shape == (LENGTH, *DIMS)
    assert [one.modes for one in panel.covariates.values()] == [("store", "brand"), ("store",), ()]
    tfm.save(tfm.fit_dynamics(panel, nonlinear=False), tmp_path / "model")
    model = tfm.load(tmp_path / "model")
    assert_allclose(tfm.forecast(panel, model, HORIZON).values, wanted, rtol=1e-4)
    dearer = tfm.forecast(panel, model, HORIZON, covariates={"heat": known["heat"] * 0})
    assert not np.allclose(dearer.values, wanted, rtol=0.02)
    with pytest.raises(ValueError, match="covariate 'price' lack"):
        tfm.forecast(panel, model, HORIZON + 1)
    plain, factors = dataclasses.replace(panel, covariates=None), tfm.hosvd(panel, 1)
    assert torch.equal(*(tfm.forecast(one, factors, 2).values for one in (panel, plain)))
    assert tfm.impute(panel).covariates is panel.covariates


def test_text_in_a_frame_is_a_category_unless_it_spells_numbers():
    table = pd.DataFrame({"day": [1, 2, 3, 4], "y": [5, 6, 7, None]})
    table["kind"], table["price"] = ["0", "b", None, "a"], ["1,50", "2,10", "-", "1,75"]
    table["code"] = pd.Categorical([30, 10, 10, 20])
    found = tfm.from_frame(table, time="day", value="y", covariates=["kind", "code"]).covariates
    assert (found["kind"].categories, found["code"].categories) == (("0", "a", "b"), (10, 20, 30))
    assert_array_equal(found["kind"].values, [0, 2, np.nan, 1])
    with pytest.raises(TypeError, match="'price' holds numbers as text.*'-'"):
        tfm.from_frame(table, time="day", value="y", covariates="price")
    with pytest.warns(tfm.DataWarning, match="'kind' has labels that differ only in case"):
        tfm.from_frame(table.assign(kind=list("aAbb")), time="day", value="y", covariates="kind")
    with pytest.raises(ValueError, match="covariates must name further columns"):
        tfm.from_frame(table, time="day", value="y", covariates="y")


def test_a_shared_covariate_is_not_copied_for_each_series():
    class Largest(TorchFunctionMode):
        size = 0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor):
                self.size = max(self.size, result.untyped_storage().nbytes())
            return result

    shared = {n: draw(n, 300) for n in range(10)}
    x = torch.tensor(sum(shared.values())[:, None] + draw(30, 300, 3000)).float()
    with Largest() as largest:
        model = tfm.fit_dynamics(x, (), 1, shared, nonlinear=False)
    assert largest.size < 7 * x.nbytes
    assert_allclose(torch.stack(list(model.effects.values())).mean(1), 1, atol=0.03)
