"""Pickles that hold a schema's plain data, and name nothing but a public class."""

import copyreg
from collections.abc import Callable
from typing import Any

from torchtfm._io.fields import Plain
from torchtfm._io.schemas import dumped, restored

# For a public class, what turns the state in a pickle that has no version into plain data.
UNVERSIONED: dict[type, Callable[[Plain], Plain]] = {}


class PickledBySchema:
    """The first public class in an object's bases stands for it, and its state names its kind."""

    def __reduce__(self) -> tuple[Any, ...]:
        public = next(base for base in type(self).__mro__ if "._" not in base.__module__)
        # The usual way is the one that `torch.load(weights_only=True)` allows.
        create = copyreg.__newobj__ if public is type(self) else object.__new__  # type: ignore[attr-defined]
        return create, (public,), dumped(self)

    def __setstate__(self, state: Plain) -> None:
        """Reads no tensor's values, since `torch.load` may fill those in afterwards."""
        if "version" not in state:
            state = next(UNVERSIONED[b] for b in type(self).__mro__ if b in UNVERSIONED)(state)
        value = restored(state)
        if not isinstance(self, type(value)):
            object.__setattr__(self, "__class__", type(value))
        vars(self).update(vars(value))
