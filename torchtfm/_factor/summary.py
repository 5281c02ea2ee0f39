"""What a model says of a series, as tables for a terminal and for a notebook."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.context import computing_on
from torchtfm._base.tables import Report, Table
from torchtfm._base.text import printable
from torchtfm._factor.cp.model import CPModel
from torchtfm._factor.inputs import normalized_by, open_single
from torchtfm._factor.transform import explained_variance
from torchtfm._linalg.modes import sum_by_row
from torchtfm._model import FactorModel, RankEstimate, check_has_factors, named_axes
from torchtfm._series.block import Block
from torchtfm._series.source import SeriesLike

_MOST_FACTORS = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary(Report):
    """The result of `summary`. It prints as tables, and a notebook shows it as HTML.

    Attributes:
        explained: As from `explained_variance`.
        shares: (r_1, ..., r_K), or (r,) for a `CPModel`: each factor's part of that.
        model: The model that is described.
        n_times: T.
        n_labels: The labels shown for each factor.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> print(tfm.summary(x, model))
        200 times of 10 x 8 series; hooi
        Rank (2, 2), as given, explains ...
    """

    model: FactorModel | CPModel
    explained: float
    shares: Tensor
    n_times: int
    n_labels: int

    def _heading(self) -> str:
        model, evidence = self.model, self.model.rank_estimate
        source = f"chosen by the {evidence.rule} rule" if evidence else "as given"
        method, cycle = ("cp", 0) if isinstance(model, CPModel) else (model.method, model.cycle)
        status = f", ended in a cycle of {cycle} states" if cycle > 1 else ""
        status = "" if model.converged else status or f", not converged in {model.n_iter} steps"
        beside = f" beside the seasons {model.seasons}" if model.cycles else ""
        return (
            f"{self.n_times} times of {' x '.join(map(str, model.dims))} series; "
            f"{method}{status}\nRank {model.rank}, {source}, explains {self.explained:.1%} "
            f"of the {'' if model.scale is None else 'standardised '}variance{beside}"
        )

    def _tables(self) -> Iterator[Table]:
        model, axes = self.model, named_axes(self.model)
        names = list(map(printable, axes.modes))
        evidence = None if isinstance(model, CPModel) else model.rank_estimate  # Not by mode.
        for mode, (name, loading) in enumerate(zip(names, model.loadings, strict=True)):
            labels = axes.labels[mode]
            rank, axis = loading.shape[1], min(mode, self.shares.ndim - 1)
            shares = sum_by_row(self.shares, axis).tolist()
            rows = [
                [str(factor), f"{share:.1%}", _leading(loading[:, factor], labels, self.n_labels)]
                for factor, share in enumerate(shares)
            ]
            title = f"{name}: rank {rank}{_evidence(evidence, mode)}"
            yield Table(title, [["factor", "share", "loads most on"], *rows])
        if sum(rank > 1 for rank in self.shares.shape) > 1:
            largest, places = self.shares.flatten().topk(min(self.shares.numel(), _MOST_FACTORS))
            indices = np.transpose(np.unravel_index(places.tolist(), self.shares.shape)).tolist()
            rows = [[str(i), f"{s:.1%}"] for i, s in zip(indices, largest.tolist(), strict=True)]
            yield Table("The largest factors", [[f"[{', '.join(names)}]", "share"], *rows])


def factor_summary(
    x: SeriesLike, model: FactorModel | CPModel, n_labels: int, offset: int
) -> Summary:
    raw = open_single(x, check_has_factors(model))
    with torch.no_grad(), computing_on(raw.like.device):
        explained = float(explained_variance(x, model, allow_missing=True, offset=offset))
        data, loadings = normalized_by(raw, model, True, offset)

        def squares(block: Block) -> list[Tensor]:
            return [model._to_factors(block.centred(), loadings, data.has_gaps).square().sum(1)]

        (sizes,) = data.series.total(squares, longest=raw.slab_length())
    shares = (explained * sizes[0] / sizes.sum()).nan_to_num(0)
    return Summary(model, explained, shares, raw.n_times, n_labels)


def _leading(column: Tensor, labels: Sequence[object], count: int) -> str:
    rows = column.abs().argsort(descending=True, stable=True)[:count].tolist()
    return ", ".join(f"{printable(labels[row])} {column[row].item():+.2f}" for row in rows)


def _evidence(estimate: RankEstimate | None, mode: int) -> str:
    if estimate is None:
        return ""
    rank, parts = estimate.rank[mode], []
    if estimate.votes:
        votes = estimate.votes[mode]
        parts.append(f"{int(votes[rank])} of {int(votes.sum())} votes")
    values = [f"{value:.3g}" for value in estimate.spectra[mode][: rank + 2].tolist()]
    parts.append(" ".join(["eigenvalues", *values[:rank], "|", *values[rank:]]))
    if estimate.thresholds:
        parts.append(f"threshold {estimate.thresholds[mode]:.3g}")
    return f" ({', '.join(parts)})"
