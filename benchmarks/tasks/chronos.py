"""Chronos-2 as a rival, set up to be as quick as it can be on a CPU."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from benchmarks.tasks.panels import LEVELS, QuantileForecaster, Window

_CONTEXT = 1024
_GROUP = 100  # Series that learn from one another, as its authors advise.


def chronos_forecaster(model: str) -> QuantileForecaster:
    """Each series gets its covariates. Where there are none, the series inform one another."""
    from chronos import Chronos2Pipeline

    pipeline = Chronos2Pipeline.from_pretrained(model, device_map="cpu")
    if torch.cpu._is_avx512_bf16_supported():  # Elsewhere bfloat16 is far slower than float32.
        _narrow(pipeline.model.encoder)

    def forecast(window: Window) -> np.ndarray:
        found, _ = pipeline.predict_quantiles(
            _inputs(window),
            window.horizon,
            LEVELS.tolist(),
            batch_size=_GROUP,
            context_length=_CONTEXT,
            cross_learning=not window.covariates,
        )
        quantiles = torch.cat(found).permute(2, 1, 0).double().numpy()
        return quantiles.reshape(len(LEVELS), window.horizon, *window.past.shape[1:])

    return forecast


def _narrow(encoder: Any) -> None:
    """The inner layers run in bfloat16. The outer ones would lose the data's digits."""
    for layer in encoder.modules():
        if isinstance(layer, torch.nn.Linear):
            layer.bfloat16().register_forward_pre_hook(lambda _, inputs: inputs[0].bfloat16())
    encoder.forward = torch.autocast("cpu", torch.bfloat16)(encoder.forward)


def _inputs(window: Window) -> list[dict[str, Any]]:
    length, dims = len(window.past), window.past.shape[1:]
    inputs = []
    for cell in np.ndindex(dims):
        own = {
            name: np.broadcast_to(values, (len(values), *dims))[:, *cell].astype(np.float32)
            for name, values in window.covariates.items()
        }
        entry: dict[str, Any] = {"target": window.past[:, *cell].astype(np.float32)}
        if own:
            entry["past_covariates"] = {name: values[:length] for name, values in own.items()}
            entry["future_covariates"] = {name: values[length:] for name, values in own.items()}
        inputs.append(entry)
    return inputs
