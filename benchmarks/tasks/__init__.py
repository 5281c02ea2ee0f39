"""Filling and forecasting tasks, with the simple methods that any method must beat."""
