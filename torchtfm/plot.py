"""Pictures. Each function returns a matplotlib figure, and needs the extra `plot`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torchtfm._base.checks import ArrayLike, as_tensor, check_int, check_series_shape
from torchtfm._data.panel import Panel
from torchtfm._forecasting.prediction import Prediction
from torchtfm._model import FactorModel, RankEstimate, check_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["eigenvalues", "factors", "forecast", "loadings", "rank"]

_KEPT, _DROPPED, _LINE = "#1f5fa8", "#a9b1ba", "#c8452d"
_MOST_ROW_LABELS = 40
_MOST_PATHS = 24
_SHOWN_SERIES = 4
# Labels are the user's text: a "$" in one must not start a formula.
_AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}


def eigenvalues(model: FactorModel, *, count: int = 15) -> Figure:
    """Each mode's `count` leading eigenvalues, as shares of their sum. Those kept are dark."""
    _check_single(model)
    count = check_int(count, "count", 1)
    if not model.eigenvalues:
        raise ValueError("model has no eigenvalues, as it did not come from a fit")
    figure, axes = _panels(1, len(model.rank), 3.4, 2.8)
    for mode, (ax, spectrum) in enumerate(zip(axes[0], model.eigenvalues, strict=True)):
        values = _array(spectrum)
        _scree(ax, values[:count] / values.sum(), model.rank[mode], mode)
    axes[0, 0].set_ylabel("share of the eigenvalues' sum")
    return figure


def rank(estimate: RankEstimate | FactorModel) -> Figure:
    """The evidence behind a rank: the eigenvalues, the threshold and, if any, the votes."""
    evidence = estimate.rank_estimate if isinstance(estimate, FactorModel) else estimate
    if not isinstance(evidence, RankEstimate):
        raise TypeError(
            "estimate must be a RankEstimate, or a model whose rank a rule chose, "
            f"but is {estimate}"
        )
    figure, axes = _panels(2 if evidence.votes else 1, len(evidence.rank), 3.4, 2.6)
    for mode, chosen in enumerate(evidence.rank):
        _scree(axes[0, mode], _array(evidence.spectra[mode])[: max(12, chosen + 2)], chosen, mode)
        if evidence.thresholds:
            axes[0, mode].axhline(evidence.thresholds[mode], color=_LINE, label="threshold")
            axes[0, mode].legend(frameon=False)
        if evidence.votes:
            votes = _array(evidence.votes[mode])
            ranks = np.arange(len(votes))
            axes[1, mode].bar(ranks, votes, color=np.where(ranks == chosen, _KEPT, _DROPPED))
            axes[1, mode].set(xlabel="rank", ylabel="resamples' votes")
            axes[1, mode].locator_params(integer=True)
    axes[0, 0].set_ylabel(f"eigenvalue ({evidence.rule} rule)")
    return figure


def loadings(
    model: FactorModel, *, labels: Panel | Sequence[Sequence[object]] | None = None
) -> Figure:
    """A heat map of each mode's loadings. `labels` is a `Panel`, or each mode's row labels."""
    _check_single(model)
    names = (
        labels.modes if isinstance(labels, Panel) else [f"mode {k}" for k in range(len(model.rank))]
    )
    rows = labels.labels if isinstance(labels, Panel) else labels or [range(d) for d in model.dims]
    if (sizes := tuple(len(row) for row in rows)) != model.dims:
        raise ValueError(f"labels must have the model's sizes {model.dims}, but have {sizes}")
    height = 1.4 + 0.2 * min(max(model.dims), _MOST_ROW_LABELS)
    figure, axes = _panels(1, len(model.rank), 2.2 + 0.35 * min(max(model.rank), 10), height)
    matrices = [_array(loading) for loading in model.loadings]
    limit = max(np.abs(matrix).max() for matrix in matrices)
    for ax, matrix, name, row_labels in zip(axes[0], matrices, names, rows, strict=True):
        image = ax.imshow(
            matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
        )
        shown = range(0, len(matrix), math.ceil(len(matrix) / _MOST_ROW_LABELS))
        ax.set_yticks(shown, [str(row_labels[i]) for i in shown], **_AS_TYPED)
        ax.set_xticks(range(matrix.shape[1]))
        ax.set_xlabel("factor")
        ax.set_title(name, **_AS_TYPED)
    figure.colorbar(image, ax=axes, label="loading")
    return figure


def factors(values: ArrayLike, *, times: Sequence[object] | None = None) -> Figure:
    """The path of each factor in (T, r_1, ..., r_K), up to 24 of them. `times` labels the axis."""
    paths = _array(as_tensor(values, "values"))
    if paths.ndim < 2 or not 0 < math.prod(paths.shape[1:]) <= _MOST_PATHS or not len(paths):
        raise ValueError(
            f"values must have shape (T, r_1, ..., r_K), with 1 to {_MOST_PATHS} factors, but has "
            f"shape {paths.shape}; pass a slice"
        )
    if times is not None and len(times) != len(paths):
        raise ValueError(f"times must have {len(paths)} entries, but has {len(times)}")
    indices = list(itertools.product(*map(range, paths.shape[1:])))
    figure, axes = _panels(len(indices), 1, 8, 0.9 + 0.6 / len(indices), sharex=True)
    for column, (ax, index) in enumerate(zip(axes[:, 0], indices, strict=True)):
        ax.plot(paths.reshape(len(paths), -1)[:, column], color=_KEPT, linewidth=0.8)
        ax.set_ylabel(f"F{list(index)}")
    if times is not None:
        ticks, stamps = np.unique(np.linspace(0, len(paths) - 1, 6).astype(int)), list(times)
        axes[-1, 0].set_xticks(ticks, [str(stamps[t]) for t in ticks], **_AS_TYPED)
    axes[-1, 0].set_xlabel("time")
    figure.align_ylabels()
    return figure


def forecast(
    x: ArrayLike,
    prediction: Prediction | ArrayLike,
    *,
    series: Sequence[int | Sequence[int]] | None = None,
    level: float = 0.95,
    n_past: int | None = None,
) -> Figure:
    """The end of `x`, its forecast and, for a `Prediction`, the band at `level`.

    Args:
        series: The index of each series to draw, such as `[(0, 3), (2, 1)]`, up to 24 of them. By
            default the four that vary most.
        n_past: The time points of `x` to draw; by default four times the horizon, and at least 48.
    """
    history = as_tensor(x, "x")
    check_series_shape(tuple(history.shape))
    band = None
    if isinstance(prediction, Prediction):
        band, prediction = prediction.interval(level), prediction.mean
    mean = _array(as_tensor(prediction, "prediction"))
    if mean.shape[1:] != history.shape[1:] or not len(mean):
        raise ValueError(
            f"prediction must have the dimensions of x, {tuple(history.shape[1:])}, after its "
            f"steps, but has shape {mean.shape}"
        )
    n_past = max(4 * len(mean), 48) if n_past is None else check_int(n_past, "n_past", 1)
    past = _array(history[-n_past:])
    indices = _liveliest(past) if series is None else _series_indices(series, past.shape[1:])
    before, after = np.arange(-len(past), 0) + len(history), np.arange(len(mean)) + len(history)
    figure, axes = _panels(len(indices), 1, 8, 1.4 + 0.8 / len(indices), sharex=True)
    for ax, index in zip(axes[:, 0], indices, strict=True):
        cells: Any = (slice(None), *index)
        # Dots, since a line shows neither a lone step nor a value between two gaps.
        ax.plot(before, past[cells], ".-", color=_KEPT, lw=0.8, ms=2, label="history")
        ax.plot(after, mean[cells], ".-", color=_LINE, lw=1.2, ms=3, label="forecast")
        if band:
            edges = after if len(after) > 1 else after + np.array([-0.4, 0.4])
            low, high = (_array(bound[cells]) for bound in band)
            name = f"{100 * level:g}% interval"
            ax.fill_between(edges, low, high, color=_LINE, alpha=0.2, lw=0, label=name)
        ax.set_ylabel(f"x{list(index)}")
    handles, names = axes[0, 0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside upper right", ncols=3, frameon=False)
    axes[-1, 0].set_xlabel("time")
    figure.align_ylabels()
    return figure


def _liveliest(past: NDArray[Any]) -> list[tuple[int, ...]]:
    spreads = np.ma.masked_invalid(past.reshape(len(past), -1)).std(0).filled(-1)
    chosen = np.argsort(-spreads, kind="stable")[:_SHOWN_SERIES]
    return [tuple(map(int, np.unravel_index(flat, past.shape[1:]))) for flat in chosen]


def _series_indices(series: Any, dims: tuple[int, ...]) -> list[tuple[int, ...]]:
    given = series.tolist() if hasattr(series, "tolist") else series
    entries = given if isinstance(given, Sequence) else []
    indices = [entry if isinstance(entry, Sequence) else [entry] for entry in entries]
    if not 0 < len(indices) <= _MOST_PATHS or any(len(index) != len(dims) for index in indices):
        raise ValueError(
            f"series must list 1 to {_MOST_PATHS} indices, each with an entry for every mode, as "
            f"in {[(0,) * len(dims)]}, but is {series!r}"
        )
    return [
        tuple(check_int(row, f"series' row of mode {k}", 0, dims[k] - 1) for k, row in enumerate(i))
        for i in indices
    ]


def _panels(
    rows: int, columns: int, width: float, height: float, **more: Any
) -> tuple[Figure, Any]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib: pip install matplotlib") from error
    size = columns * width, rows * height
    return pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained", **more)


def _scree(ax: Any, values: NDArray[Any], kept: int, mode: int) -> None:
    numbers = np.arange(1, len(values) + 1)
    ax.plot(numbers, values, color=_DROPPED, zorder=1)
    ax.scatter(numbers, values, c=np.where(numbers <= kept, _KEPT, _DROPPED), zorder=2)
    if values.max() > 0 and values.max() > 30 * np.median(values):
        ax.set_yscale("log", nonpositive="mask")
    ax.set(title=f"mode {mode}: rank {kept}", xlabel="eigenvalue number")
    ax.locator_params("x", integer=True)


def _check_single(model: FactorModel) -> None:
    if check_model(model).batch_shape:
        raise ValueError(f"model must be of one series, but is a batch of {model.batch_shape}")


def _array(tensor: Any) -> NDArray[Any]:
    array: NDArray[Any] = tensor.detach().cpu().double().numpy()
    return array
