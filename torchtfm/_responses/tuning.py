"""The tuned constants of the responses. `python -m benchmarks.structure` measures a change."""

from torchtfm._estimation.problem import Stopping

REFIT = Stopping(max_iter=20, tol=2e-3)  # From the true coefficients, to far within their error.
EM_REFIT = Stopping(max_iter=20, tol=1e-4)  # Likewise.
BIAS_WEIGHT = 1.0  # Efron moves both ends by 2, which covers too little where a response is small.
