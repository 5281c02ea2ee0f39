"""The hot loop, as differentiable functions. Each runs a native kernel where there is one."""

from torchtfm._base.publishing import publish as _publish
from torchtfm.ops._hot_loop import fibre_sum, projected_covariance

__all__ = ["fibre_sum", "projected_covariance"]

_publish(globals())
