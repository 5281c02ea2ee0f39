"""Backtests, their baselines and their scores."""
