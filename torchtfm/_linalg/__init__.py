"""Linear algebra on batches of small matrices."""

from torchtfm._linalg.subspaces import subspace_distance

__all__ = ["subspace_distance"]  # Pickles of version 1 look for it here.
