"""Every public function that computes, as a call on float32 data on a given device."""

import dataclasses
import datetime
import functools
import warnings
import zoneinfo

import torch
from torch import Tensor

import torchtfm as tfm
from helpers import METHODS, RULES, choose, cp_series, estimate, hide, one_factor, seeded, wave


@functools.cache
def _made_up():
    noisy = tfm.simulate(48, (6, 5), 2, noise="independent", noise_scale=0.2, generator=seeded()).x
    seasonal = 10 + one_factor(48, 0.8, 0.3)[0] + 2 * wave(48, 6, 6, 5)
    return noisy.float(), seasonal.float(), torch.randn(54, generator=seeded(), dtype=torch.float64)


class Data:
    def __init__(self, device):
        x, seasonal, self.covariate = _made_up()  # The covariate stays on the host, in float64.
        self.device, self.x, self.seasonal = device, x.to(device), seasonal.to(device)
        self.gappy = hide(self.seasonal, 0.1)

    @functools.cached_property
    def model(self):
        return tfm.hooi(self.x, 2)


def _predictions(data):
    model = tfm.fit_dynamics(data.gappy, 6, covariates=data.covariate)
    ahead = tfm.predict(data.gappy, model, 6, covariates=data.covariate)
    return [
        ahead.mean,
        ahead.interval(0.9),
        ahead.quantile(0.3),
        ahead.sample(2, generator=seeded()),
    ]


def _effects(data):
    """Dates, a clock change, a covariate of each kind, a closure and the correction."""
    draws = torch.randn(2, 54, 6, 5, generator=seeded(), dtype=torch.float64)
    start = datetime.datetime(2024, 3, 30, tzinfo=datetime.UTC)
    hours = (start + datetime.timedelta(hours=n) for n in range(48))
    times = tuple(hour.astimezone(zoneinfo.ZoneInfo("Europe/Berlin")) for hour in hours)
    known = {"price": 3 + draws[0].clamp(-2, 2), "open": draws[1, :, :, :1] > -1}
    known["sky"] = ["sun" if value > 0 else "rain" for value in data.covariate.tolist()]
    factor = known["open"] * (1 + (data.covariate > 0))[:, None, None] / known["price"]
    values = data.gappy * factor[:48].float().to(data.device)
    labels = tuple("abcdef"), tuple("vwxyz")
    x = tfm.Panel(values=values, times=times, labels=labels, modes=("i", "j"))
    model = tfm.fit_dynamics(x, 6, covariates=known, nonlinear=True)
    ahead = tfm.predict(x, model, 6, covariates=known)
    by_clock = tfm.hooi(x, 1, seasons=(6, 8.5), allow_missing=True)
    return [ahead.mean.values, ahead.quantile(0.3).values, model.effects["price"], by_clock.cycles]


def _uses(data):
    factors = tfm.transform(data.x, data.model)
    return [
        tfm.reconstruct(factors, data.model),
        tfm.transform(hide(data.x, 0.1), data.model, allow_missing=True),
        tfm.explained_variance(data.x, data.model),
        tfm.align(tfm.varimax(data.model), data.model),
        tfm.subspace_distance(data.model.loadings[0], factors[:6, 0]),
        tfm.summary(data.x, data.model).shares,
    ]


def _autoregression(data):
    model = tfm.tensor_ar(data.seasonal, 2, method="mle", seasons=6, standardize=True)
    ahead = tfm.predict(data.gappy, model, 3)
    scores = tfm.backtest(data.x, tfm.tensor_ar(data.x), n_scored=2)
    return [model, ahead.interval(), ahead.sample(2, generator=seeded()), scores]


def _hard_data(data):
    """A sentinel, a launch, a stop, a slump, rare counts and lumpy amounts."""
    x = data.gappy.clone()
    x[20, 0, 0], x[:40, 1, 1], x[36:, 2, 2] = 9999, 0, 0
    x[10:16, 3, 3] /= 1000
    x[:, 4, :2] = data.x[:, 4, :2].clamp_min(0)
    x[:, 4, 0] = x[:, 4, 0].ceil()
    with warnings.catch_warnings(action="ignore", category=tfm.OutlierWarning):
        model = tfm.fit_dynamics(x[:44], 6)
        ahead = tfm.predict(x, model, 3, bounds=(0, 12))
    total = ahead.sum({0: [0, 1] * 3})
    return [tfm.anomalies(x, model), ahead.mean, total.mean, total.quantile(0.5)]


def _state_space(data):
    """A quarterly column, a wild time, a typo and a revision."""
    new = hide(data.x, 0.1)
    new[0::3, :, 4] = new[1::3, :, 4] = new[-1, :, 4] = torch.nan
    new[20], new[30, 0, 0] = 30 * new[20], 9999
    with warnings.catch_warnings(action="ignore", category=tfm.OutlierWarning):
        model = tfm.state_space(new, (1, 2), lags=1, aggregated={4: "mean"}, max_iter=3, tol=0)
    old = new[:-1].clone()
    old[-2] += 0.1
    ahead = tfm.predict(new, model, 2, scenario={(0, 0): [1.0]})
    return [
        *(model, tfm.news(old, new, model, (-1, 0, 4)), ahead.sample(2, generator=seeded())),
        *(use(new, model, quantiles=[0.1, 0.5]) for use in (tfm.impute, tfm.transform)),
        tfm.sample_gaps(new, 2, model=model, generator=seeded()),
    ]


def _responses(data):
    x, results = data.x[:, :3, :2] + data.x[:, 3:, 3:].flip(0), []
    gappy, options = hide(x, 0.03), {"n_resamples": 20, "shocks": "cholesky"}
    for model in (tfm.tensor_ar(x, "bic", method="mle"), tfm.state_space(x, 1, max_iter=2)):
        found = tfm.responses(model, 3, x=gappy, generator=seeded(), **options)
        results += [found.values, found.variance_shares, found.connectedness(0), found.interval()]
        results.append(tfm.responses(model, 3, x=x, **options).history())
    model = tfm.tensor_ar(x, method="mle")
    return [*results, tfm.standard_errors(gappy, model, allow_missing=True), tfm.summary(x, model)]


def _structure(data):
    x = data.x - data.x.mean(0)
    x[24:], x[5] = x[24:].roll(1, 1), 50 * x[5]
    return [
        tfm.find_breaks(x, 2, n_resamples=40, generator=seeded()),
        tfm.kronecker_test(x, 2),
        tfm.main_effects(data.x),
        tfm.main_effects(hide(data.x, 0.05), 2, allow_missing=True).fitted,
    ]


def _factor_bands(data):
    ahead = tfm.predict(hide(data.x, 0.1), data.model, 3)
    scores = tfm.backtest(data.x, data.model, n_scored=2)
    return [ahead.interval(), ahead.sample(2, generator=seeded()), scores]


def _cp(data):
    x = cp_series(48, (6, 5), 2)[0].float().to(data.device)
    models = tfm.cp(x), tfm.cp(hide(x, 0.1), 2, lags=1, allow_missing=True)
    return [models, tfm.reconstruct(tfm.transform(x, models[0]), models[0])]


def _errors(data):
    errors = tfm.standard_errors(data.x, tfm.fit(data.x, 2, generator=seeded()))
    return [
        errors.interval(),
        tfm.standard_errors(hide(data.x, 0.1), data.model, allow_missing=True),
    ]


def _correlated(data):
    options = {"noise": "neighbours", "correlation": 0.7, "noise_scale": 0.5}
    x = tfm.simulate(60, (10, 9), generator=seeded(), **options).x.float().to(data.device)
    return [tfm.whitened(x, 2, generator=seeded()), tfm.contrast_rank(x, generator=seeded()).rank]


def _gradients(data):
    x = data.x.clone().requires_grad_()
    model = tfm.fit(x, 2, differentiable=True, generator=seeded())
    covariances = tfm.ops.projected_covariance(x, torch.ones(2, 5), 0)
    loss = model.loadings[0][0].square().sum() + model.eigenvalues[1][0].log() + covariances.mean()
    return [torch.autograd.grad(loss, x), tfm.ops.fibre_sum(data.x, torch.ones(2, 6), 1)]


def _windows(data):
    model, starts = tfm.fit_dynamics(data.seasonal, 6), torch.tensor([0, 7, 20])
    windows = torch.stack([data.gappy[start : start + 24] for start in starts.tolist()])
    ahead = tfm.predict(windows.requires_grad_(), model, 3, offset=starts)
    model = tfm.hooi(data.seasonal, 1, seasons=6)
    factors = tfm.transform(windows.detach(), model, offset=starts, allow_missing=True)
    return [torch.autograd.grad(ahead.mean.sum(), windows), ahead.quantile(0.3).detach(), factors]


def _outsiders(data):
    def last(history, horizon, covariates, levels):
        return history[-1].expand(1, horizon, -1, -1) + levels.view(-1, 1, 1, 1) - 0.5

    ahead = tfm.predict(data.x, data.model, 2, members={"last": last})
    scores = tfm.backtest(data.x, data.model, windows=2, rivals={"last": last})
    return [ahead.mean, ahead.quantile(0.3), ahead.sample(2, generator=seeded()), scores]


def _features(data):
    x, y = hide(data.x, 0.1), data.x[:, 0, 0].roll(1)
    return [tfm.transform(x, tfm.fit_features(x, target)) for target in (y, None)]


def _labelled(data):
    panel = tfm.Panel(
        values=data.x,
        times=tuple(range(48)),
        labels=(tuple("abcdef"), tuple("vwxyz")),
        modes=("i", "j"),
    )
    turned = dataclasses.replace(
        panel, values=data.x.flip(1), labels=(tuple("fedcba"), tuple("vwxyz"))
    )
    return tfm.transform(turned, tfm.hooi(panel, 2))


CALLS = {
    **{name: lambda data, name=name: estimate(name, data.x) for name in METHODS},
    **{f"{name}_rank": lambda data, name=name: choose(name, data.x) for name in RULES},
    "fit": lambda data: tfm.fit(data.x, generator=seeded()),
    "fit, thin": lambda data: tfm.fit(data.x[:, :3, :4], generator=seeded()),
    "fit, short": lambda data: tfm.fit(data.x.view(6, 48, 5), 1, generator=seeded()),
    "fit, one mode": lambda data: tfm.fit(data.x.flatten(1), generator=seeded()),
    "fit, three modes": lambda data: tfm.fit(data.x.view(48, 2, 3, 5), 1, generator=seeded()),
    "fit, huge": lambda data: tfm.hooi(data.x * 1e12, 2),
    "fit, gaps": lambda data: tfm.fit(
        data.gappy, 1, seasons=6, standardize=True, allow_missing=True, generator=seeded()
    ),
    "fit, batch": lambda data: tfm.fit(
        data.x.view(2, 24, 6, 5), 2, batch_dims=1, generator=seeded()
    ),
    "Chunked": lambda data: tfm.hooi(
        tfm.Chunked(data.x.cpu().numpy(), memory=1 << 14, device=data.device), 2
    ),
    "tensor_ar": _autoregression,
    "state_space": _state_space,
    "responses": _responses,
    "structure": _structure,
    "effects": _effects,
    "cp": _cp,
    "standard_errors": _errors,
    "correlated noise": _correlated,
    "labelled": _labelled,
    "uses of a model": _uses,
    "gradients": _gradients,
    "rolling_factors": lambda data: tfm.rolling_factors(
        data.x, 1, window=36, step=6, method="hooi"
    ),
    "regress_out": lambda data: tfm.regress_out(
        data.gappy, data.covariate[:48], allow_missing=True
    ),
    "simulate": lambda data: tfm.simulate_setting(
        "Ia", 5, (4, 3), generator=seeded(), dtype=torch.float32, device=data.device
    ),
    "impute, by a model": lambda data: tfm.impute(hide(data.x, 0.1), data.model),
    "forecast, by a model": lambda data: tfm.forecast(
        hide(data.x, 0.1), data.model, 2, allow_missing=True
    ),
    "predict, by a model": _factor_bands,
    "sample_gaps": lambda data: tfm.sample_gaps(data.gappy[:, :2], 1, generator=seeded()),
    "impute": lambda data: tfm.impute(data.gappy[:, :2], seasons=(), generator=seeded()),
    "predict": _predictions,
    "windows": _windows,
    "members and rivals": _outsiders,
    "fit_features": _features,
    "anomalies": _hard_data,
    "backtest": lambda data: tfm.backtest(data.seasonal - 10, horizon=3, n_scored=6),
}


def tensors_of(value):
    """All that a result holds, however deep."""
    if isinstance(value, Tensor):
        return [value]
    parts = vars(value) if hasattr(value, "__dict__") else value
    parts = list(parts.values()) if isinstance(parts, dict) else parts
    return (
        [t for part in parts for t in tensors_of(part)] if isinstance(parts, list | tuple) else []
    )
