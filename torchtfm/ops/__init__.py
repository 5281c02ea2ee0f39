"""The hot loop, as differentiable functions. Each runs a native kernel where there is one."""

from torchtfm.ops._hot_loop import fibre_sum, projected_covariance

__all__ = ["fibre_sum", "projected_covariance"]
