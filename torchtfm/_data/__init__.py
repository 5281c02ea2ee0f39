"""Data in: simulated, read from files and frames, or cleaned of covariates."""
