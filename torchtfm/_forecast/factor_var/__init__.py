"""Forecasts from a vector autoregression on a model's factors."""
