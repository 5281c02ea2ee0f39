"""Probabilistic forecasting tasks on real panels, scored as fev-bench and GIFT-Eval do."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

LEVELS = np.arange(1, 10) / 10
_REVIVAL = 25  # Times a series' usual change. One that errs so much has come back from the dead.


class Protocol(NamedTuple):
    file: str
    horizon: int
    windows: int
    stride: int  # Between the windows' origins.
    lag: int  # Of the changes that scale the loss.
    scoring: str = "panel"
    published: float | None = None  # Chronos-2's loss, where a leaderboard has the task.


PROTOCOLS = {
    "orange_juice": Protocol("orange_juice", 4, 4, 5, 1),
    "stallion": Protocol("stallion", 6, 3, 4, 12),
    "aus_retail": Protocol("aus_retail", 12, 3, 14, 12),
    "pbs": Protocol("pbs", 12, 3, 14, 12),
    "ili": Protocol("ili", 4, 6, 37, 1),
    "norway": Protocol("norway", 10, 3, 10, 1),
    "noro": Protocol("noro", 4, 4, 15, 1),
    "gvar": Protocol("gvar", 4, 4, 7, 1),
    "returns": Protocol("returns", 3, 3, 17, 1),
    "covid": Protocol("covid", 14, 4, 95, 7),
    "chicago": Protocol("chicago", 14, 6, 58, 7),
    "pasta": Protocol("pasta", 28, 3, 100, 7),
    "gefcom": Protocol("gefcom", 24, 6, 1224, 24),
    "pedestrians": Protocol("pedestrians", 24, 12, 624, 24),
    "la_speed": Protocol("la_speed", 12, 4, 91, 1),
    "taxi": Protocol("taxi", 24, 3, 55, 24),
    "metro": Protocol("metro", 12, 4, 133, 108),
    "air": Protocol("air", 12, 4, 115, 24),
    "fev ETT_1H": Protocol("bench_ett_1h", 168, 20, 168, 24, "fev targets", 0.88297),
    "fev ETT_1D": Protocol("bench_ett_1d", 28, 20, 28, 7, "fev targets", 1.13155),
    "fev ETT_1W": Protocol("bench_ett_1w", 13, 5, 13, 1, "fev targets", 2.32007),
    "fev epf_de": Protocol("bench_epf_de", 24, 20, 24, 24, "fev", 0.49112),
    "fev epf_np": Protocol("bench_epf_np", 24, 20, 24, 24, "fev", 0.65811),
    "fev hierarchical_sales_1D": Protocol(
        "bench_hierarchical_sales_1d", 28, 10, 28, 7, "fev", 0.55674
    ),
    "fev hierarchical_sales_1W": Protocol(
        "bench_hierarchical_sales_1w", 13, 10, 13, 1, "fev", 0.61613
    ),
    "fev hospital": Protocol("bench_hospital", 12, 4, 12, 12, "fev", 0.68605),
    "fev bizitobs_l2c_5T": Protocol(
        "bench_bizitobs_l2c_5t", 288, 20, 288, 288, "fev targets", 0.41084
    ),
    "fev bizitobs_l2c_1H": Protocol(
        "bench_bizitobs_l2c_1h", 24, 20, 24, 24, "fev targets", 0.30105
    ),
    "gift car_parts M": Protocol("bench_car_parts", 12, 1, 12, 12, "gift", 0.96605),
}


class Window(NamedTuple):
    """What a forecaster may know. The covariates and the times reach to the horizon's end."""

    past: np.ndarray
    horizon: int
    covariates: dict[str, np.ndarray]  # With the axes of `past`, of length 1 where shared.
    times: np.ndarray | None


QuantileForecaster = Callable[[Window], np.ndarray]  # Gives (levels, horizon, d_1, ..., d_K).


class PanelTask(NamedTuple):
    protocol: Protocol
    x: np.ndarray
    covariates: dict[str, np.ndarray]
    times: np.ndarray | None

    @classmethod
    def read(cls, folder: Path, protocol: Protocol) -> PanelTask:
        with np.load(folder / f"{protocol.file}.npz") as file:
            names = [name for name in file if name.startswith("known_")]
            covariates = {name.removeprefix("known_"): file[name].astype(float) for name in names}
            return cls(protocol, file["x"].astype(float), covariates, file.get("times"))

    def windows(self) -> Iterator[Window]:
        _, horizon, count, stride, *_ = self.protocol
        for end in range(len(self.x) - (count - 1) * stride, len(self.x) + 1, stride):
            covariates = {name: values[:end] for name, values in self.covariates.items()}
            times = None if self.times is None else self.times[:end]
            yield Window(self.x[: end - horizon], horizon, covariates, times)

    def truths(self) -> np.ndarray:
        """(windows, horizon, d_1, ..., d_K)."""
        return np.stack([self.x[len(w.past) :][: w.horizon] for w in self.windows()])

    def loss(self, quantiles: np.ndarray) -> float:
        """The scaled quantile loss of (windows, levels, horizon, d_1, ..., d_K) forecasts."""
        truths = self.truths()
        errors = np.moveaxis(truths[:, None] - quantiles, 1, -1)
        if not np.isfinite(errors[np.isfinite(truths)]).all():
            raise ValueError("an observed cell has no forecast")
        pinball = 2 * (errors * (LEVELS - (errors < 0))).mean(-1)
        if self.protocol.scoring == "gift":
            return float(np.nanmean(pinball) / np.nanmean(np.abs(truths)))
        targets = truths.shape[-1] if self.protocol.scoring == "fev targets" else 1
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Empty means.
            scales = np.stack(list(map(self._scales, self.windows(), truths)))
            scaled = (pinball / scales[:, None]).reshape(len(truths), -1, targets)
            return float(np.nanmean(scaled, 1).mean())

    def coverage(self, quantiles: np.ndarray) -> float:
        """Of the band between the outer levels."""
        truths = self.truths()
        is_inside = (quantiles[:, 0] <= truths) & (truths <= quantiles[:, -1])
        return float(is_inside[np.isfinite(truths)].mean())

    def _scales(self, window: Window, truth: np.ndarray) -> np.ndarray:
        past, lag = window.past, self.protocol.lag
        scales = np.nanmean(np.abs(past[lag:] - past[:-lag]), 0)
        is_unscored = ~(scales > 0)
        if self.protocol.scoring == "panel":
            last_cycle = past[-lag:][np.arange(len(truth)) % lag]
            is_unscored |= np.nanmean(np.abs(truth - last_cycle), 0) > _REVIVAL * scales
        return np.where(is_unscored, np.nan, scales)
