"""Factors as features and as forecasts."""
