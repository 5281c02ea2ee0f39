"""Outside forecasters, as members of a prediction and as rivals in a backtest."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import hide, one_factor, seeded, wave
from labelling import labelled

FULL = 10 + one_factor(106, 0.8, 0.3)[0] + 2 * wave(106, 12, 6, 5)
X, DECILES = FULL[:100], [n / 10 for n in range(1, 10)]


def around(centre, spread):
    """A member, from a function that gives its median."""

    def member(history, horizon, covariates, levels):
        scores = torch.special.ndtri(levels).view(-1, 1, 1, 1)
        return centre(history, horizon).expand(horizon, -1, -1) + spread * scores

    return member


def usual(history, horizon, covariates, levels):
    return history[-28:].quantile(levels, 0)[:, None].expand(-1, horizon, -1)


ORACLE = around(lambda past, horizon: FULL[len(past) :][:horizon], 0.05)
LAST = around(lambda past, _: past[-1], 2)
WILD = around(lambda past, _: past[-1] + 100, 1)


@pytest.fixture(scope="module")
def model():
    return tfm.fit_dynamics(X, 12)


def test_the_deciles_are_the_weighted_mean_of_the_members(model):
    own, pooled = (tfm.predict(X, model, 6, members=m) for m in (None, {"last": LAST}))
    ours, theirs = pooled.weights.values()
    assert list(pooled.weights) == ["torchtfm", "last"]
    assert ours + theirs == pytest.approx(1)
    wanted = ours * own.quantile(DECILES) + theirs * LAST(X, 6, {}, torch.tensor(DECILES).double())
    assert_close(pooled.quantile(DECILES), wanted, rtol=1e-6, atol=0)
    assert_close(pooled.mean, ours * own.mean + theirs * X[-1], rtol=0, atol=0.02)
    assert_close(tfm.forecast(X, model, 6, members={"last": LAST}), pooled.mean)


def test_weights_are_a_small_power_of_the_late_losses(model):
    early, levels = tfm.fit_dynamics(X[:82], 12), torch.tensor(DECILES, dtype=X.dtype)

    def ours(history, horizon, *_):
        return tfm.predict(history, early, horizon).quantile(DECILES)

    def loss(member):
        errors = X[82:] - torch.cat([member(X[:end], 6, {}, levels) for end in (82, 88, 94)], 1)
        return (errors * (levels.view(-1, 1, 1, 1) - (errors < 0).double())).sum((0, 1))

    def weight(member):
        return tfm.predict(X, model, 6, members={"it": member}).weights["it"]

    share = (loss(LAST) / (loss(LAST) + loss(ours))).mean().item()
    assert weight(LAST) == pytest.approx(1 / (1 + (share / (1 - share)) ** 4))
    assert weight(ours) == pytest.approx(0.5)
    assert weight(ORACLE) > 0.95
    assert weight(WILD) < 0.001


def test_paths_and_totals_follow_the_pooled_quantiles(model):
    ahead = tfm.predict(X, model, 3, members={"oracle": ORACLE, "last": LAST}, bounds=(0, None))
    paths, levels = ahead.sample(2000, generator=seeded()), [0.02, 0.25, 0.5, 0.9]
    shares = (paths <= ahead.quantile(levels)[:, None]).double().flatten(1).mean(1)
    assert shares.tolist() == pytest.approx(levels, abs=0.02)
    assert_close(ahead.sum(0).mean, ahead.mean.sum(1))
    again = pickle.loads(pickle.dumps(ahead))
    assert_close(again.interval(), ahead.interval())
    assert again.weights == ahead.weights


def test_counts_stay_whole_and_positive():
    counts = torch.poisson(torch.full((80, 3, 2), 0.7), seeded())
    ahead = tfm.predict(counts, horizon=2, members={"mean": around(lambda x, _: x.mean(0), 0.8)})
    for values in ahead.quantile(DECILES), ahead.sample(20):
        assert torch.equal(values, values.round().clamp_min(0))


def test_a_member_gets_bare_copies_that_end_at_its_origin_and_no_typo():
    calls, x, price = [], hide(X, 0.05), 1 + torch.rand(106, 6, 1, generator=seeded()).double()
    x[50, 0, 0] = 9999

    def member(history, horizon, covariates, levels):
        calls.append((len(history), horizon))
        assert_close(covariates, {"price": price[: len(history) + horizon]})
        assert levels.tolist() == pytest.approx(DECILES)
        assert history.nan_to_num().max() < 20
        assert torch.equal(history.isnan(), x[: len(history)].isnan())
        return np.full((9, horizon, 6, 5), float(history.zero_().sum()) + 10)

    with pytest.warns(tfm.OutlierWarning):
        ahead = tfm.predict(
            labelled(x, "array"), horizon=6, covariates={"price": price}, members={"it": member}
        )
    assert sorted(calls) == [(82, 6), (88, 6), (94, 6), (100, 6)]
    assert ahead.mean.dims == ("time", "shop", "size")
    assert x[50, 0, 0] == 9999


def test_bare_data_with_an_offset_are_weighed_on_their_own_dates():
    days = pd.date_range("2019-01-01", "2023-01-10")
    christmas = pd.to_datetime([f"{year}-12-25" for year in range(2019, 2024)])
    x = 20 + torch.randn(len(days), 3, generator=seeded()).double()
    x[days.isin(christmas)] += 300
    frame = pd.DataFrame(x.numpy(), days)
    model = tfm.fit_dynamics(frame, 7, holidays=list(christmas), nonlinear=False)
    dated = tfm.predict(frame[200:], model, 14, members={"usual": usual})
    bare = tfm.predict(x[200:], model, 14, members={"usual": usual}, offset=200)
    assert bare.weights == pytest.approx(dated.weights)
    assert bare.weights["usual"] < 0.01  # It misses the last Christmas.


@pytest.mark.parametrize("fit", [tfm.hooi, tfm.tensor_ar])
def test_the_weighing_follows_a_clock_change(fit):
    hours = pd.date_range("2023-02-20", "2023-03-28", freq="h", tz="Europe/Oslo")
    x = 8 * torch.tensor(np.sin(hours.hour.to_numpy() * np.pi / 12))[:, None]
    x = x + torch.randn(len(hours), 3, generator=seeded())
    frame, members = pd.DataFrame(x.numpy(), hours), {"usual": usual}
    model, own = fit(frame, 1, seasons=24), fit(frame[100:], 1, seasons=24)
    wanted = tfm.predict(frame[100:], own, 14, members=members).weights
    assert tfm.predict(frame[100:], model, 14, members=members).weights == pytest.approx(wanted)
    bare = tfm.predict(x[100:], model, 14, members=members, offset=100)
    assert bare.weights == pytest.approx(wanted)


def test_a_history_too_short_to_weigh_on_gives_equal_weights():
    assert tfm.predict(X[:8], horizon=9, members={"last": LAST}).weights["last"] == 0.5


@pytest.mark.parametrize("role", ["member", "rival"])
@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda *_: 1 / 0, RuntimeError, "failed .* ZeroDivisionError"),
        (lambda history: history, RuntimeError, "failed .* TypeError"),
        (lambda *given: LAST(*given) * torch.nan, ValueError, "not NaN or inf"),
        (lambda *given: LAST(*given)[4], ValueError, r"\(9, 2, 6, 5\), but .* \(2, 6, 5\)"),
        (lambda *_: None, TypeError, "gave a NoneType"),
        ("amazon/chronos-2", TypeError, "must be a function"),
    ],
)
def test_a_faulty_one_is_named(role, function, error, message):
    call = tfm.predict if role == "member" else tfm.backtest
    with pytest.raises(error, match=f"{role} 'mine' .*{message}"):
        call(X, tfm.hosvd(X, 1), horizon=2, **{f"{role}s": {"good": LAST, "mine": function}})


def test_a_backtest_with_members_is_a_loop_of_predictions():
    options = {"horizon": 4, "seasons": 12, "members": {"last": LAST}}
    wanted = torch.cat([tfm.forecast(X[:origin], **options) for origin in (92, 96)])
    assert_close(tfm.backtest(X, windows=2, **options).forecasts["torchtfm"], wanted)
