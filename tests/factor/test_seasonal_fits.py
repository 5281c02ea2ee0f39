"""Factor models of the departures from a season."""

import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import METHODS, RULES, choose, distance, estimate, hide, wave


@pytest.fixture
def plain(draw):
    return draw(96).x


@pytest.fixture
def x(plain):
    return plain + 20 * wave(96, 12, 9, 7).to(plain)


def phase_means(x, period):
    return x.unflatten(0, (-1, period)).mean(0).repeat(len(x) // period, 1, 1)


@pytest.mark.parametrize("method", METHODS)
def test_a_fit_is_that_of_the_departures(method, x):
    model, rest = estimate(method, x, seasons=(4, 12)), x - phase_means(x, 12)
    wanted = estimate(method, rest)
    assert model.seasons == (4, 12)
    assert distance(model, wanted) < 1e-7
    factors = tfm.transform(x, model)
    assert_close(factors, tfm.transform(rest, wanted))
    assert_close(tfm.reconstruct(factors, model) - x, tfm.reconstruct(factors, wanted) - rest)
    assert_close(tfm.explained_variance(x, model), tfm.explained_variance(rest, wanted))


@pytest.mark.parametrize("rule", RULES)
def test_a_season_is_not_counted_among_the_factors(rule, x):
    assert choose(rule, x, seasons=12).rank == choose(rule, x - phase_means(x, 12)).rank


def test_seasons_are_found_on_request_only(x):
    assert (tfm.hooi(x, 2, seasons="auto").seasons, tfm.hooi(x, 2).seasons) == ((12,), ())


def test_seasons_that_are_not_nested(plain):
    seasons = 20 * (wave(96, 5, 9, 7) + wave(96, 7, 9, 7)).to(plain)
    with_them, without = (tfm.hooi(y, 2, seasons=(5, 7)) for y in (plain + seasons, plain))
    assert distance(with_them, without) < 1e-6


def test_an_offset_gives_the_phase(x):
    model, gappy = tfm.hooi(x, 2, seasons=12), hide(x, 0.1)
    factors = tfm.transform(x, model)
    assert_close(tfm.transform(x[5:], model, offset=5), factors[5:])
    assert_close(tfm.transform(tfm.Chunked(x[5:], memory=1 << 14), model, offset=5), factors[5:])
    assert_close(tfm.reconstruct(factors[5:], model, offset=5), tfm.reconstruct(factors, model)[5:])
    assert_close(tfm.impute(gappy[5:], model, offset=5), x[5:], rtol=0, atol=2)
    assert_close(tfm.forecast(x[5:], model, 3, offset=5), tfm.forecast(x, model, 3), rtol=0, atol=1)


def test_a_forecast_continues_the_season(x, plain):
    ahead = tfm.forecast(x[:89], tfm.hooi(x[:89], 2, seasons=12), 7)
    without = tfm.forecast(plain[:89], tfm.hooi(plain[:89], 2, seasons=12), 7)
    assert_close(ahead - without, (x - plain)[89:])


def test_chunks_batches_and_gaps(x, plain):
    wanted = tfm.hooi(x, 2, seasons=12)
    chunked = tfm.hooi(tfm.Chunked(x, memory=1 << 14), 2, seasons=12)
    batch = tfm.hooi(torch.stack([plain, x]), 2, seasons=12, batch_dims=1)
    assert_close([chunked.cycles[0], batch.cycles[0][1]], [wanted.cycles[0]] * 2)
    assert_close(tfm.transform(torch.stack([plain, x]), batch)[1], tfm.transform(x, wanted))
    assert distance(tfm.hooi(hide(x, 0.1), 2, seasons=12, allow_missing=True), wanted) < 0.05


def test_transform_compiles_whole(x):
    model = tfm.hooi(x, 2, seasons=12)
    compiled = torch.compile(tfm.transform, fullgraph=True, backend="eager")
    assert_close(compiled(x[5:], model, offset=5), tfm.transform(x, model)[5:])


@pytest.mark.parametrize(("step", "expanding"), [(1, False), (2, False), (7, True)])
def test_rolling_rows_are_separate_fits(step, expanding, x):
    rows, last = [], None
    for end in range(50, 96, step):
        start = 0 if expanding else end - 50
        model = tfm.hosvd(x[start:end], 2, seasons=12)
        last = tfm.align(model, last or model)
        rows.append(tfm.transform(x[end : end + step], last, offset=end - start))
    options = {"step": step, "expanding": expanding, "method": "hosvd", "seasons": 12}
    assert_close(tfm.rolling_factors(x, 2, window=50, **options), torch.cat(rows))


@pytest.mark.parametrize("seasons", [12, "auto"])
def test_rolling_factors_do_not_look_ahead(seasons, x):
    changed = x.clone()
    changed[70:] = 1e3 * wave(26, 5, 9, 7)
    ours, other = (
        tfm.rolling_factors(y, 2, window=50, method="hooi", seasons=seasons) for y in (x, changed)
    )
    assert_close(other[:20], ours[:20], rtol=0, atol=1e-10)


def test_bad_seasons(x):
    with pytest.raises(ValueError, match="too short for a season of 60"):
        tfm.fit(x, 2, seasons=60)
    with pytest.raises(ValueError, match="too short for a season of 12"):
        tfm.rolling_factors(x, 2, window=20, seasons=12)
    with pytest.raises(ValueError, match="name the periods"):
        tfm.fit(tfm.Chunked(x, memory=1 << 14), 2, seasons="auto")
