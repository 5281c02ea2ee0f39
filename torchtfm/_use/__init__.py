"""What is done with a fitted model: factors, rotations, features and forecasts."""
