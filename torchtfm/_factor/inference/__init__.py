"""Sampling errors of a fitted factor model."""
