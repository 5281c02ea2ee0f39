"""A `TensorAR` as a header and named tensors, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._schemas import centred
from torchtfm._schemas.centred import Stored, check_matrices, check_shapes, group


def flatten(model: TensorAR) -> Stored:
    lags = {f"lag{lag}": matrices for lag, matrices in enumerate(_checked(model).coefficients, 1)}
    header, tensors = centred.flatten(model, correlations=model.noise_correlations, **lags)
    header |= {"method": model.method, "lags": model.lags, "spectral_radius": model.spectral_radius}
    return header, tensors | {"noise_scale": model.noise_scale}


def rebuild(header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> TensorAR:
    if header["lags"] != sum(name.startswith("lag") and name.endswith("_0") for name in tensors):
        raise ValueError(f"it does not hold the {header['lags']} lags that it names")
    model = TensorAR(
        **centred.fields(header, tensors),
        coefficients=tuple(group(tensors, f"lag{lag + 1}") for lag in range(header["lags"])),
        method=str(header["method"]),
        spectral_radius=float(header["spectral_radius"]),
        noise_scale=tensors["noise_scale"],
        noise_correlations=group(tensors, "correlations"),
    )
    return _checked(model)


def _checked(model: TensorAR) -> TensorAR:
    check_matrices("coefficients", model.coefficients[0])
    for matrices in (*model.coefficients, model.noise_correlations):
        check_shapes("matrices", matrices, [(size, size) for size in model.dims])
    check_shapes("noise scales", [model.noise_scale], [model.dims])
    centred.check_consistent(model)
    return model
