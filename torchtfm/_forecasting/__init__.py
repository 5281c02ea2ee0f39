"""Forecasts without a factor model. Series are float32 matrices of (series, T)."""
