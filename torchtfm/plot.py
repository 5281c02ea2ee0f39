"""Pictures. Each function returns a matplotlib figure, and needs the extra `plot`.

Labelled data and their models are drawn with their labels and times.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchtfm._base.axes import Axes, title_of
from torchtfm._base.checks import check_int, check_real, check_series_shape
from torchtfm._base.naming import default_modes
from torchtfm._base.publishing import publish
from torchtfm._base.text import printable
from torchtfm._factor.cp.model import CPModel
from torchtfm._factor.inference.standard_errors import StandardErrors
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._forecast.prediction import Prediction
from torchtfm._forecast.state_space.news_report import News, cell_title
from torchtfm._labels.kinds import is_labelled, taken_apart
from torchtfm._model import FactorModel, RankEstimate, check_has_factors, check_model, check_single
from torchtfm._plot.canvas import (
    AS_TYPED,
    DROPPED,
    KEPT,
    LINE,
    as_array,
    check_kind,
    legend_above,
    name_series,
    panels,
    scree,
    time_axis,
)
from torchtfm._plot.dynamics import coefficients, connectedness, history, responses
from torchtfm._plot.loadings import Mode, bars, heat_maps
from torchtfm._plot.paths import MOST_PATHS, Paths, leading, liveliest
from torchtfm._plot.structure import breaks, kronecker, main_effects
from torchtfm._plot.waterfall import waterfall

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "anomalies",
    "breaks",
    "coefficients",
    "connectedness",
    "eigenvalues",
    "factors",
    "forecast",
    "history",
    "kronecker",
    "loadings",
    "main_effects",
    "news",
    "rank",
    "responses",
]


def eigenvalues(model: FactorModel, *, count: int = 15) -> Figure:
    """Each mode's `count` leading eigenvalues, as shares of their sum. Those kept are dark.

    Args:
        model: A fitted `FactorModel`.
        count: The most eigenvalues to draw.

    Returns:
        A matplotlib figure.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> tfm.plot.eigenvalues(model).savefig("scree.png")
    """
    check_single(check_model(model))
    count = check_int(count, "count", 1)
    if not model.eigenvalues:
        raise ValueError("model has no eigenvalues, as it did not come from a fit")
    figure, axes = panels(1, len(model.rank), 3.4, 2.8)
    names = _mode_names(model, len(model.rank))
    for mode, (ax, spectrum) in enumerate(zip(axes[0], model.eigenvalues, strict=True)):
        values = as_array(spectrum)
        scree(ax, values[:count] / values.sum(), model.rank[mode], names[mode])
    axes[0, 0].set_ylabel("share of the eigenvalues' sum")
    return figure


def rank(estimate: RankEstimate | FactorModel | CPModel) -> Figure:
    """The evidence behind a rank: the eigenvalues, the threshold and, if any, the votes.

    Args:
        estimate: A `RankEstimate`, or a model whose rank a rule chose.

    Returns:
        A matplotlib figure.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> tfm.plot.rank(tfm.ratio_rank(x)).savefig("rank.png")
    """
    evidence = estimate.rank_estimate if isinstance(estimate, FactorModel | CPModel) else estimate
    if not isinstance(evidence, RankEstimate):
        raise TypeError(
            "estimate must be a RankEstimate, or a model whose rank a rule chose, "
            f"but is {estimate}"
        )
    figure, axes = panels(2 if evidence.votes else 1, len(evidence.rank), 3.4, 2.6)
    names = ["all series"] if evidence.rule == "cp" else _mode_names(estimate, len(evidence.rank))
    for mode, name in enumerate(names):
        chosen = evidence.rank[mode]
        scree(axes[0, mode], as_array(evidence.spectra[mode])[: max(12, chosen + 2)], chosen, name)
        if evidence.thresholds:
            axes[0, mode].axhline(evidence.thresholds[mode], color=LINE, label="threshold")
            axes[0, mode].legend(frameon=False)
        if evidence.votes:
            votes = as_array(evidence.votes[mode])
            ranks = np.arange(len(votes))
            axes[1, mode].bar(ranks, votes, color=np.where(ranks == chosen, KEPT, DROPPED))
            axes[1, mode].set(xlabel="rank", ylabel="resamples' votes")
            axes[1, mode].locator_params(integer=True)
    axes[0, 0].set_ylabel(f"eigenvalue ({evidence.rule} rule)")
    return figure


def loadings(
    model: FactorModel | CPModel | StateSpace,
    *,
    labels: Any = None,
    errors: StandardErrors | None = None,
    level: float = 0.95,
) -> Figure:
    """A heat map of each mode's loadings or, with `errors`, bars with their intervals.

    Args:
        model: A `FactorModel`, a `CPModel` or a `StateSpace`. Free loadings make one mode.
        labels: Each mode's row labels. For a model that has none, it may also be labelled data.
        errors: The model's `standard_errors`.
        level: The confidence level of the intervals.

    Returns:
        A matplotlib figure.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> tfm.plot.loadings(model, labels=["abcdefghij", range(8)]).savefig("loadings.png")
    """
    model = model._factor_model() if isinstance(model, StateSpace) else model
    model = check_single(check_has_factors(model))
    if errors is not None:
        _check_errors(errors, model)
        model = model if model.labels else errors.model
    names, rows = _mode_names(model, len(model.dims)), labels
    if is_labelled(labels):
        names, rows = (names, None) if model.labels else taken_apart(labels, "labels").axes
    rows = rows or model.labels or [range(size) for size in model.dims]
    if (sizes := tuple(len(row) for row in rows)) != model.dims:
        raise ValueError(f"labels must have the model's sizes {model.dims}, but have {sizes}")
    modes = list(map(Mode, names, rows, map(as_array, model.loadings)))
    if errors is None:
        return heat_maps(modes)
    return bars(modes, [as_array(high - low) / 2 for low, high in errors.interval(level)], level)


def factors(values: Any, *, times: Sequence[object] | None = None) -> Figure:
    """The path of each factor, up to 24 of them.

    Args:
        values: (T, r_1, ..., r_K), bare or labelled.
        times: The labels of the time axis. By default those of `values`, or else numbers.

    Returns:
        A matplotlib figure.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> tfm.plot.factors(tfm.transform(x, model)).savefig("factors.png")
    """
    given = Paths.of(values, "values")
    paths, times = as_array(given.values), given.times if times is None else times
    if paths.ndim < 2 or not 0 < math.prod(paths.shape[1:]) <= MOST_PATHS or not len(paths):
        raise ValueError(
            f"values must have shape (T, r_1, ..., r_K), with 1 to {MOST_PATHS} factors, but has "
            f"shape {paths.shape}; pass a slice"
        )
    if times is not None and len(times) != len(paths):
        raise ValueError(f"times must have {len(paths)} entries, but has {len(times)}")
    indices = list(itertools.product(*map(range, paths.shape[1:])))
    figure, axes = panels(len(indices), 1, 8, 0.9 + 0.6 / len(indices), sharex=True)
    places = time_axis(axes[-1, 0], range(len(paths)) if times is None else list(times))
    for column, (ax, index) in enumerate(zip(axes[:, 0], indices, strict=True)):
        ax.plot(places, paths.reshape(len(paths), -1)[:, column], color=KEPT, linewidth=0.8)
        ax.set_ylabel(f"F{list(index)}")
    figure.align_ylabels()
    return figure


def forecast(
    x: Any,
    prediction: Any,
    *,
    series: Sequence[Any] | None = None,
    level: float = 0.95,
    n_past: int | None = None,
    actual: Any = None,
) -> Figure:
    """The end of `x`, its forecast and, for a `Prediction`, the band at `level`.

    Args:
        x: The history, bare or labelled. If it has the forecast's times too, its values there are
            drawn as the actual ones.
        prediction: What `predict` or `forecast` gave for it.
        series: The labels or the index of each series to draw, such as `[(0, 3), (2, 1)]`, up to 24
            of them. By default the four that vary most.
        level: The probability of the band.
        n_past: The time points of `x` to draw; by default four times the horizon, and at least 48.
        actual: What came true, from the forecast's first step on, for data that have no times.

    Returns:
        A matplotlib figure.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> tfm.plot.forecast(x, tfm.predict(x, horizon=12), series=[(0, 3)]).savefig("f.png")
    """
    bounds: Sequence[Any] = ()
    if isinstance(prediction, Prediction):
        bounds, prediction = prediction.interval(level), prediction.mean
    ahead = Paths.of(prediction, "prediction")
    whole = Paths.of(x, "x", ahead.axes)
    given = whole.before(ahead)
    history, mean = given.values, as_array(ahead.values)
    check_series_shape(tuple(history.shape))
    later = (
        whole.values[len(history) :]
        if actual is None
        else Paths.of(actual, "actual", ahead.axes).values
    )
    if later.shape[1:] != history.shape[1:]:
        raise ValueError(
            f"actual must have the dimensions of x, but has shape {tuple(later.shape)}"
        )
    held_out = as_array(later[: len(mean)])
    band = [as_array(Paths.of(bound, "prediction").values) for bound in bounds]
    if mean.shape[1:] != history.shape[1:] or not len(mean):
        raise ValueError(
            f"prediction must have the dimensions of x, {tuple(history.shape[1:])}, after its "
            f"steps, but has shape {mean.shape}"
        )
    n_past = max(4 * len(mean), 48) if n_past is None else check_int(n_past, "n_past", 1)
    past = as_array(history[-n_past:])
    named = given if given.axes else ahead
    indices = liveliest(past) if series is None else named.indices(series)
    times: Sequence[Any] = range(len(history) - len(past), len(history) + len(mean))
    if given.times and ahead.times:
        times = [*given.times[-n_past:], *ahead.times]
    figure, axes = panels(len(indices), 1, 8, 1.6 + 0.8 / len(indices), sharex=True)
    before, after = np.split(time_axis(axes[-1, 0], times), [len(past)])
    for ax, index in zip(axes[:, 0], indices, strict=True):
        cells: Any = (slice(None), *index)
        # Dots, since a line shows neither a lone step nor a value between two gaps.
        ax.plot(before, past[cells], ".-", color=KEPT, lw=0.8, ms=2, label="history")
        ax.plot(after, mean[cells], ".-", color=LINE, lw=1.2, ms=3, label="forecast")
        if len(held_out):
            ax.plot(after[: len(held_out)], held_out[cells], "o", color="k", ms=2.5, label="actual")
        if band:
            width = (after[0] - before[-1]) * 0.4
            edges = after if len(after) > 1 else [after[0] - width, after[0] + width]
            low, high = (bound[cells] for bound in band)
            name = f"{100 * level:g}% interval"
            ax.fill_between(edges, low, high, color=LINE, alpha=0.2, lw=0, label=name)
        name_series(ax, named.name(index))
    legend_above(figure, axes[0, 0])
    return figure


def anomalies(
    x: Any, scores: Any, *, threshold: float = 4.0, series: Sequence[Any] | None = None
) -> Figure:
    """Series of `x`, with a ring around each cell whose score is beyond the threshold.

    Args:
        x: The data, bare or labelled.
        scores: What `tfm.anomalies` gave for them.
        threshold: The least score to mark, of either sign.
        series: As in `forecast`. By default the four with the furthest scores.

    Returns:
        A matplotlib figure.

    Example:
        >>> x = torch.randn(100, 4, 3)
        >>> x[80, 1, 2] = 20
        >>> tfm.plot.anomalies(x, tfm.anomalies(x)).savefig("anomalies.png")
    """
    given, threshold = Paths.of(x, "x"), check_real(threshold, "threshold", 0)
    check_series_shape(tuple(given.values.shape))
    values, found = as_array(given.values), as_array(Paths.of(scores, "scores", given.axes).values)
    if found.shape != values.shape:
        raise ValueError(f"scores must have the shape of x, {values.shape}, but has {found.shape}")
    sizes = np.nan_to_num(np.abs(found))
    indices = leading(sizes.max(0)) if series is None else given.indices(series)
    figure, axes = panels(len(indices), 1, 8, 1.6 + 0.8 / len(indices), sharex=True)
    places = time_axis(axes[-1, 0], given.times or range(len(values)))
    for ax, index in zip(axes[:, 0], indices, strict=True):
        cells: Any = (slice(None), *index)
        path, is_marked = values[cells], sizes[cells] > threshold
        ax.plot(places, path, color=KEPT, lw=0.8)
        name = f"score beyond {threshold:g}"
        ax.plot(places[is_marked], path[is_marked], "o", color=LINE, mfc="none", label=name)
        name_series(ax, given.name(index))
    legend_above(figure, axes[0, 0])
    return figure


def news(news: News, *, by: Any = None, count: int = 10, level: float = 0.95) -> Figure:
    """The way from the old estimate to the new one: the revisions, and the largest impacts.

    Args:
        news: What `tfm.news` gave.
        by: A mode's name or number, or "time", for whose rows the impacts are summed. By default
            each release has its own bar.
        count: The most impacts to draw. The rest make one bar.
        level: The probability of the band around the new estimate.

    Returns:
        A matplotlib figure.

    Example:
        >>> new = tfm.simulate(200, (6, 5), 1, noise="independent").x
        >>> story = tfm.news(new[:-1], new, tfm.state_space(new, 1), (200, 0, 4))
        >>> tfm.plot.news(story, by=1).savefig("news.png")
    """
    check_kind(news, News, "news", "tfm.news")
    count, band = check_int(count, "count", 1, MOST_PATHS), news.interval(level)
    if by is None:
        total = len(news._cells)
        steps = [(cell_title(cell), numbers[-1]) for cell, numbers in news._largest(count)]
    else:
        sums = sorted(news.by_mode(by).items(), key=lambda pair: -abs(pair[1]))
        total, steps = len(sums), [(printable(label), size) for label, size in sums[:count]]
    rest = news.after - news.revision - news.before - sum(size for _, size in steps)
    steps += [(f"{total - count} others", rest)] * (total > count)
    figure = waterfall(news.before, [("revisions", news.revision), *steps], band, level)
    time, *labels = news.target
    target = Axes(news._layout.names[1:], tuple((label,) for label in labels))
    figure.axes[0].set_title(f"{target.caption([0] * len(labels))} at {title_of(time)}", **AS_TYPED)
    return figure


def _check_errors(errors: object, model: FactorModel | CPModel) -> None:
    if not isinstance(errors, StandardErrors):
        raise TypeError(f"errors must come from standard_errors, but is a {type(errors).__name__}")
    pairs = zip(map(as_array, errors.model.loadings), map(as_array, model.loadings), strict=True)
    is_alike = (errors.model.dims, errors.model.rank) == (model.dims, model.rank)
    if not (is_alike and all(np.allclose(own, given, atol=1e-5) for own, given in pairs)):
        raise ValueError(
            "errors are those of other loadings; call standard_errors on this model, after any "
            "rotation"
        )


def _mode_names(model: object, order: int) -> Sequence[object]:
    return getattr(model, "modes", None) or default_modes(order)


publish(globals())
