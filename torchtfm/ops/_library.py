"""Loads a native library and declares csrc/torchtfm.h to ctypes."""

from __future__ import annotations

import ctypes
from ctypes import POINTER, c_char_p, c_double, c_int, c_int32, c_int64, c_void_p
from pathlib import Path
from typing import Any

ABI_VERSION = 7
OK, OUT_OF_MEMORY, OUT_OF_REACH, NEEDS_WORKSPACE, DEVICE_ERROR = 0, 2, 3, 4, 1000


class Context(ctypes.Structure):
    _fields_ = (
        ("dtype", c_int32),
        ("target", c_int32),
        ("threads", c_int32),
        ("stream", c_void_p),
        ("workspace", c_void_p),
        ("workspace_bytes", c_int64),
    )


class Modes(ctypes.Structure):
    _fields_ = (("count", c_int64), ("dims", POINTER(c_int64)))


class Ballot(ctypes.Structure):
    _fields_ = (
        ("thresholds", POINTER(c_double)),
        ("n_thresholds", c_int64),
        ("min_rank", c_int64),
        ("max_rank", c_int64),
    )


Shape = c_int64 * 6
FibreLayout = c_int64 * 4

_HOT_LOOP = [POINTER(Context), POINTER(Shape), *[c_void_p] * 4]
_SIGNATURES: dict[str, tuple[type, list[Any]]] = {
    "tfm_target_name": (c_char_p, [c_int]),
    "tfm_status_text": (c_char_p, [c_int]),
    "tfm_moments": (c_int, [POINTER(Context), c_void_p, *[c_int64] * 3, c_void_p, c_void_p]),
    "tfm_run_teams": (c_int, [POINTER(Context), c_char_p, c_char_p, c_int64]),
    "tfm_fibre_sum": (c_int, _HOT_LOOP),
    "tfm_projected_scatter": (c_int, _HOT_LOOP),
    "tfm_mode_scatter": (c_int, _HOT_LOOP[:-1]),
    "tfm_eigenvalues": (c_int, [POINTER(Context), c_void_p, *[c_int64] * 4, c_void_p]),
    "tfm_eigenvectors": (c_int, [POINTER(Context), c_void_p, *[c_int64] * 3, c_void_p]),
}
_CUDA_ONLY: dict[str, tuple[type, list[Any]]] = {
    "tfm_toolkit_version": (c_int, []),
    "tfm_architectures": (c_char_p, []),
    "tfm_check_target": (c_int, [c_int]),
}
# The arguments of each fused step, after its context. All return a status.
_FUSED: dict[str, list[Any]] = {
    "tfm_rough_scatter": _HOT_LOOP[1:],
    "tfm_directional_scatters": [POINTER(Modes), c_int64, c_int64, *[c_void_p] * 4],
    "tfm_next_directions": [POINTER(Modes), c_int64, c_void_p, c_void_p, c_int64, *[c_void_p] * 2],
    "tfm_halving_run": [POINTER(Modes), c_int64, *[c_void_p] * 3, c_double, *[c_void_p] * 3],
    "tfm_sum_of_best": [*_HOT_LOOP[1:-1], *[c_int64] * 3, c_void_p],
    "tfm_condensed_rows": _HOT_LOOP[1:],
    "tfm_resample_vote": [*_HOT_LOOP[1:], c_double, POINTER(Ballot), c_void_p, c_void_p],
    "tfm_default_run": [POINTER(Modes), c_char_p, POINTER(Ballot), c_void_p, c_void_p, c_char_p],
    "tfm_mark_smallest": [c_void_p, *[c_int64] * 3, c_void_p],
    "tfm_change_basis": [POINTER(FibreLayout), *[c_void_p] * 3],
    "tfm_weigh_draws": [c_void_p, c_void_p, c_int64, c_int64, c_void_p],
}


def library_path(device_type: str) -> Path:
    return Path(__file__).with_name(f"libtorchtfm_{device_type}.so")


def open_library(path: Path) -> ctypes.CDLL:
    """Raises OSError, with the cause, if the file is not a library of this interface."""
    library = ctypes.CDLL(str(path))
    try:
        version = library.tfm_abi_version()
        if version != ABI_VERSION:
            raise OSError(f"{path} has interface version {version}, not {ABI_VERSION}")
        fused = {name: (c_int, [POINTER(Context), *rest]) for name, rest in _FUSED.items()}
        own = {name: pair for name, pair in (fused | _CUDA_ONLY).items() if hasattr(library, name)}
        for name, (result, arguments) in (_SIGNATURES | own).items():
            function = getattr(library, name)
            function.restype, function.argtypes = result, arguments
    except AttributeError as error:
        raise OSError(str(error)) from error
    return library
