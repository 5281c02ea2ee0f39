"""The ensemble forecaster behind `fit_dynamics`. Series are matrices of (series, T)."""
