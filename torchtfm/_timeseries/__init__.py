"""Time series methods that the forecasters, the gap filler and the factor models share."""
