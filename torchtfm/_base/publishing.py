"""Makes public names pickle by their public module, so that the code behind them can move."""

import inspect
from collections.abc import Mapping
from typing import Any


def publish(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Gives the classes and functions in a module's `__all__` that module as their home."""
    public = {name: namespace[name] for name in namespace["__all__"]}
    for value in public.values():
        if isinstance(value, type):  # Its annotations would be looked up in the new home.
            value.__annotations__ = inspect.get_annotations(value, eval_str=True)
        if callable(value):
            value.__module__ = namespace["__name__"]
    return public
