import functools
import itertools

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from building import TESTS
from helpers import hide, persistent, seeded, wave

R_ANSWERS = np.load(TESTS / "data" / "tensor_ar.npz")


def products(model):
    return torch.stack([functools.reduce(torch.kron, lag) for lag in model.coefficients]).cpu()


def simulated(length=300, dims=(4, 3), weights=(0.7,), seed=0):
    """By the Kronecker products, which are returned too. Each is a weight times a rotation."""
    random = np.random.default_rng(seed)
    truth = [
        weight
        * functools.reduce(np.kron, [np.linalg.qr(random.normal(size=(d, d)))[0] for d in dims])
        for weight in weights
    ]
    rows = random.normal(size=(length, np.prod(dims)))
    for time, lag in itertools.product(range(len(weights), length), range(len(weights))):
        rows[time] += truth[lag] @ rows[time - lag - 1]
    return torch.from_numpy(rows.reshape(length, *dims)), torch.from_numpy(np.array(truth))


@pytest.mark.parametrize("method", ["lse", "mle"])
@pytest.mark.parametrize(("name", "lags"), [("matrix", 1), ("matrix_lags2", 2), ("order3", 1)])
def test_it_gives_the_answers_of_tensorts(name, lags, method, device):
    model = tfm.tensor_ar(torch.tensor(R_ANSWERS[f"{name}_x"], device=device), lags, method=method)
    assert model.converged
    np.testing.assert_allclose(products(model), R_ANSWERS[f"{name}_{method}"], rtol=0, atol=1e-8)
    for matrix in (a for lag in model.coefficients for a in lag[:-1]):
        assert matrix.norm().item() == pytest.approx(1)
        assert matrix.max() == matrix.abs().max()


def test_one_mode_is_a_vector_autoregression():
    x = simulated(100, (5,), (0.5, 0.3))[0]
    rows = x - x.mean(0)
    slopes = torch.linalg.lstsq(torch.cat([rows[1:-1], rows[:-2]], 1), rows[2:]).solution
    for method in ("lse", "mle"):
        assert_close(products(tfm.tensor_ar(x, 2, method=method)), slopes.view(2, 5, 5).mT)


def test_it_passes_the_local_optimum_by_the_identity():
    """Of two orthogonal Kronecker terms, the identity is the weaker."""
    turn = torch.tensor([[0.0, 1], [-1, 0]], dtype=torch.float64)
    stronger = 0.55 * torch.kron(turn, turn)
    rows = torch.randn(20000, 4, generator=seeded(), dtype=torch.float64).numpy()
    step = stronger.numpy() + 0.3 * np.eye(4)
    for time in range(1, len(rows)):
        rows[time] += step @ rows[time - 1]
    fitted = products(tfm.tensor_ar(rows.reshape(-1, 2, 2)))[0]
    assert (fitted * stronger).sum() > 0.9 * fitted.norm() * stronger.norm()


def test_the_likelihood_gains_where_the_noise_is_uneven():
    """Least squares learns the first mode from one loud column, and the likelihood from all six."""
    x = persistent(300, 8, 6, slope=0.6) * torch.tensor([1, 1, 1, 1, 1, 10.0])
    lse, mle = (
        (tfm.tensor_ar(x, method=method).coefficients[0][0] - torch.eye(8) / 8**0.5).norm()
        for method in ("lse", "mle")
    )
    assert mle < 0.6 * lse


@pytest.mark.parametrize(("dims", "lags"), [((4, 3), 1), ((4, 3), 3), ((12, 11), 2)])
def test_the_spectral_radius_is_the_companion_matrix_s(dims, lags):
    model = tfm.tensor_ar(simulated(100, dims, (0.5, 0.3))[0], lags)
    size = np.prod(dims)
    companion = np.eye(lags * size, k=-size)
    companion[:size] = np.hstack(products(model).numpy())
    assert model.spectral_radius == pytest.approx(abs(np.linalg.eigvals(companion)).max(), rel=0.01)


def test_an_explosive_fit_warns():
    with pytest.warns(UserWarning, match="not stationary: its spectral radius is 1.0"):
        tfm.tensor_ar(simulated(150, weights=(1.03,))[0])


@pytest.mark.parametrize("noise", ["kronecker", "full"])
def test_forecasts_and_their_bands_are_the_formula(noise):
    x = simulated(weights=(0.5, 0.3))[0] + 7
    model = tfm.tensor_ar(x, 2, noise=noise)
    first, second = products(model)
    sizes = model.noise_scale.flatten()
    tied = torch.kron(*model.noise_correlations)
    covariance = (model.series_correlations if noise == "full" else tied) * sizes * sizes[:, None]
    path, responses = (
        list((x - model.mean).flatten(1)),
        [torch.zeros(12, 12).double(), torch.eye(12).double()],
    )
    for _ in range(4):
        path.append(first @ path[-1] + second @ path[-2])
        responses.append(first @ responses[-1] + second @ responses[-2])
    variances = torch.stack([(r @ covariance @ r.T).diagonal() for r in responses[1:5]]).cumsum(0)
    ahead = tfm.predict(x, model, 4)
    assert_close(ahead.mean, torch.stack(path[-4:]).view(4, 4, 3) + model.mean)
    assert_close(tfm.forecast(x[-2:], model, 4), ahead.mean)
    assert_close(ahead.interval()[1] - ahead.mean, 1.959964 * variances.sqrt().view(4, 4, 3))
    paths = ahead.sample(4000, generator=seeded())
    assert_close(paths.mean(0), ahead.mean, rtol=0, atol=0.1)
    assert_close(paths.var(0).flatten(1), variances, rtol=0.1, atol=0)


def test_the_bands_of_many_series_come_from_a_sample_of_shocks():
    x = persistent(60, 40, 30, slope=0.8)
    ahead = tfm.predict(x, tfm.tensor_ar(x), 3)
    widths = (ahead.quantile(0.8413) - ahead.mean).mean((1, 2))
    assert_close(widths, (1 - 0.64 ** torch.arange(1, 4.0)).sqrt().double(), rtol=0.05, atol=0)


def test_a_backtest_fits_anew_and_beats_the_simple_methods():
    x = simulated(500, weights=(0.9,))[0] + 3 * wave(500, 6, 4, 3)
    scores = tfm.backtest(x, tfm.tensor_ar(x, seasons=6), horizon=2, level=0.9)
    errors = dict(scores.rmse)
    assert errors.pop("torchtfm") < 0.7 * min(errors.values())
    assert scores.coverage == pytest.approx(0.9, abs=0.03)
    other = tfm.tensor_ar(torch.randn(50, 4, 3), seasons=6)
    assert tfm.backtest(x, other, horizon=2, level=0.9).rmse == scores.rmse


@pytest.mark.parametrize("share", [None, 0.4])
def test_gaps_leave_the_noise_and_the_memory_true(share):
    x = torch.randn(600, 4, 3, dtype=torch.float64, generator=seeded())
    for t in range(1, 600):
        x[t] += 0.5 * x[t - 1]
    if share:
        x = hide(x, share)
    else:
        x[:300, 0] = torch.nan
    model = tfm.tensor_ar(x, allow_missing=True)
    assert float(model.noise_scale[0].mean()) == pytest.approx(1, abs=0.07)
    assert float(torch.kron(*model.coefficients[0]).diag().mean()) == pytest.approx(0.5, abs=0.04)


def test_gaps():
    x, truth = simulated(400, weights=(0.8,))
    gappy = hide(x, 0.03)
    with pytest.raises(ValueError, match="allow_missing"):
        tfm.tensor_ar(gappy)
    model = tfm.tensor_ar(gappy, allow_missing=True)
    assert (products(model) - truth).norm() < 0.15 * truth.norm()
    gappy[-1] = torch.nan
    late, earlier = tfm.predict(gappy, model, 2), tfm.predict(gappy[:-1], model, 3)
    assert_close(late.interval(), tuple(bound[1:] for bound in earlier.interval()))


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        (torch.float32, 1e20, 0),
        (torch.float32, 1e-20, 0),
        (torch.float32, 1, 1e3),
        (torch.float64, 1e200, 0),
    ],
)
@pytest.mark.parametrize("method", ["lse", "mle"])
def test_units_and_offsets_do_not_matter(method, dtype, scale, offset):
    x = simulated()[0]
    moved = (x * scale + offset).to(dtype)
    model, wanted = tfm.tensor_ar(moved, method=method), tfm.tensor_ar(x, method=method)
    assert model.converged
    assert_close(products(model), products(wanted).to(dtype), rtol=0, atol=1e-3)
    high = (tfm.predict(moved, model, 2).interval()[1] - offset) / scale
    assert_close(high, tfm.predict(x, wanted, 2).interval()[1].to(dtype), rtol=0, atol=1e-2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["lse", "mle"])
def test_constant_and_repeated_rows(method, dtype):
    x = persistent(200, 5, 4, slope=0.6).to(dtype)
    x[:, :, 3] = x[:, :, 0]
    x[:, 1] = 2
    model = tfm.tensor_ar(x, method=method)
    ahead = tfm.forecast(x, model, 1)[0]
    assert model.converged
    assert_close(ahead[1], x[0, 1])
    assert (ahead - 0.6 * x[-1] - 0.4 * model.mean).abs().max() < 0.4


def test_chunks_give_the_fit_in_memory():
    x = simulated(weights=(0.5, 0.3))[0]
    chunked = tfm.Chunked(x.numpy(), memory=1 << 15)
    model, wanted = (tfm.tensor_ar(data, 2, seasons=5) for data in (chunked, x))
    assert_close(model.coefficients, wanted.coefficients)
    assert_close(tfm.predict(chunked, model, 3).interval(), tfm.predict(x, wanted, 3).interval())


def test_bad_arguments():
    x = simulated(30)[0]
    model = tfm.tensor_ar(x, 2)
    for kind, message, call in [
        (ValueError, "lags must be at least 1", lambda: tfm.tensor_ar(x, 0)),
        (ValueError, "method must be one of 'lse', 'mle'", lambda: tfm.tensor_ar(x, method="ml")),
        (ValueError, "too short: each row of mode 0 has 80 coeff", lambda: tfm.tensor_ar(x, 20)),
        (ValueError, "at most 8192 regressors", lambda: tfm.tensor_ar(torch.zeros(3, 9000))),
        (
            TypeError,
            "unexpected keyword argument 'batch_dims'",
            lambda: tfm.tensor_ar(x, batch_dims=1),
        ),
        (ValueError, "the model's lags need 2", lambda: tfm.forecast(x[:1], model, 2)),
        (ValueError, r"must have shape \(T, 4, 3\)", lambda: tfm.forecast(x.mT, model, 2)),
        (ValueError, "x must be finite", lambda: tfm.forecast(x / 0, model, 2)),
        (
            ValueError,
            "seasons cannot be given with a TensorAR",
            lambda: tfm.predict(x, model, 2, seasons=4),
        ),
        (ValueError, "lags cannot be given", lambda: tfm.backtest(x, model, lags=4)),
        (
            TypeError,
            "a StateSpace or None, but is a int; did you mean horizon=3",
            lambda: tfm.backtest(x, 3),
        ),
        (TypeError, "but is a TensorAR", lambda: tfm.transform(x, model)),
    ]:
        with pytest.raises(kind, match=message):
            call()
