"""`forecast` and `predict`, the interfaces behind them, and a folder for each forecaster."""
