"""The keywords that estimators and rank rules share, and their checks."""

from typing import TypedDict

from torchtfm._base.checks import as_tensor, check_finite, check_flag
from torchtfm._estimation.problem import Method, Rule, Start
from torchtfm._linalg.eigen import orthonormalize
from torchtfm._linalg.modes import Loadings
from torchtfm._model import CentredModel, FactorModel
from torchtfm._series.series import Series
from torchtfm._series.source import Chunked, Sharded
from torchtfm._timeseries.seasonality.periods import Seasons


class RuleOptions(TypedDict, total=False):
    """The keywords that every rank rule shares with `fit`."""

    center: bool
    standardize: bool
    seasons: Seasons
    allow_missing: bool
    progress: bool | None


class Options(RuleOptions, total=False):
    """The keywords that every estimator shares with `fit`."""

    batch_dims: int
    differentiable: bool


def options_of(model: CentredModel, progress: bool | None) -> RuleOptions:
    """Those that fit such a model again, to data in which NaN is a gap."""
    return RuleOptions(
        center=bool(model.mean.any()),
        standardize=model.scale is not None,
        seasons=model.seasons,
        allow_missing=True,
        progress=progress,
    )


def check_keywords(name: str, options: RuleOptions, allowed: type) -> None:
    for key, value in options.items():
        if key not in allowed.__annotations__:
            raise TypeError(f"{name}() got an unexpected keyword argument {key!r}")
        if key not in ("batch_dims", "seasons") and not (key == "progress" and value is None):
            check_flag(value, key)


def check_combination(method: Method, x: object, rank: object, options: Options) -> None:
    if isinstance(rank, Rule) and options.get("batch_dims"):
        raise ValueError(
            f"a batch is fitted at one given rank, but rank is {rank.name!r}; pass integers"
        )
    if not options.get("differentiable"):
        return
    if not method.is_differentiable:
        raise ValueError(
            f"{method.name} cannot pass gradients; differentiable=True works with hosvd, hooi "
            "and iterative_projection"
        )
    if options.get("allow_missing") or isinstance(x, Chunked | Sharded):
        raise ValueError("differentiable=True needs x in memory, and allow_missing=False")


def starting_loadings(start: Start, raw: Series) -> Loadings:
    given = start.loadings if isinstance(start, FactorModel) else start
    if not isinstance(given, list | tuple):
        raise TypeError(
            f"start must be a FactorModel or a sequence of (d_k, n) tensors, but is a "
            f"{type(start).__name__}"
        )
    if len(given) != len(raw.dims):
        raise ValueError(f"start must have {len(raw.dims)} modes, but has {len(given)}")
    loadings = []
    for mode, (entry, size) in enumerate(zip(given, raw.dims, strict=True)):
        name = f"start of mode {mode}"
        columns = as_tensor(entry, name).detach()
        columns = columns[:, None] if columns.ndim == 1 else columns
        shape = tuple(columns.shape)
        if shape[:-1] not in ((size,), (*raw.source.batch_shape, size)) or not shape[-1]:
            raise ValueError(f"{name} must have shape ({size}, n), but has shape {shape}")
        check_finite(columns, name)
        if not columns[..., 0].any(-1).all():
            raise ValueError(f"{name} must give a direction, but its first column is zero")
        basis = orthonormalize(columns).to(raw.like)
        loadings.append(basis.reshape(-1, *basis.shape[-2:]).expand(raw.batch_size, -1, -1))
    return loadings
