"""The dynamic factor model in state-space form: its smoother, its EM fit, and news."""
