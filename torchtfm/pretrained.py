"""Pretrained forecasters, as members of `predict` or rivals in `backtest`. Each needs an extra."""

from __future__ import annotations

import dataclasses
import inspect
import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchtfm._base.checks import check_int
from torchtfm._base.extras import require
from torchtfm._forecast.outside import Outsider

__all__ = ["chronos"]


def chronos(
    model: str | os.PathLike[str] | Any,
    *,
    device: torch.device | str = "cpu",
    context_length: int = 1024,
    batch_size: int = 100,
) -> Outsider:
    """A model of the chronos-forecasting package (Ansari et al., 2024). Needs the extra `chronos`.

    Chronos-2 gets each series' covariates. Where there are none, the series of a batch inform one
    another. Chronos-Bolt and the first Chronos see each series alone, and no covariate.

    Args:
        model: Its name on Hugging Face, such as "amazon/chronos-2", which the first call downloads.
            Or its folder, or a pipeline that is already loaded.
        device: Where to load it. The data may be elsewhere.
        context_length: The last time points that it reads. Its time grows in proportion.
        batch_size: The series in each pass.

    Returns:
        A function `(history, horizon, covariates, levels)`, which gives the quantiles.

    Example:
        >>> bolt = tfm.pretrained.chronos("amazon/chronos-bolt-tiny")
        >>> tfm.predict(torch.randn(100, 4, 3), horizon=6, members={"chronos": bolt})
        Prediction(horizon=6, dims=(4, 3))
    """
    sizes = check_int(context_length, "context_length", 1), check_int(batch_size, "batch_size", 1)
    pipelines = require("chronos", "torchtfm.pretrained.chronos").BaseChronosPipeline
    if isinstance(model, str | os.PathLike):
        name = os.path.expanduser(model)
        if not os.path.isdir(name) and (os.path.isabs(name) or not isinstance(model, str)):
            raise FileNotFoundError(f"there is no folder {name} to load a Chronos model from")
        model = pipelines.from_pretrained(name, device_map=device)
    if not isinstance(model, pipelines):
        raise TypeError(
            'model must be a name such as "amazon/chronos-2", a folder or a Chronos pipeline, but '
            f"is a {type(model).__name__}"
        )
    return _Chronos(model, *sizes)


@dataclasses.dataclass(frozen=True)
class _Chronos:
    pipeline: Any
    context_length: int
    batch_size: int

    def __call__(
        self, history: Tensor, horizon: int, covariates: Mapping[Any, Tensor], levels: Tensor
    ) -> Tensor:
        first, dims = max(len(history) - self.context_length, 0), history.shape[1:]

        def rows(values: Tensor) -> Tensor:
            cells = values[first : len(history) + horizon].detach().to("cpu", torch.float32)
            shaped = cells.view(-1, *[1] * len(dims)) if cells.ndim == 1 else cells
            return shaped.expand(-1, *dims).flatten(1).T

        # The models look their levels up, and float32 has no 0.1.
        shares = [round(float(level), 6) for level in levels]
        if "cross_learning" in inspect.signature(self.pipeline.predict).parameters:
            known = {repr(name): rows(values) for name, values in (covariates or {}).items()}
            found = self._jointly(rows(history), horizon, known, shares)
        else:
            found = self._alone(rows(history), horizon, shares)
        return torch.unflatten(found.permute(2, 1, 0), 2, dims).to(history)

    def _alone(self, targets: Tensor, horizon: int, levels: list[float]) -> Tensor:
        """(series, horizon, levels)."""
        batches = targets.split(self.batch_size)
        return torch.cat([self.pipeline.predict_quantiles(b, horizon, levels)[0] for b in batches])

    def _jointly(
        self, targets: Tensor, horizon: int, known: dict[str, Tensor], levels: list[float]
    ) -> Tensor:
        inputs: list[dict[str, Any]] = [{"target": target} for target in targets]
        for series, entry in enumerate(inputs if known else ()):
            entry["past_covariates"] = {n: rows[series, :-horizon] for n, rows in known.items()}
            entry["future_covariates"] = {n: rows[series, -horizon:] for n, rows in known.items()}
        found, _ = self.pipeline.predict_quantiles(
            inputs, horizon, levels, batch_size=self.batch_size, cross_learning=not known
        )
        return torch.cat(found)
