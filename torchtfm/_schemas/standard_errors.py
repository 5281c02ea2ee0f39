"""`StandardErrors` as a header and named tensors, and back. Their model goes with them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchtfm._base.checks import check_int
from torchtfm._factor.inference.influence import MOST_WAVES
from torchtfm._factor.inference.standard_errors import StandardErrors
from torchtfm._schemas import factor_model
from torchtfm._schemas.centred import Stored, check_shapes, group, numbered


def flatten(errors: StandardErrors) -> Stored:
    header, tensors = factor_model.flatten(errors.model)
    header["degrees_of_freedom"] = errors.degrees_of_freedom
    return header, tensors | numbered(errors=errors.loadings)


def rebuild(header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> StandardErrors:
    model, errors = factor_model.rebuild(header, tensors), group(tensors, "errors")
    check_shapes("standard errors", errors, [tuple(a.shape) for a in model.loadings])
    freedom = check_int(header["degrees_of_freedom"], "degrees_of_freedom", 1, MOST_WAVES)
    return StandardErrors(loadings=errors, degrees_of_freedom=freedom, model=model)
