"""When the loadings changed, and in which modes."""
