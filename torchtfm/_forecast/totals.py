"""What `Prediction.sum` gives."""

import dataclasses
import functools

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.context import computing_on
from torchtfm._base.devices import sent
from torchtfm._forecast import tuning
from torchtfm._forecast.layout import Plan
from torchtfm._forecast.prediction import Prediction

_DRAWN_CELLS = 1 << 22


@dataclasses.dataclass(eq=False, repr=False)
class SummedPrediction(Prediction):
    """The mean is the sum of the means, and a quantile is that of the sums of sample paths.

    This is bottom-up reconciliation of paths (Ben Taieb, Taylor and Hyndman, 2017).
    """

    _parts: Prediction
    _plan: Plan

    @property
    def _weights(self) -> dict[str, float]:
        return self._parts._weights

    def _mean(self) -> Tensor:
        return self._added(self._parts._mean())

    def _quantiles(self, levels: Tensor) -> Tensor:
        ranked = self._ranked
        places = (levels * (len(ranked) + 1) - 1).round().clamp(0, len(ranked) - 1).long()
        return ranked[sent(places, ranked)]

    def _paths(self, n: int, rng: np.random.Generator) -> Tensor:
        batch = max(_DRAWN_CELLS // self._cells, 1)
        counts = (min(batch, n - done) for done in range(0, n, batch))
        return torch.cat([self._added(self._parts._paths(count, rng)) for count in counts])

    @functools.cached_property
    def _cells(self) -> int:
        parts = self._parts
        return parts._cells if isinstance(parts, SummedPrediction) else parts._mean().numel()

    @functools.cached_property
    def _ranked(self) -> Tensor:
        """The seed is fixed, so that a band is the same each time that it is asked for."""
        least, most = tuning.PATHS_FOR_TOTALS
        count = min(max(tuning.CELLS_FOR_TOTALS // self._cells, least), most)
        return self._paths(count, np.random.default_rng(0)).sort(0)[0]

    def _added(self, values: Tensor) -> Tensor:
        """A series that does not exist counts in no total, and a total of none does not exist."""
        with computing_on(values.device):
            sums = self._grouped(values.masked_fill(values.isnan(), 0))
            first = values[(0,) * (values.ndim - len(self._plan))]
            return sums.masked_fill_(self._grouped((~first.isnan()).to(values)) == 0, torch.nan)

    def _grouped(self, values: Tensor) -> Tensor:
        for axis, groups in enumerate(self._plan, -len(self._plan)):
            if groups == ():
                values = values.sum(axis)
            elif groups is not None:
                shape = list(values.shape)
                shape[axis] = max(groups) + 1
                values = values.new_zeros(shape).index_add_(axis, sent(groups, values), values)
        return values
