"""`forecast` and `predict`, the interfaces behind them, and a folder for each forecaster."""

# Each import registers a kind of model with `as_forecaster`, in the order that messages list them.
# ruff: noqa: F401, I001
import torchtfm._forecast.factor_var.forecaster
import torchtfm._forecast.ensemble.forecaster
import torchtfm._forecast.tensor_ar.forecaster
import torchtfm._forecast.state_space.forecaster
