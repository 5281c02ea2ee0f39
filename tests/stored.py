"""The files that earlier releases wrote, and a plain view of a result to compare it by."""

import dataclasses
from pathlib import Path

import torch

DATA = Path(__file__).parent / "data"
VERSION_1 = DATA / "version1.tfm"
VERSION_2 = DATA / "version2.tfm"
DYNAMICS_2 = DATA / "version2-dynamics.tfm"
VERSION_3 = DATA / "version3.tfm"
DYNAMICS_3 = DATA / "version3-dynamics.tfm"


def plain(value):
    """Every public field, down to Python numbers and dtypes."""
    if dataclasses.is_dataclass(value):
        return {name: plain(field) for name, field in vars(value).items() if name[0] != "_"}
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    return (value.tolist(), value.dtype) if torch.is_tensor(value) else value
