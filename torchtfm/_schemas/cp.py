"""A `CPModel` as a header and named tensors, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchtfm._factor.cp.model import CPModel
from torchtfm._schemas import centred
from torchtfm._schemas.centred import Stored, check_matrices, check_shapes, group


def flatten(model: CPModel) -> Stored:
    header, tensors = centred.flatten(_checked(model), loadings=model.loadings)
    return header | {"lags": model.lags}, tensors


def rebuild(header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> CPModel:
    fields = centred.fields(header, tensors)
    return _checked(
        CPModel(**fields, loadings=group(tensors, "loadings"), lags=int(header["lags"]))
    )


def _checked(model: CPModel) -> CPModel:
    check_matrices("loadings", model.loadings)
    check_shapes("loadings", model.loadings, [(size, model.rank) for size in model.dims])
    centred.check_consistent(model)
    return model
