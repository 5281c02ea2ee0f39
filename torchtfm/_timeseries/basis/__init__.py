"""Complete orthonormal bases of a panel, which are learnt mode by mode."""
