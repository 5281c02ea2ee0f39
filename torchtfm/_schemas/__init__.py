"""What a file or a pickle holds of each kind. Importing a module registers its kinds.

To change what is stored, raise `VERSION` in `_io/schemas.py` and add a migration there.
"""

from torchtfm._schemas import models, dynamics, state_space, pickled  # noqa: I001

__all__ = ["dynamics", "models", "pickled", "state_space"]
