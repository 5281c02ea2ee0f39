"""Impulse responses, and what follows from them: variance shares, connectedness and history."""
