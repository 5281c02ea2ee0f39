"""Optional packages, which are imported only when they are used."""

import importlib
import sys
from typing import Any

# For each module, what pip calls it, and the extra that holds it.
_SOURCES = {
    "cftime": ("cftime", "xarray"),
    "chronos": ("chronos-forecasting", "chronos"),
    "dateutil": ("python-dateutil", "frames"),
    "holidays": ("holidays", "holidays"),
    "matplotlib": ("matplotlib", "plot"),
    "narwhals": ("narwhals", "frames"),
    "pandas": ("pandas", "frames"),
    "sklearn": ("scikit-learn", "sklearn"),
    "xarray": ("xarray", "xarray"),
}


def require(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package, extra = _SOURCES[module.partition(".")[0]]
        raise ImportError(
            f'{purpose} needs {package}: pip install {package}, or pip install "torchtfm[{extra}]"'
        ) from error


def is_instance(value: object, module: str, name: str) -> bool:
    """Imports nothing: no value can be of a class whose module was never loaded."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))
