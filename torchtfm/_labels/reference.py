"""Gives a public function its whole signature, and the text of the arguments that many share.

A docstring need not describe these, unless they mean something else there:

    x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
        labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
    rank: The number of factors: an integer for all modes, or one for each.
    lags: The autocovariances at lags 1 to this are used.
    start: A model, or a (d_k, n) tensor for each mode. By default `hosvd`.
    max_iter: The most sweeps over the modes.
    tol: Stop once no mode's loadings move by more than this subspace distance.
    n_samples: Samples drawn for each mode (M_0).
    subset_size: Rows drawn from each mode. By default half of them.
    eigen_index: j, counted from 1. By default half of min(T, d_k), and at least 2.
    statistic: `"tipup"` or `"topup"`, the matrix whose eigenvalues are judged.
    iterate: Start one rank higher, and choose again at every update of `itipup` or `itopup`.
        If the ranks cycle, the answer is the largest in the cycle.
    center: Subtract each series' mean over time.
    standardize: Divide each series by its standard deviation.
    seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
        series' seasonal means are taken out before the fit.
    allow_missing: Treat NaN as a gap, and not as an error.
    batch_dims: The number of leading axes that index separate series. Needs a given rank.
    differentiable: Let gradients reach `x`: for `hosvd`, `hooi` and `iterative_projection`.
    offset: The steps from the start of the fitted series to the start of `x`, which set the
        phase of any seasons. A batch takes one for each member. Labelled data get it from their
        times, and for others it is 0 by default.
    ridge: For a `FactorModel`: the penalty on its VAR, for whitened factors. By default 0.001.
    quantiles: With a `StateSpace`: a level or several, whose quantiles are given in place of
        the mean. Several are stacked along a first axis, as by `Prediction.quantile`.
    scenario: With a `StateSpace`: values that some series are assumed to take, on which the
        others are then conditioned. It is like the coming rows, with NaN where nothing is
        assumed, or a dict from a series' labels or index to its next values.
    generator: The source of random draws. By default torch's global state.
    progress: Whether to show a progress bar. By default, for long work at a terminal.
"""

import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any

from torchtfm._estimation.options import Options, RuleOptions
from torchtfm._factor.fit import fit

_OPTIONS = {"Unpack[Options]": Options, "Unpack[RuleOptions]": RuleOptions}
_ENTRY = re.compile(r"^    (\w+): .*(?:\n        .*)*", re.MULTILINE)


def describe(function: Callable[..., Any], defaults: Mapping[str, Any]) -> None:
    """Spells out `**options`, with the defaults of `fit` unless others are given."""
    signature = inspect.signature(function)
    parameters = dict(signature.parameters)
    if options := parameters.pop("options", None):
        names, shared = _OPTIONS[options.annotation].__annotations__, inspect.signature(fit)
        for name, parameter in shared.parameters.items():
            if name in names:
                parameters[name] = parameter.replace(default=defaults.get(name, parameter.default))
    vars(function)["__signature__"] = signature.replace(parameters=list(parameters.values()))
    if text := inspect.getdoc(function):  # `python -OO` keeps none.
        start, _, end = text.partition("\nReturns:")
        start, _, own = start.partition("\nArgs:")
        entries = {entry[1]: entry[0] for entry in _ENTRY.finditer(f"{__doc__}{own}")}
        arguments = "".join(f"{entries[name]}\n" for name in parameters)
        function.__doc__ = f"{start}\nArgs:\n{arguments}\nReturns:{end}"
