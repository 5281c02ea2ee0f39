"""Pictures of who drives whom: coefficients, responses, connectedness and history."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchtfm._base.axes import Axes
from torchtfm._base.checks import check_int, check_share
from torchtfm._forecast.tensor_ar.errors import CoefficientErrors
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._forecast.tensor_ar.summary import TensorARSummary
from torchtfm._model import named_axes
from torchtfm._plot.canvas import (
    AS_TYPED,
    DROPPED,
    KEPT,
    LINE,
    as_array,
    check_kind,
    heat_map,
    legend_above,
    legend_entry,
    name_series,
    panels,
    side_for,
    time_axis,
)
from torchtfm._plot.paths import Paths, leading
from torchtfm._responses.connectedness import Connectedness
from torchtfm._responses.decomposition import HistoricalDecomposition
from torchtfm._responses.result import Responses

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = 4
_MOST_SOURCES = 9  # The colours of matplotlib's cycle, less its grey.


def coefficients(
    model: TensorAR | CoefficientErrors | TensorARSummary, *, level: float = 0.95
) -> Figure:
    """A heat map of each lag's matrix for each mode. A dot marks an interval without 0.

    Args:
        model: A `TensorAR`, or for the dots its `standard_errors` or its `summary`.
        level: The confidence level of the intervals.

    Returns:
        A matplotlib figure.

    Example:
        >>> x = torch.randn(200, 4, 3)
        >>> tfm.plot.coefficients(tfm.standard_errors(x, tfm.tensor_ar(x))).savefig("ar.png")
    """
    errors = model.errors if isinstance(model, TensorARSummary) else model
    bands = errors.interval(level) if isinstance(errors, CoefficientErrors) else None
    model = model.model if isinstance(model, CoefficientErrors | TensorARSummary) else model
    check_kind(model, TensorAR, "model", "tensor_ar, or its standard_errors or summary")
    side = side_for(max(model.dims))
    figure, axes = panels(model.lags, len(model.dims), side + 1, side)
    for (lag, mode), ax in np.ndenumerate(axes):
        name, labels = (part[mode] for part in named_axes(model))
        heat_map(ax, as_array(model.coefficients[lag][mode]), labels, labels, "coefficient")
        ax.set(xlabel="from", ylabel="to")
        ax.set_title(f"{name}, lag {lag + 1}", **AS_TYPED)
        if bands:
            low, high = map(as_array, bands[lag][mode])
            ax.plot(
                *np.nonzero((low > 0) | (high < 0))[::-1],
                "o",
                color="black",
                mec="white",
                mew=0.5,
                ms=4,
            )
    if bands:
        figure.supxlabel(f"a dot marks a {100 * level:g}% interval without 0", size="medium")
    return figure


def responses(
    responses: Responses, shock: Any, *, series: Sequence[Any] | None = None, level: float = 0.95
) -> Figure:
    """The responses to one shock, with their bands if `tfm.responses` had the fitted data.

    Args:
        responses: What `tfm.responses` gave.
        shock: Its labels or index.
        series: As in `forecast`. By default the four that move most.
        level: The confidence level of the bands.

    Returns:
        A matplotlib figure.

    Example:
        >>> x = torch.randn(200, 4, 3)
        >>> found = tfm.responses(tfm.tensor_ar(x), 10, x=x)
        >>> tfm.plot.responses(found, (2, 0)).savefig("responses.png")
    """
    check_kind(responses, Responses, "responses", "tfm.responses")
    level, paths = (
        check_share(level, "level"),
        Paths(responses.impulse(shock), None, named_axes(responses.model)),
    )
    values, steps = as_array(paths.values), np.arange(responses.horizon)
    indices = leading(np.abs(values).max(0)) if series is None else paths.indices(series)
    band = [] if responses._no_bands else list(map(as_array, responses.interval(level, shock)))
    columns = min(len(indices), _COLUMNS)
    figure, axes = panels(math.ceil(len(indices) / columns), columns, 2.8, 2.6)
    for ax in axes.flat[len(indices) :]:
        ax.set_axis_off()
    for ax, index in zip(axes.flat, indices, strict=False):
        cells: Any = (slice(None), *index)
        ax.axhline(0, color="black", lw=0.6)
        ax.plot(steps, values[cells], ".-", color=KEPT, lw=1.2, ms=3)
        if band:
            ax.fill_between(steps, *(bound[cells] for bound in band), color=KEPT, alpha=0.2, lw=0)
        ax.set_title(paths.name(index, "\n"), size="medium", **AS_TYPED)
        ax.set_xlabel("step")
        ax.locator_params("x", integer=True)
    senders = responses._senders
    sender = senders.caption(np.unravel_index(responses._place(shock), senders.dims))
    bands = f", with {100 * level:g}% bands" * bool(band)
    figure.suptitle(f"A {responses.shocks} shock to {sender}{bands}", **AS_TYPED)
    return figure


def connectedness(connectedness: Connectedness) -> Figure:
    """A heat map of what each row owes to each other, and each one's net connectedness.

    Args:
        connectedness: What `Responses.connectedness` gave.

    Returns:
        A matplotlib figure.

    Example:
        >>> found = tfm.responses(tfm.tensor_ar(torch.randn(200, 4, 3)), 10)
        >>> tfm.plot.connectedness(found.connectedness(0)).savefig("connectedness.png")
    """
    check_kind(connectedness, Connectedness, "connectedness", "Responses.connectedness")
    labels, net = connectedness.labels, as_array(connectedness.net)
    # The diagonal would leave no colour for the rest.
    table = np.where(np.eye(len(labels)), np.nan, as_array(connectedness.table))
    side = side_for(len(labels))
    figure, ((left, right),) = panels(
        1, 2, side + 0.5, side + 0.3, width_ratios=[2, 1], sharey=True
    )
    right.barh(range(len(net)), net, color=np.where(net > 0, LINE, KEPT))
    right.axvline(0, color="black", lw=0.6)
    right.set_xlabel("net, percent")
    heat_map(left, table, labels, labels, "percent")
    left.set(xlabel="from", ylabel="to")
    figure.suptitle(connectedness._heading(), **AS_TYPED)
    return figure


def history(
    history: HistoricalDecomposition, *, series: Sequence[Any] | None = None, count: int = 5
) -> Figure:
    """Series less their base, over the stacked parts that the sources added to them.

    Args:
        history: What `Responses.history` gave.
        series: As in `forecast`. By default the four that the shocks moved most.
        count: The most sources to draw. The rest make one part.

    Returns:
        A matplotlib figure.

    Example:
        >>> x = torch.randn(200, 4, 3)
        >>> found = tfm.responses(tfm.tensor_ar(x), 10, shocks="cholesky", x=x)
        >>> tfm.plot.history(found.history(0), series=[(0, 1)]).savefig("history.png")
    """
    check_kind(history, HistoricalDecomposition, "history", "Responses.history")
    count = check_int(count, "count", 1, _MOST_SOURCES)
    paths = Paths(history.parts.sum(-1), None, Axes(history.modes, history.labels))
    indices = (
        leading(np.abs(as_array(paths.values)).mean(0)) if series is None else paths.indices(series)
    )
    parts = np.stack([as_array(history.parts.movedim(0, -2)[index]) for index in indices])
    sizes = np.abs(parts).sum(1)
    shown = np.argsort(-(sizes / sizes.sum(1, keepdims=True).clip(1e-300)).sum(0), kind="stable")[
        :count
    ]
    names, colours = (
        [legend_entry(history.sources[n]) for n in shown],
        [f"C{n + (n > 6)}" for n in range(len(shown))],
    )
    layers = parts[..., shown]
    if rest := len(history.sources) - len(shown):
        layers = np.concatenate([layers, (parts.sum(2) - layers.sum(2))[..., None]], 2)
        names, colours = [*names, f"{rest} others"], [*colours, DROPPED]
    figure, axes = panels(len(indices), 1, 8, 1.8 + 1 / len(indices), sharex=True)
    places = time_axis(axes[-1, 0], history.times)
    for ax, index, own in zip(axes[:, 0], indices, layers, strict=True):
        ax.stackplot(places, own.T.clip(0), colors=colours, labels=names, lw=0)
        ax.stackplot(places, own.T.clip(None, 0), colors=colours, lw=0)
        ax.plot(places, own.sum(1), color="black", lw=0.7, label="all")
        name_series(ax, paths.name(index))
    legend_above(figure, axes[0, 0])
    return figure
