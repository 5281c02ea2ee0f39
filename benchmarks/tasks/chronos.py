"""Chronos-2 as a rival, set up to be as quick as it can be on a CPU."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

import torchtfm as tfm
from benchmarks.tasks.panels import LEVELS, QuantileForecaster, Window


def chronos_member(model: str) -> Any:
    from chronos import Chronos2Pipeline

    pipeline = Chronos2Pipeline.from_pretrained(model, device_map="cpu")
    if torch.cpu._is_avx512_bf16_supported():  # Elsewhere bfloat16 is far slower than float32.
        _narrow(pipeline.model.encoder)
    return tfm.pretrained.chronos(pipeline)


def chronos_forecaster(model: str) -> QuantileForecaster:
    return on_windows(chronos_member(model))


def on_windows(member: Any) -> QuantileForecaster:
    def forecast(window: Window) -> np.ndarray:
        past, levels = torch.from_numpy(window.past), torch.from_numpy(LEVELS)
        known = {name: torch.from_numpy(values) for name, values in window.covariates.items()}
        return member(past, window.horizon, known, levels).numpy()

    return forecast


def _narrow(encoder: Any) -> None:
    """The inner layers run in bfloat16. The outer ones would lose the data's digits."""
    for layer in encoder.modules():
        if isinstance(layer, torch.nn.Linear):
            layer.bfloat16().register_forward_pre_hook(lambda _, inputs: inputs[0].bfloat16())
    encoder.forward = torch.autocast("cpu", torch.bfloat16)(encoder.forward)
