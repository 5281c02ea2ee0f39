"""Tensor autoregression: its model, its estimation and its forecasts."""
