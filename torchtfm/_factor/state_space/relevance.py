"""How much each series has to do with the slow ones, which are those that users nowcast.

Real panels have more factors than the rank, so the likelihood has a peak for each choice among
them, and EM climbs the nearest. Scaled PCA (Huang, Jiang, Li, Tong and Zhou, 2022), which scales
each series by its relevance, starts it at factors that matter to the slow series. Where the rank
holds every factor, no scaling changes their span.
"""

import torch
from torch import Tensor

from torchtfm._factor.state_space import tuning
from torchtfm._factor.state_space.system import Observations


def relevance(values: Tensor, data: Observations) -> Tensor:
    """(d,): the root mean square of a series' correlations with slow ones, over the usual one.

    The `values` are winsorized, and a series is first added up by each slow one's weights. A slow
    series itself gets 1.
    """
    aggregation = data.aggregation
    is_slow = aggregation.members @ aggregation.weights[:, :-1].abs().sum(1) > 0
    squares = torch.zeros_like(data.counts)
    for group, weights in enumerate(aggregation.weights.tolist()):
        if any(weights[:-1]):
            slow = ((aggregation.group == group) & (data.counts > 0)).nonzero()[:, 0]
            slow = slow[:: 1 + len(slow) // tuning.RELEVANT_SERIES]
            squares += _squared_correlations(_added_up(values, weights), values, slow, data).sum(1)
    usual = squares.masked_fill(is_slow, torch.nan).nanmean()
    relative = (squares / usual).nan_to_num(1).masked_fill(is_slow, 1)
    return relative.sqrt().clamp_min(tuning.LEAST_RELEVANCE)


def winsorized(data: Observations) -> Tensor:
    """(T, d): the values, with wild ones brought to the usual size, and 0 in the gaps."""
    return data.precision.sqrt().mul_(data.values).clamp_(-tuning.START_CLIP, tuning.START_CLIP)


def _added_up(values: Tensor, weights: list[float]) -> Tensor:
    sums = torch.zeros_like(values)
    for lag, weight in enumerate(weights[::-1][: len(values)]):
        sums[lag:].add_(values[: len(values) - lag], alpha=weight)
    return sums


def _squared_correlations(sums: Tensor, values: Tensor, slow: Tensor, data: Observations) -> Tensor:
    """(d, slow), over the times when both are seen."""
    targets, is_seen = values[:, slow], data.is_seen.to(values)
    products = sums.mul_(is_seen).T @ targets
    sizes = (sums.square_().T @ is_seen[:, slow]) * (is_seen.T @ targets.square())
    return (products.square() / sizes).nan_to_num(0)
