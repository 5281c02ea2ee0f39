"""The study's tables, in Markdown, and its box plots."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.measure import label, table
from benchmarks.study import cells
from benchmarks.study.cells import METHODS, RULES, SETTINGS, SIZES, paper_cell
from benchmarks.study.runs import Run

Results = dict[str, list[Run]]

_LEADING_METHODS = "iterative_projection", "hooi", "whitened"
# The shares of right ranks in the paper's Tables 2 and 3, by size and then by setting.
PAPER_SHARES = {
    "bootstrap": (
        (0.99, 0.98, 0.96, 0.59, 0.30, 0.10),
        (0.99, 0.98, 0.99, 0.77, 0.39, 0.19),
        (0.99, 0.99, 0.99, 0.99, 0.38, 0.74),
        (1.00, 0.99, 1.00, 0.96, 0.92, 0.98),
    ),
    "ratio": (
        (1.00, 0.44, 0.43, 0.00, 0.38, 0.06),
        (1.00, 0.68, 0.70, 0.00, 0.64, 0.01),
        (1.00, 0.98, 0.79, 0.01, 0.89, 0.00),
        (1.00, 1.00, 1.00, 0.88, 1.00, 0.66),
    ),
}


def _share(runs: list[Run], rule: str) -> str:
    share = np.mean([run["ranks"][rule] == run["truth"] for run in runs])
    return f"{share:.3f} ± {math.sqrt(share * (1 - share) / len(runs)):.3f}"


def _errors(runs: list[Run], method: str) -> np.ndarray:
    """(runs, modes)."""
    return np.array([run["errors"][method] for run in runs])


def _median(runs: list[Run], method: str) -> str:
    """Of the second mode's error, which the paper plots, with a bootstrap standard error."""
    errors = _errors(runs, method)[:, 1]
    medians = np.median(np.random.default_rng(0).choice(errors, (1000, len(errors))), 1)
    return f"{np.median(errors):.4f} ± {medians.std():.4f}"


def _whitened_ratio(runs: list[Run], rivals: tuple[str, ...]) -> str:
    """In the mode where it is worst."""
    best = np.min([np.median(_errors(runs, rival), 0) for rival in rivals], 0)
    return f"{(np.median(_errors(runs, 'whitened'), 0) / best).max():.2f}"


def _paper_rows(
    results: Results, row: Callable[[list[Run], int, int], list[str]]
) -> Iterator[list[str]]:
    for i, size in enumerate(SIZES):
        for j, setting in enumerate(SETTINGS):
            if runs := results.get(paper_cell(setting, size)):
                yield [label(size), setting, *row(runs, i, j)]


def _rank_row(runs: list[Run], size: int, setting: int) -> list[str]:
    row = []
    for rule in RULES:
        row.append(_share(runs, rule))
        if rule in PAPER_SHARES:
            row.append(f"{PAPER_SHARES[rule][size][setting]:.2f}")
    return row


def _summary_rows(results: Results) -> Iterator[list[str]]:
    for j, setting in enumerate(SETTINGS):
        if runs := results.get(paper_cell(setting, SIZES[0])):
            shares = [_share(runs, rule).split()[0] for rule in ("bootstrap", "contrast")]
            errors = [_median(runs, method).split()[0] for method in _LEADING_METHODS]
            yield [setting, f"{PAPER_SHARES['bootstrap'][0][j]:.2f}", *shares, *errors]


def _time_rows(results: Results) -> Iterator[list[str]]:
    by_size = [
        [run for setting in SETTINGS for run in results.get(paper_cell(setting, size), [])]
        for size in SIZES
    ]
    for name in (*METHODS, *RULES):
        ratios = [
            [run["seconds"][name] / run["seconds"]["iterative_projection"] for run in runs]
            for runs in by_size
        ]
        yield [name, *(f"{np.median(values):.2f}" if values else "" for values in ratios)]


def tables(results: Results) -> Iterator[str]:
    rivals = ("iterative_projection", "hooi")
    yield table(
        f"At {label(SIZES[0])}: the share of right ranks, and the median loading error",
        ["setting", "paper", "bootstrap", "contrast", *_LEADING_METHODS],
        _summary_rows(results),
    )
    yield table(
        "Share of runs with every rank right",
        ["size", "setting", "bootstrap", "paper", "ratio", "paper", "ic", "contrast"],
        _paper_rows(results, _rank_row),
    )
    yield table(
        "Median loading error",
        ["size", "setting", *METHODS],
        _paper_rows(results, lambda runs, *_: [_median(runs, method) for method in METHODS]),
    )
    yield table(
        "Median error of whitened over the better of iterative_projection and hooi",
        ["size", "setting", "in the worst mode"],
        _paper_rows(results, lambda runs, *_: [_whitened_ratio(runs, rivals)]),
    )
    yield table(
        "Median run time, relative to iterative_projection",
        ["", *map(label, SIZES)],
        _time_rows(results),
    )
    yield table(
        "Share of runs with every rank right, beyond the paper",
        ["data", *RULES],
        (
            [name, *(_share(results[name], rule) for rule in RULES)]
            for name in cells.RANK_CELLS
            if name in results
        ),
    )
    yield table(
        "Median loading error, beyond the paper",
        ["data", "method", "error"],
        (
            [name, method, _median(results[name], method)]
            for name, cell in cells.LOADING_CELLS.items()
            if name in results
            for method in cell.methods
        ),
    )


def draw_box_plots(results: Results, folder: Path) -> None:
    """One picture for each size, with a panel for each setting."""
    from matplotlib.figure import Figure

    for size in SIZES:
        if not all(paper_cell(setting, size) in results for setting in SETTINGS):
            continue
        figure = Figure(figsize=(11, 6.5), layout="constrained")
        axes = figure.subplots(2, 3, sharex=True, sharey=True)
        for ax, setting in zip(axes.T.flat, SETTINGS, strict=True):
            errors = [_errors(results[paper_cell(setting, size)], m)[:, 1] for m in METHODS]
            ax.boxplot(errors, flierprops={"markersize": 2})
            ax.set_xticks(range(1, len(METHODS) + 1), METHODS, rotation=60, ha="right")
            ax.set(title=setting, yscale="log")
            ax.grid(axis="y", alpha=0.3)
        figure.supylabel("subspace distance from the second mode's true loadings")
        figure.suptitle(label(size))
        figure.savefig(folder / f"errors-{label(size).replace(' ', '')}.png", dpi=90)
