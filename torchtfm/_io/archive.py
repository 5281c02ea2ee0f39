"""The container of a model file: a zip of a JSON header and a NumPy file for each tensor."""

import json
import os
import secrets
import shutil
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._io.fields import Plain
from torchtfm._io.schemas import check_version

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


def write(path: str | os.PathLike[str], header: Plain, tensors: dict[str, Tensor]) -> None:
    """Through a temporary file, so that a failure leaves what was at `path`."""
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


def read(file: BinaryIO) -> tuple[Plain, dict[str, Tensor]]:
    with zipfile.ZipFile(file) as archive:
        header = _read_header(archive)
        dtypes = header.pop("dtypes").items()
        return header, {name: _read_tensor(archive, name).to(_DTYPES[d]) for name, d in dtypes}


def _to_numpy(tensor: Tensor) -> NDArray[Any]:
    tensor = tensor.detach().cpu()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()


def _read_header(archive: zipfile.ZipFile) -> Plain:
    # With nothing compressed, what is read is never larger than the file.
    is_stored = all(member.compress_type == zipfile.ZIP_STORED for member in archive.infolist())
    if not is_stored or _HEADER not in archive.namelist():
        raise ValueError("it is a zip archive of another kind")
    header: Plain = json.loads(archive.read(_HEADER))
    check_version(header["version"])  # Before the tensors, which a later one may change.
    return header


def _read_tensor(archive: zipfile.ZipFile, name: str) -> Tensor:
    with archive.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # Reaching the end is also what verifies the checksum.
            raise ValueError(f"{name} has data past its end")
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
