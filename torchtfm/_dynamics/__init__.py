"""What neighbours in time say: seasons, and the filling of gaps without a factor model.

In this room a panel is a float32 matrix of (series, T), so that time is contiguous.
"""
