"""A small network that moves and stretches the linear forecast, learnt from its past errors."""
