"""Forecasts, scenarios and news from a `StateSpace`."""
