"""Checks, precision and progress, which everything else rests on."""
