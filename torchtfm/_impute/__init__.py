"""Filling gaps. Without a model, a panel is a float32 matrix of (series, T)."""
