"""Seasonal periods, and the seasonal means that go with them."""
