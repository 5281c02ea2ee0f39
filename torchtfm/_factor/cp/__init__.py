"""CP factors: each has one profile in every mode."""
