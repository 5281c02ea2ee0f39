"""Every public function gives labelled data the numbers that it gives bare ones."""

import inspect
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchtfm as tfm
from helpers import METHODS, RULES, choose, estimate, hide, persistent, seeded, wave
from labelling import KINDS, kind_of, labelled, labels_of, months, times_of, values_of

LENGTH, LATER = 48, 5
DIMS, SEEDS = st.sampled_from([(5,), (4, 4), (5, 3), (3, 4, 3)]), st.integers(0, 999)


def series(dims, seed=0):
    common = tfm.simulate(LENGTH, dims, 1, noise_scale=0.2, generator=seeded(seed)).x
    return common + persistent(LENGTH, *dims, slope=0.5, seed=seed) / 5 + wave(LENGTH, 4, *dims)


def for_each_kind(test):
    for seed, kind in enumerate(KINDS):
        test = example(kind=kind, dims=(4, 4), seed=seed)(test)
    return settings(max_examples=5)(given(kind=st.sampled_from(KINDS), dims=DIMS, seed=SEEDS)(test))


def assert_is(result, kind, values, times=None, labels=None):
    assert kind_of(result) == kind
    assert times_of(result) == list(months(len(values)) if times is None else times)
    found = values_of(result, labels or labels_of(values.shape[1:]))
    assert_close(found, values, rtol=0, atol=0, equal_nan=True)


def layers(result):
    if isinstance(result, pd.DataFrame):
        return [result.loc[label] for label in result.index.unique(0)]
    return list(result)


def factor_labels(dims, rank):
    return {f"{mode}_factor": list(range(rank)) for mode in labels_of(dims)}


def test_these_tests_know_every_function_that_takes_a_series():
    functions = {n: f for n in tfm.__all__ if inspect.isfunction(f := getattr(tfm, n))}
    takers = {
        n for n, f in functions.items() if {"x", "factors"} & {*inspect.signature(f).parameters}
    }
    own_text = inspect.getsource(inspect.getmodule(series))
    others = takers - {*METHODS, *(f"{rule}_rank" for rule in RULES)}
    assert len(others) > 10
    assert [name for name in others if f"tfm.{name}(" not in own_text] == []


@pytest.mark.filterwarnings("ignore:.*(converge|cycle|no factor)")
@for_each_kind
def test_fits(kind, dims, seed):
    x = series(dims if len(dims) > 1 else (5, 3), seed)
    data, labels = labelled(x, kind), labels_of(x.shape[1:])
    pairs = [[estimate(method, given, 1) for given in (data, x)] for method in METHODS]
    pairs.append([tfm.fit(given, seasons=4, generator=seeded()) for given in (data, x)])
    for model, bare in pairs:
        assert dict(zip(model.modes, map(list, model.labels), strict=True)) == labels
        assert (bare.modes, bare.labels) == (None, None)
        for field in ("loadings", "mean", "cycles", "eigenvalues"):
            assert_close(getattr(model, field), getattr(bare, field), rtol=0, atol=0)
    for rule in RULES:
        assert_close(choose(rule, data).spectra, choose(rule, x).spectra, rtol=0, atol=0)


@for_each_kind
def test_new_data_in_any_order_under_a_factor_model(kind, dims, seed):
    x, times = series(dims, seed), months(LENGTH + 3)[LATER:]
    model, bare = (tfm.hosvd(x_, 2, seasons=4, standardize=True) for x_ in (labelled(x, kind), x))
    new, at = x[LATER:], {"offset": LATER}
    gappy, factors = hide(new, 0.02, seed), tfm.transform(new, bare, **at)
    seen, axes = times[:-3], factor_labels(dims, 2)
    for shuffle in (None, seed):
        data = labelled(new, kind, seen, shuffle)
        assert_is(tfm.transform(data, model), kind, factors, seen, axes)
        assert_is(tfm.forecast(data, model, 3), kind, tfm.forecast(new, bare, 3, **at), times[-3:])
        assert tfm.explained_variance(data, model) == tfm.explained_variance(new, bare, **at)
        assert torch.equal(tfm.summary(data, model).shares, tfm.summary(new, bare, **at).shares)
        filled = tfm.impute(labelled(gappy, kind, seen, shuffle), model)
        assert_is(filled, kind, tfm.impute(gappy, bare, **at), seen)
        rebuilt = tfm.reconstruct(labelled(factors, kind, seen, shuffle, axes), model)
        assert_is(rebuilt, kind, tfm.reconstruct(factors, bare, **at), seen)


@for_each_kind
def test_new_data_in_any_order_under_dynamics(kind, dims, seed):
    x, times = series(dims, seed), months(LENGTH + 3)[LATER:]
    model, bare = (tfm.fit_dynamics(given, 4) for given in (labelled(x, kind), x))
    wanted, coming = tfm.predict(x[LATER:], bare, 3, offset=LATER), times[-3:]
    for shuffle in (None, seed):
        data = labelled(x[LATER:], kind, times[:-3], shuffle)
        found = pickle.loads(pickle.dumps(tfm.predict(data, model, 3)))
        pairs = [
            (tfm.forecast(data, model, 3), wanted.mean),
            (found.mean, wanted.mean),
            (found.quantile(0.3), wanted.quantile(0.3)),
            *zip(found.interval(0.8), wanted.interval(0.8), strict=True),
            *zip(layers(found.quantile([0.9, 0.2])), wanted.quantile([0.9, 0.2]), strict=True),
        ]
        draws, bare_draws = (one.sample(2, generator=seeded()) for one in (found, wanted))
        for result, values in (*pairs, *zip(layers(draws), bare_draws, strict=True)):
            assert_is(result, kind, values, coming)


@pytest.mark.filterwarnings("ignore::torchtfm.FitWarning")
@for_each_kind
def test_new_data_in_any_order_under_a_state_space(kind, dims, seed):
    x, times = hide(series(dims, seed), 0.1, seed), months(LENGTH + 3)
    model, bare = (tfm.state_space(given, 1, max_iter=3) for given in (labelled(x, kind), x))
    data = labelled(x, kind, shuffle=seed)
    assert_is(tfm.impute(data, model), kind, tfm.impute(x, bare))
    assert_is(
        tfm.transform(data, model), kind, tfm.transform(x, bare), None, factor_labels(dims, 1)
    )
    assert_is(tfm.forecast(data, model, 3), kind, tfm.forecast(x, bare, 3), times[-3:])
    (draw,) = layers(tfm.sample_gaps(data, 1, model=model, generator=seeded()))
    assert_is(draw, kind, tfm.sample_gaps(x, 1, model=bare, generator=seeded())[0])


@for_each_kind
def test_features(kind, dims, seed):
    x = series(dims, seed)
    y = x.flatten(1)[:, 0].roll(1)
    target = pd.Series(y.numpy(), months(LENGTH)).sample(frac=1, random_state=seed)
    model = tfm.fit_features(labelled(x, kind), target)
    found = tfm.transform(labelled(x, kind, shuffle=seed), model)
    assert_is(found, kind, tfm.transform(x, tfm.fit_features(x, y)), None, {"feature": ["outlook"]})


@pytest.mark.usefixtures("one_filler")
@for_each_kind
@example(kind="panel", dims=(5,), seed=0)
@example(kind="frame", dims=(4, 3), seed=0)
@example(kind="array", dims=(3, 3), seed=0)
def test_fills_without_a_model(kind, dims, seed):
    gappy = hide(series(dims, seed), 0.1, seed)
    data = labelled(gappy, kind)
    assert_is(tfm.impute(data, seasons=4), kind, tfm.impute(gappy, seasons=4))
    draws, wanted = (tfm.sample_gaps(x, 2, seasons=(), generator=seeded()) for x in (data, gappy))
    for draw, values in zip(layers(draws), wanted, strict=True):
        assert_is(draw, kind, values)


@for_each_kind
def test_other_functions_without_a_model(kind, dims, seed):
    x, market = series(dims, seed), persistent(LENGTH, slope=0.3, seed=seed + 1)
    data = labelled(x, kind)
    assert_is(tfm.regress_out(data, market), kind, tfm.regress_out(x, market))
    found, wanted = (tfm.rolling_factors(x_, 2, window=40, method="hosvd") for x_ in (data, x))
    assert_is(found, kind, wanted, months(LENGTH)[40:], factor_labels(dims, 2))
    found, wanted = (tfm.forecast(given, horizon=2, seasons=4) for given in (data, x))
    assert_is(found, kind, wanted, months(LENGTH + 2)[-2:])
    assert_is(tfm.anomalies(data, seasons=4), kind, tfm.anomalies(x, seasons=4))
    assert (
        tfm.backtest(data, horizon=3, seasons=4).rmse == tfm.backtest(x, horizon=3, seasons=4).rmse
    )


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


def test_a_result_has_the_layout_of_its_data(kind):
    x = series((4, 3))
    data = labelled(x, kind, shuffle=3)
    result = tfm.impute(data)
    assert_is(result, kind, x)
    if kind == "frame":
        pd.testing.assert_frame_equal(result, data.sort_index())
    elif kind == "array":
        assert result.identical(data.sortby("time"))
    else:
        assert (result.modes, result.labels) == (data.modes, data.labels)


def test_a_tensor_gives_a_tensor_under_a_labelled_model(kind):
    x = series((4, 3))
    model, bare = tfm.hosvd(labelled(x, kind), 2), tfm.hosvd(x, 2)
    assert torch.equal(tfm.transform(x, model), tfm.transform(x, bare))
    by_position = tfm.transform(labelled(x, kind), bare)
    assert_is(by_position, kind, tfm.transform(x, bare), labels=factor_labels((4, 3), 2))
    assert tfm.varimax(model).to(torch.float32).labels == model.labels


def test_an_unknown_label_is_named(kind):
    x = series((4, 3))
    models = tfm.hosvd(labelled(x, kind), 1), tfm.fit_dynamics(labelled(x, kind))
    data = labelled(x, kind, labels={"shop": ["s0", "S7", "s3", "new"], "size": [50, 49, 48]})
    for model in models:
        with pytest.raises(ValueError, match="mode 'shop'.*unknown.*'S7'.*'new'.*it has 's7'"):
            tfm.forecast(data, model, 1)
        with pytest.raises(ValueError, match=r"the modes \('shop',\), but the model has"):
            tfm.forecast(labelled(x[:, :, 0], kind), model, 1)


@pytest.mark.filterwarnings("ignore:.*never observed")
def test_an_absent_label_is_a_gap(kind):
    x = series((4, 3))
    model, dynamics = tfm.hosvd(labelled(x, kind), 1), tfm.fit_dynamics(labelled(x, kind))
    data, gappy = labelled(x[:, :3], kind, shuffle=1), x.index_fill(1, torch.tensor(3), torch.nan)
    factors = tfm.transform(gappy, model, allow_missing=True)
    assert_is(tfm.transform(data, model), kind, factors, labels=factor_labels((4, 3), 1))
    assert_is(tfm.impute(data, model), kind, tfm.impute(gappy, model))
    coming = months(LENGTH + 2)[-2:]
    assert_is(tfm.forecast(data, dynamics, 2), kind, tfm.forecast(gappy, dynamics, 2), coming)


def test_modes_with_the_same_labels_are_told_apart_by_name(kind):
    x, places = series((3, 3)), ["A", "B", "C"]
    model = tfm.hosvd(labelled(x, kind, labels={"from": places, "to": places}), 1)
    turned = labelled(x.mT, kind, labels={"to": places, "from": places})
    assert tfm.explained_variance(turned, model) == tfm.explained_variance(x, model)


def test_unnamed_levels_are_told_apart_by_their_labels():
    x = series((4, 4))
    frame = labelled(x, "frame").rename_axis(columns=[None, None])
    model = tfm.hosvd(frame, 1)
    assert tfm.explained_variance(frame.swaplevel(axis=1), model) == tfm.explained_variance(
        x, model
    )
    assert tfm.forecast(frame, model, 1).columns.identical(frame.columns)


def test_models_are_matched_to_each_other_by_label(kind):
    x = series((5, 4))
    model = tfm.hosvd(labelled(x, kind), 2)
    shuffled = labelled(x, kind, shuffle=4)
    other = tfm.hosvd(shuffled, 2)
    assert_close(tfm.align(tfm.varimax(model), tfm.align(other, model)).loadings, model.loadings)
    best = tfm.hooi(labelled(x, kind), 2, tol=1e-10)
    assert tfm.hooi(shuffled, 2, start=best).n_iter == 1


def test_covariates_are_matched_by_time_and_name(kind):
    x, known = series((4, 3)), persistent(LENGTH + 9, 2, slope=0.3, seed=5)
    table = pd.DataFrame(known.numpy(), months(LENGTH + 9), ["heat", "rain"])
    data, new = labelled(x[2:], kind, table.index[2:LENGTH]), table.iloc[::-1, ::-1]
    assert_is(
        tfm.regress_out(data, new["heat"]),
        kind,
        tfm.regress_out(x[2:], known[2:LENGTH, 0]),
        table.index[2:LENGTH],
    )
    model = tfm.fit_dynamics(data, covariates=table)
    wanted = tfm.forecast(x[2:], model, 3, covariates=known[2:])
    for covariates in (new, new.to_period("M"), new.set_axis(new.index.strftime("%Y-%m"))):
        found = tfm.forecast(data, model, 3, covariates=covariates)
        assert_is(found, kind, wanted, table.index[LENGTH:][:3])
    with pytest.raises(ValueError, match="matched by time.*lack 2005-12-31"):
        tfm.forecast(data, model, 10, covariates=table)
    with pytest.raises(ValueError, match="covariates 'heat', 'rain', but is given 'heat', 'snow'"):
        tfm.forecast(data, model, 3, covariates=table.rename(columns={"rain": "snow"}))
    with pytest.raises(ValueError, match="cannot be matched to them by position"):
        tfm.regress_out(labelled(x, kind, shuffle=0), known[:LENGTH])


def test_messages_name_labels(kind):
    x = series((4, 3))
    x[1, 2, 0] = torch.nan
    with pytest.raises(ValueError, match=r"2001-04-30.* in \('s3', 50\)"):
        tfm.fit(labelled(x, kind))
    with pytest.raises(ValueError, match=r"\(1, 2, 0\)"):
        tfm.fit(x)


def test_a_frame_that_lacks_a_column_of_its_grid():
    frame = labelled(series((4, 3)), "frame").drop(columns=[("s7", 49)])
    with pytest.warns(UserWarning, match="'s7', 49"):
        assert tfm.fit(frame, 1).dims == (4, 3)
    with pytest.warns(UserWarning, match="never observed.*'s7', 49"):
        ahead, filled = tfm.forecast(frame, horizon=2), tfm.impute(frame)
    assert ahead.columns.equals(frame.columns)
    pd.testing.assert_frame_equal(filled, frame)


def test_an_array_keeps_its_name_and_other_coordinates():
    array = labelled(series((4, 3)), "array").rename("sales").assign_attrs(units="kg")
    array = array.assign_coords(height=("shop", [1, 2, 3, 4]), month=array.time.dt.month, land="NL")
    array = array.rename(time="day").transpose("shop", "day", "size")
    assert tfm.impute(array).identical(array)
    ahead = tfm.forecast(array, horizon=2)
    assert (ahead.name, ahead.attrs, ahead.dims) == ("sales", {"units": "kg"}, array.dims)
    assert set(ahead.coords) == set(array.coords) - {"month"}
    matched = tfm.impute(array[::-1], tfm.hosvd(array, 1))
    assert matched.identical(array.transpose("day", ...))


def test_an_array_that_is_stored_with_time_last():
    x = torch.randn(12, 50, 30, generator=seeded())
    array = labelled(x, "array", labels={"a": range(50), "b": range(30)}).transpose(..., "time")
    stored = array.copy(data=np.ascontiguousarray(array))
    assert_close(tfm.hosvd(stored, 2).loadings, tfm.hosvd(x, 2).loadings, rtol=0, atol=0)


def test_data_are_neither_changed_nor_shared_with_results(kind):
    x = series((4, 3)).float()
    data = labelled(x.clone(), kind)
    result = tfm.impute(data)
    assert_is(result, kind, x)
    (result.iloc if kind == "frame" else result.values)[:] = 0
    assert_is(data, kind, x)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.reset_index(), "column .*'time'.* has dtype datetime.*from_frame"),
        (lambda f: f.astype(str), "has dtype.*from_frame"),
        (lambda f: f.stack(future_stack=True), "index of x has 2 levels.*from_frame"),
        (lambda f: f.iloc[[0, 1, 1, 2]], "two rows for the time 2001-04-30"),
        (lambda f: f.iloc[:, [0, 1, 1]], r"two columns named \('s0', 49\)"),
        (lambda f: f.set_axis([pd.NaT, *f.index[1:]]), "no time in row 0"),
        (lambda f: f.rename_axis(columns=["a", "a"]), "two modes named 'a'"),
        (lambda f: f.iloc[:, :3].set_axis(["a", None, "b"], axis=1), "column 1 of x lacks a label"),
        (lambda f: f.iloc[:0], "empty"),
        (lambda f: pl.DataFrame({"a": [1.0, 2], "b": [2.0, 5]}), "from_frame"),
        (lambda f: f.droplevel(1, axis=1).iloc[:, ::3].to_xarray(), "to_dataarray"),
    ],
)
def test_refusals(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tfm.fit(change(labelled(series((4, 3)), "frame")), 1)


def test_pandas_own_dtypes():
    frame = labelled(series((4,)), "frame").mul(10).round().astype("Int64")
    frame.iloc[3, 1] = pd.NA
    numbers = frame.to_numpy(float, na_value=np.nan)
    assert_is(tfm.impute(frame, seasons=4), "frame", tfm.impute(numbers, seasons=4))


@pytest.mark.parametrize("kind", KINDS)
def test_tensor_autoregression(kind):
    x, times = series((5, 3)), months(LENGTH + 3)
    model, bare = tfm.tensor_ar(labelled(x, kind), seasons=4), tfm.tensor_ar(x, seasons=4)
    assert dict(zip(model.modes, map(list, model.labels), strict=True)) == labels_of((5, 3))
    later = labelled(x[LATER:], kind, times[LATER:LENGTH], shuffle=1)
    wanted = tfm.predict(x, bare, 3)
    assert_is(tfm.forecast(later, model, 3), kind, wanted.mean, times[LENGTH:])
    assert_is(
        tfm.predict(later, model, 3).interval()[1], kind, wanted.interval()[1], times[LENGTH:]
    )
    assert tfm.backtest(labelled(x, kind, shuffle=2), model).rmse == tfm.backtest(x, bare).rmse


@pytest.mark.parametrize("kind", KINDS)
def test_cp_factors(kind):
    x = series((3, 4, 3))
    model, bare = tfm.cp(labelled(x, kind), 1), tfm.cp(x, 1)
    factors = tfm.transform(labelled(x, kind, shuffle=1), model)
    assert_is(factors, kind, tfm.transform(x, bare), labels={"factor": [0]})
    assert_is(tfm.reconstruct(factors, model), kind, tfm.reconstruct(tfm.transform(x, bare), bare))
    assert kind_of(tfm.reconstruct(factors, bare)) == kind
    assert "colour: rank 1" in str(tfm.summary(labelled(x, kind), bare))


@pytest.mark.parametrize("kind", KINDS)
def test_standard_errors(kind):
    x = series((5, 3))
    errors = tfm.standard_errors(labelled(x, kind, shuffle=1), tfm.hooi(labelled(x, kind), 1))
    assert_close(errors.loadings, tfm.standard_errors(x, tfm.hooi(x, 1)).loadings)
    assert errors.model.modes == ("shop", "size")


@pytest.mark.parametrize("kind", KINDS)
def test_the_questions_that_follow_a_fit(kind):
    def answers(x):
        model = tfm.tensor_ar(x)
        return [
            tfm.responses(model, 2, shocks="unit", x=x).history().parts,
            tfm.standard_errors(x, model).coefficients,
            tfm.find_breaks(x, 1, generator=seeded())._path,
            tfm.kronecker_test(x, 1).gains,
            tfm.main_effects(x).effects,
        ]

    x = series((5, 3))
    assert_close(answers(labelled(x, kind)), answers(x), rtol=0, atol=0)
