"""What many tests share: the lists of methods, seeded calls, and comparisons of models."""

import contextlib
from unittest import mock

import pytest
import torch

import torchtfm as tfm

METHODS = (
    "iterative_projection",
    "pre_averaging",
    "max_ratio",
    "full_sum",
    "hosvd",
    "hooi",
    "tipup",
    "topup",
    "itipup",
    "itopup",
    "whitened",
    "huber",
    "truncated",
    "pairwise",
)
RULES = ("bootstrap", "ratio", "ic", "contrast", "validation")
DRAWING = (
    "iterative_projection",
    "pre_averaging",
    "max_ratio",
    "whitened",
    "bootstrap",
    "contrast",
    "validation",
)
# For tests of another subject, whose data or rank give the default `fit` cause to warn.
IN_DOUBT = pytest.mark.filterwarnings("ignore:this fit cannot be trusted")


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def estimate(method, x, rank=2, **options):
    """Through the method's own function, with a fixed seed."""
    if method in DRAWING:
        options.setdefault("generator", seeded())
    return getattr(tfm, method)(x, rank, **options)


def choose(rule, x, **options):
    if rule in DRAWING:
        options.setdefault("generator", seeded())
    return getattr(tfm, f"{rule}_rank")(x, **options)


def distance(a, b):
    """The worst mode's distance, by the definition. Each argument is a model, or loadings."""

    def projector(columns):
        basis = torch.linalg.qr(torch.as_tensor(columns).detach().cpu().double())[0]
        return basis @ basis.mT

    pairs = zip(getattr(a, "loadings", a), getattr(b, "loadings", b), strict=True)
    gaps = [torch.linalg.matrix_norm(projector(p) - projector(q), 2).max() for p, q in pairs]
    return torch.stack(gaps).max().item()


def assert_orthonormal(model):
    for loading in model.loadings:
        gram = loading.mT @ loading
        identity = torch.eye(gram.shape[-1]).to(gram).expand_as(gram)
        torch.testing.assert_close(gram, identity, rtol=0, atol=300 * torch.finfo(gram.dtype).eps)
    assert all(tensor.isfinite().all() for tensor in (model.mean, *model.eigenvalues))


def hide(x, share, seed=0):
    hidden = torch.rand(x.shape, generator=seeded(seed), device="cpu") < share
    return x.masked_fill(hidden.to(x.device), torch.nan)


def rms(values):
    return torch.as_tensor(values).square().mean().sqrt().item()


def persistent(*shape, slope, seed=0):
    """Independent AR(1) series with unit variance, time first."""
    series = torch.randn(shape, generator=seeded(seed), dtype=torch.float64)
    for time in range(1, len(series)):
        series[time] = slope * series[time - 1] + (1 - slope**2) ** 0.5 * series[time]
    return series


def one_factor(length, slope, noise, seed=0):
    """A (length, 6, 5) series around zero, and its common part."""
    weights = torch.linspace(0.6, 1.4, 6)[:, None] * torch.linspace(1.3, 0.7, 5)
    common = persistent(length, 1, 1, slope=slope, seed=seed) * weights
    return common + noise * persistent(length, 6, 5, slope=0, seed=seed + 1), common


def cp_series(length=200, dims=(14, 11, 9), rank=3, size=15.0, seed=0):
    """Persistent factors in white noise, and their unit profiles, at cosines of about 0.5."""
    random = {"generator": seeded(seed), "dtype": torch.float64}
    profiles = [torch.randn(d, rank, **random) + torch.randn(d, 1, **random) for d in dims]
    profiles = [a / a.norm(dim=0) for a in profiles]
    factors = size * persistent(length, rank, slope=0.7, seed=seed + 1)
    return outer_sum(factors, profiles) + torch.randn(length, *dims, **random), profiles


def outer_sum(factors, profiles):
    modes = "ijkl"[: len(profiles)]
    return torch.einsum(f"tr,{','.join(m + 'r' for m in modes)}->t{modes}", factors, *profiles)


def wave(length, period, *dims):
    """A sine with its own phase in each series."""
    phases = 6 * torch.rand(dims, generator=seeded(period), dtype=torch.float64)
    return torch.sin(
        torch.arange(length).view(-1, *[1] * len(dims)).double() * 2 * torch.pi / period + phases
    )


def shops(length, *dims):
    """Weekly sales around 20, with shocks that all share, and those of each first row."""
    noise = [
        torch.randn(length, *shape, generator=seeded(n))
        for n, shape in enumerate([(1, 1), (dims[0], 1), dims])
    ]
    week = 3 * torch.sin(torch.arange(length) * 2 * torch.pi / 7)[:, None, None]
    return (
        20
        + 5 * torch.rand(dims, generator=seeded())
        + week
        + 0.7 * noise[0]
        + 0.5 * noise[1]
        + noise[2]
    )


def tiles_of_size(series):
    """Within this, a panel of any length is cut into tiles of so many series."""
    stack = contextlib.ExitStack()
    for module in ("_forecast.ensemble.tiled_fit", "_impute.tiled"):
        stack.enter_context(mock.patch(f"torchtfm.{module}.series_per_tile", return_value=series))
    return stack
