"""Model files. The format is in docs/api.md; every version must open in every later release."""

from __future__ import annotations

import json
import os
import secrets
import shutil
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._factor.cp.model import CPModel
from torchtfm._factor.inference.standard_errors import StandardErrors
from torchtfm._forecast.ensemble.dynamics import Dynamics
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._model import FactorModel
from torchtfm._schemas import cp, dynamics, factor_model, standard_errors, tensor_ar

_KINDS = {
    "torchtfm.FactorModel": (FactorModel, factor_model),
    "torchtfm.Dynamics": (Dynamics, dynamics),
    "torchtfm.CPModel": (CPModel, cp),
    "torchtfm.TensorAR": (TensorAR, tensor_ar),
    "torchtfm.StandardErrors": (StandardErrors, standard_errors),
}
_VERSION = 3
_HEADER = "header.json"
_DTYPES = {
    str(dtype).removeprefix("torch."): dtype
    for dtype in (
        torch.float16,
        torch.bfloat16,
        torch.float32,
        torch.float64,
        torch.int64,
        torch.bool,
    )
}


def save(
    model: FactorModel | Dynamics | CPModel | TensorAR | StandardErrors,
    path: str | os.PathLike[str],
) -> None:
    """Write a model to a file. If that fails, any file already at `path` is left whole."""
    kind = next((name for name, (cls, _) in _KINDS.items() if isinstance(model, cls)), None)
    if kind is None:
        raise TypeError(
            "model must be a FactorModel or a Dynamics, or come from cp, tensor_ar or "
            f"standard_errors, but is a {type(model).__name__}"
        )
    fields, tensors = _KINDS[kind][1].flatten(model)
    header = {"format": kind, "version": _VERSION, **fields}
    header["dtypes"] = {name: str(t.dtype).removeprefix("torch.") for name, t in tensors.items()}
    if unknown := set(header["dtypes"].values()) - set(_DTYPES):
        raise TypeError(f"a model in {unknown.pop()} cannot be saved; use model.to(torch.float32)")
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: there is no folder {target.parent}")
    if target.is_dir():
        raise IsADirectoryError(f"cannot save to {path}: it is a folder; add a file name")
    temporary = target.with_name(f".torchtfm-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))
                for name, tensor in tensors.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.save(member, _to_numpy(tensor), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote, onto the CPU. No code in the file is ever run."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = _read_header(archive)
                tensors = {
                    name: _read_tensor(archive, name).to(_DTYPES[dtype])
                    for name, dtype in header["dtypes"].items()
                }
            model = _KINDS[header["format"]][1].rebuild(header, tensors)
        # Damage shows as whatever zipfile, json or NumPy happens to raise.
        except Exception as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{path} cannot be read as a torchtfm model: {cause}") from error
    return model


def _to_numpy(tensor: Tensor) -> NDArray[Any]:
    tensor = tensor.detach().cpu()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()


def _read_header(archive: zipfile.ZipFile) -> dict[str, Any]:
    # With nothing compressed, what is read is never larger than the file.
    is_stored = all(member.compress_type == zipfile.ZIP_STORED for member in archive.infolist())
    if not is_stored or _HEADER not in archive.namelist():
        raise ValueError("it is a zip archive of another kind")
    header: dict[str, Any] = json.loads(archive.read(_HEADER))
    if header["format"] not in _KINDS:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] not in range(1, _VERSION + 1):
        raise ValueError(
            f"it has format version {header['version']}, and this release reads up to "
            f"{_VERSION}; upgrade torchtfm"
        )
    return header


def _read_tensor(archive: zipfile.ZipFile, name: str) -> Tensor:
    with archive.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # Reaching the end is also what verifies the checksum.
            raise ValueError(f"{name} has data past its end")
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
