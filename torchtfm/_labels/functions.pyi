"""Written by `make stubs`, from the signatures and docstrings. Do not edit."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeVar, overload

import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, RankLike
from torchtfm._base.offsets import OffsetLike
from torchtfm._calendar.holidays import HolidaysLike
from torchtfm._estimation.problem import Start
from torchtfm._evaluation.result import Backtest
from torchtfm._factor.breaks.result import Breaks
from torchtfm._factor.cp.model import CPModel
from torchtfm._factor.features.fit import Target
from torchtfm._factor.features.model import FeatureModel
from torchtfm._factor.inference.kronecker_report import KroneckerTest
from torchtfm._factor.inference.standard_errors import StandardErrors
from torchtfm._factor.main_effects.result import MainEffects
from torchtfm._factor.state_space.frequencies import Aggregated
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._factor.state_space.uses import Quantiles
from torchtfm._factor.summary import Summary
from torchtfm._forecast.covariates import Covariates
from torchtfm._forecast.ensemble.dynamics import Dynamics
from torchtfm._forecast.ensemble.summary import DynamicsSummary
from torchtfm._forecast.inputs import Lags, Nonlinear
from torchtfm._forecast.outside import Outsiders
from torchtfm._forecast.predict import Model
from torchtfm._forecast.prediction import Prediction
from torchtfm._forecast.restricted import Bounds
from torchtfm._forecast.state_space.news_report import News
from torchtfm._forecast.state_space.scenario import Scenario
from torchtfm._forecast.tensor_ar.errors import CoefficientErrors
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._forecast.tensor_ar.summary import TensorARSummary
from torchtfm._model import FactorModel, RankEstimate
from torchtfm._readers.panel import Panel
from torchtfm._responses.result import Responses
from torchtfm._series.source import Chunked, SeriesLike
from torchtfm._timeseries.seasonality.periods import Seasons

class Frame(Protocol):
    """A pandas frame or a `DataArray`. Neither package need be installed."""

    @property
    def loc(self) -> Any: ...
    def to_numpy(self) -> Any: ...

_Frame = TypeVar("_Frame", bound=Frame)
_Labelled = TypeVar("_Labelled", bound=Panel | Frame)

__all__ = [
    "align",
    "anomalies",
    "backtest",
    "bootstrap_rank",
    "contrast_rank",
    "cp",
    "explained_variance",
    "find_breaks",
    "fit",
    "fit_dynamics",
    "fit_features",
    "forecast",
    "full_sum",
    "hooi",
    "hosvd",
    "huber",
    "ic_rank",
    "impute",
    "iterative_projection",
    "itipup",
    "itopup",
    "kronecker_test",
    "main_effects",
    "max_ratio",
    "news",
    "pairwise",
    "pre_averaging",
    "predict",
    "ratio_rank",
    "reconstruct",
    "regress_out",
    "responses",
    "rolling_factors",
    "sample_gaps",
    "standard_errors",
    "state_space",
    "summary",
    "tensor_ar",
    "tipup",
    "topup",
    "transform",
    "truncated",
    "validation_rank",
    "whitened",
]

def align(model: FactorModel, reference: FactorModel) -> FactorModel:
    """Rotate `model` to lie as close to `reference` as it can, so that their factors compare.

    In each mode, the rotation Q minimises `|A Q - B|`: orthogonal Procrustes (Schoenemann, 1966).

    Args:
        model: A `FactorModel`.
        reference: One of the same dimensions and rank. If both have labels, rows are matched by
            them.

    Returns:
        `model`, with its loadings rotated.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> back = tfm.align(tfm.varimax(model), model)
        >>> torch.allclose(back.loadings[0], model.loadings[0])
        True
    """

def anomalies(
    x: Panel | Frame | ArrayLike,
    model: Dynamics | None = None,
    *,
    seasons: Seasons = "auto",
    covariates: Panel | Frame | Covariates = None,
    offset: int = 0,
    progress: bool | None = None,
) -> Tensor:
    """A normal score for each cell: negative where it is too low, and beyond 4 where it is rare.

    With the one-step errors e of a time, and their precision matrix P, the cell i has the error
    `(P e)_i / sqrt(P_ii)`, which is what the other cells leave unexplained (Hawkins, 1991). The
    model's calibration turns that into a normal score. A wild cell is replaced before it is used
    for any other, as in a robust filter (Masreliez and Martin, 1977).

    Under a given model, no score depends on later times.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled. It must be in memory.
        model: A `Dynamics`. With none, `fit_dynamics` is run on all of `x`.
        seasons: With no model, as in `fit_dynamics`.
        covariates: As in `fit_dynamics`.
        offset: The steps from the start of the fitted series to the start of `x`, which set the
            phase of any seasons. A batch takes one for each member. Labelled data get it from their
            times, and for others it is 0 by default.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        Like `x`, with NaN in its gaps, and 0 where there is no past to go by.

    Example:
        >>> hours = torch.arange(240).view(-1, 1, 1)
        >>> x = torch.randn(240, 4, 3) + 3 * torch.sin(hours * torch.pi / 12)
        >>> model = tfm.fit_dynamics(x[:200])
        >>> x[220, 1, 2] -= 50
        >>> (tfm.anomalies(x, model) < -6).nonzero().tolist()
        [[220, 1, 2]]
    """

def backtest(
    x: Panel | Frame | ArrayLike,
    model: Model | None = None,
    *,
    horizon: int = 1,
    n_scored: int | None = None,
    windows: int | None = None,
    rivals: Outsiders = None,
    members: Outsiders = None,
    level: float = 0.95,
    seasons: Seasons = "auto",
    lags: Lags = "auto",
    covariates: Panel | Frame | Covariates = None,
    holidays: HolidaysLike = None,
    nonlinear: Nonlinear = "auto",
    robust: bool | None = None,
    ridge: float | None = None,
    progress: bool | None = None,
) -> Backtest:
    """How well the end of `x` would have been forecast, by torchtfm, rivals and one-line baselines.

    This is rolling-origin evaluation (Tashman, 2000). The last time points are forecast `horizon`
    at a time, each block from all the data before it. The model and the baselines are fitted once,
    before the first block, or with `windows` anew before each. The seasonal baselines get whichever
    season serves them best. Gaps are not scored, nor series that the fit never saw.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled. It must be in memory.
        model: A `Dynamics`, a `StateSpace`, a `TensorAR` or a `FactorModel`; by default the
            ensemble. Only its settings are used: it is fitted anew, since it may have seen the
            scored times. A factor VAR is fitted at each origin, as in `predict`.
        horizon: The steps in each block.
        n_scored: By default a fifth of `x`, in whole blocks, and at most 200 of them.
        windows: In place of `n_scored`: the number of blocks, each with a fit of its own.
        rivals: Other forecasters by name, to be scored on the same cells. Each is a function like
            one of the `members`. Its point forecast is the mean of its deciles.
        members: As in `predict`. They are weighed at each fit.
        level: Of the intervals whose coverage is counted.
        seasons: With no model, as in `fit_dynamics`.
        lags: With no model, as in `fit_dynamics`. With a `FactorModel`, the lags of its VAR, by
            default 1.
        covariates: For the ensemble, as in `fit_dynamics`.
        holidays: With no model, as in `fit_dynamics`.
        nonlinear: With no model, as in `fit_dynamics`.
        robust: With no model, as in `fit_dynamics`, where it is True by default.
        ridge: For a `FactorModel`: the penalty on its VAR, for whitened factors. By default 0.001.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `Backtest`, which prints as a table, and keeps every forecast.

    Example:
        >>> hours = torch.arange(240).view(-1, 1, 1)
        >>> x = torch.randn(240, 4, 3) + 3 * torch.sin(hours * torch.pi / 12)
        >>> scores = tfm.backtest(x, horizon=24)
        >>> scores.rmse["torchtfm"] < scores.rmse["last value"]
        True
    """

def bootstrap_rank(
    x: Panel | Frame | SeriesLike,
    *,
    n_resamples: int = 50,
    keep_probability: float = 1.0,
    min_rank: int = 1,
    max_rank: int = 10,
    generator: torch.Generator | None = None,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    progress: bool | None = None,
) -> RankEstimate:
    """Count the correlation eigenvalues above `1 + C / sqrt(T)` (Chen and Lam, section 5).

    The correlations are those of the data under `iterative_projection`. Fibres are resampled, C is
    the smallest of 0.1, 0.2, ..., 100 at which the resamples' counts vary least, and the rank is
    their commonest count. With K = 1 there is nothing to resample, and the rank is at the last
    clear gap in the spectrum of the whitened data.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        n_resamples: B in the paper.
        keep_probability: The chance that a drawn fibre is kept.
        min_rank: C is searched only where the data, not resampled, give at least this rank.
        max_rank: And at most this one. A warning tells if it limits the answer.
        generator: The source of random draws. By default torch's global state.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `RankEstimate`, with the rank and its evidence.

    Example:
        >>> x = tfm.simulate(300, (20, 16), 1, noise="independent", noise_scale=0.1).x
        >>> tfm.bootstrap_rank(x).rank
        (1, 1)
    """

def contrast_rank(
    x: Panel | Frame | SeriesLike,
    *,
    noise: str = "auto",
    max_rank: int = 10,
    generator: torch.Generator | None = None,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    progress: bool | None = None,
) -> RankEstimate:
    """Count the eigenvalues of a `whitened` fit that pass 1.5 times those of the same fit on noise.

    The noise is the residuals with each series' sign flipped at random. That keeps their variances,
    tails and dependence over time, but no factor. The answer is 0 in every mode where there is no
    factor. The rule is this project's own. It is backed by simulation and not by proof: see
    docs/methods/ranks.md.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        noise: As in `whitened`. Under `"diagonal"`, noise that is correlated between rows passes
            for factors.
        max_rank: The largest rank of any mode. A warning tells if it may limit the answer.
        generator: The source of random draws. By default torch's global state.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `RankEstimate`, with the rank and its evidence.

    Example:
        >>> x = tfm.simulate(300, (20, 16), 1, noise="independent", noise_scale=0.1).x
        >>> tfm.contrast_rank(x).rank
        (1, 1)
    """

def cp(
    x: Panel | Frame | SeriesLike,
    rank: int | str = "auto",
    *,
    lags: int = 0,
    max_iter: int = 500,
    tol: float = 1e-05,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    progress: bool | None = None,
) -> CPModel:
    """Fit `X_t = mean + sum_j f_tj a_1j o ... o a_Kj + E_t`, where `o` is the outer product.

    Each factor has one profile in each mode, and no rotation is left to choose. The fit is by
    alternating least squares (Carroll and Chang, 1970; Harshman, 1970). A warning tells if two
    factors grow while they cancel each other, which means that `rank` does not suit `x`.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        rank: The number of factors, which may be more than a mode has rows. `"auto"` counts up to
            32 of them in the flattened series, by the rule that `fit` has for a plain panel.
        lags: With 0 the fit is least squares. Otherwise it rests on the autocovariances at lags 1
            to `lags`, from which noise that is white in time drops out.
        max_iter: The most sweeps over the modes.
        tol: Stop once no profile moves by more than this.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `CPModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), 1, noise_scale=0.1).x
        >>> tfm.transform(x, tfm.cp(x, 1)).shape
        torch.Size([200, 1])
    """

def explained_variance(
    x: Panel | Frame | SeriesLike,
    model: FactorModel | CPModel,
    *,
    allow_missing: bool = False,
    offset: OffsetLike = None,
) -> Tensor:
    """The share, from 0 to 1, of the squares of `x - model.mean` that the factors explain.

    If the model standardises or takes out seasons, so does this.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        model: A `FactorModel` or a `CPModel`.
        allow_missing: Treat NaN as a gap. Only the other cells then count.
        offset: The steps from the start of the fitted series to the start of `x`, which set the
            phase of any seasons. A batch takes one for each member. Labelled data get it from their
            times, and for others it is 0 by default.

    Returns:
        A tensor with one share for each member of a batch, or else with no axes.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> bool(tfm.explained_variance(x, model) > 0.9)
        True
    """

def find_breaks(
    x: Panel | Frame | SeriesLike,
    rank: RankLike,
    *,
    n_resamples: int = 200,
    generator: torch.Generator | None = None,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    progress: bool | None = None,
) -> Breaks:
    """When the loadings changed, and in which modes. Changes of volatility are listed apart.

    At a split, a mode's loss is `1 - tr(A' S A) / tr(B' S B)`: the share of the factors' variance
    on one side that the other side's loadings A lose, beside its own B. A break is a loss of at
    least 4% that random orders of the same blocks of time seldom give. The method is this project's
    own, and is backed by simulation and not by proof: see docs/methods/inference.md.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        rank: The number of factors within a regime: an integer for all modes, or one for each. A
            higher one, such as a rule finds in all times together, serves too.
        n_resamples: The random orders behind each critical value.
        generator: The source of random draws. By default torch's global state.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        `Breaks`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.5).x
        >>> x[120:] = x[120:].roll(1, 2) - x.mean(0).roll(1, 1) + x.mean(0)  # New loadings.
        >>> tfm.find_breaks(x, 2).modes
        ((1,),)
    """

def fit(
    x: Panel | Frame | SeriesLike,
    rank: RankLike | str = "bootstrap",
    *,
    method: str = "iterative_projection",
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    batch_dims: int = 0,
    differentiable: bool = False,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> FactorModel:
    """Fit `X_t = mean + F_t x_1 A_1 ... x_K A_K + E_t`. By default, by Chen and Lam's pipeline.

    That is pre-averaging, iterative projection and the bootstrap rank rule (Chen and Lam, 2022).
    Where its answer looks doubtful, the default method tries two others, and warns if one does
    better. `iterative_projection` does neither.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        rank: An integer for all modes, one for each, or a rule: `"bootstrap"`, `"ratio"`, `"ic"`,
            `"contrast"` or `"validation"`.
        method: The name of an estimator. To change its own settings, call its own function.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        batch_dims: The number of leading axes that index separate series. Needs a given rank.
        differentiable: Let gradients reach `x`: for `hosvd`, `hooi` and `iterative_projection`.
        generator: The source of random draws. By default torch's global state.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.fit(x, (2, 2), method="hooi")
        >>> tfm.transform(x, model).shape
        torch.Size([200, 2, 2])
    """

def fit_dynamics(
    x: Panel | Frame | SeriesLike,
    seasons: Seasons = "auto",
    lags: Lags = "auto",
    covariates: Panel | Frame | Covariates = None,
    *,
    holidays: HolidaysLike = None,
    nonlinear: Nonlinear = "auto",
    robust: bool = True,
    progress: bool | None = None,
) -> Dynamics:
    """Fit the ensemble forecaster to `x`, where NaN is a gap.

    The effects of covariates and of the calendar are taken out first, as far as validation bears
    them out. For what they leave, Y, each member has the form

        BoxCox(Y_t) = level + trend_t + seasonal_t + C_t x_1 U_1 ... x_K U_K

    with orthonormal bases U_k. Each entry of C follows a heterogeneous autoregression (Corsi,
    2009), and all are pooled by empirical Bayes. Members are weighted by their errors on the last
    quarter of `x` (after Bates and Granger, 1969). Those errors also calibrate the intervals, and
    train a small network that corrects the forecast.

    A large panel is fitted in tiles of series, with the seasons, the members and the network
    chosen on a sample. So a `Chunked` one is fitted within its `memory`, and the processes of a
    `Sharded` one share the work.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        seasons: "auto" to find them, a period in time steps, several periods, or () for none and
            no effects of the calendar. A period may be fractional, as 365.25.
        lags: "auto" to choose them, a count p for lags 1 to p, or the lags themselves.
        covariates: Values that are known in advance, as in `{"price": price}`. Each is (T,), or has
            the axes of `x`, of length 1 where series share it; or it is labelled, with any of the
            modes of `x`. It holds numbers, booleans or categories, and may have gaps. A (T,) or
            (T, count) table in place of the dict is shared by all series. Later times are ignored.
        holidays: For data with dates: a country or region, as "US" or "DE-BY", which needs the
            `holidays` package; or a list of dates, with those to come.
        nonlinear: Whether to try the network. "auto" does on long histories. Either way it counts
            only as far as validation bears it out.
        robust: Whether wild values, slumps that are over, and the zeros outside a series' life
            count as gaps, here and in each later forecast. A warning names the first two.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `Dynamics`, for `forecast`, `predict` and `backtest`.

    Example:
        >>> hours = torch.arange(240).view(-1, 1, 1)
        >>> x = torch.randn(240, 4, 3) + 3 * torch.sin(hours * torch.pi / 12)
        >>> dynamics = tfm.fit_dynamics(x[:200], seasons=24)
        >>> tfm.forecast(x, dynamics, 24).shape  # New data need no refit.
        torch.Size([24, 4, 3])
    """

def fit_features(
    x: Panel | Frame | ArrayLike,
    target: Panel | Frame | Target = None,
    horizon: int = 1,
    *,
    own_past: bool = True,
    count: int | None = None,
    progress: bool | None = None,
) -> FeatureModel:
    """Fit factors of a large panel as features for another model. `transform` then gives them.

    A target y gets one column: what the panel z adds to y's own past, in the regression

        mean(y_{t+1}, ..., y_{t+horizon}) = a' (y_t, y_{t-1}, ...) + b' W' z_t

    It is averaged over principal components W (Stock and Watson, 2002), over components aimed at
    the target (Huang et al., 2022), and over three degrees of smoothing, by their errors on times
    held out. If those show no gain, the column is zero. With no target, the columns are the leading
    principal components.

    Each series is scaled and its wild values are bounded. One that trends is differenced. NaN is a
    gap, which is nowcast from earlier times and from the other series.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled. It must be in memory.
        target: (T,), at the times of `x`, with NaN for a gap. Several are (T, m), or a dict by
            name. A labelled one is matched by time.
        horizon: The steps ahead over which the target is averaged. With 0 it is nowcast.
        own_past: Whether the other model has the target's past too. If not, `a` is left out.
        count: With no target, the number of factors. By default Bai and Ng's, up to 8.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `FeatureModel`.

    Example:
        >>> x = tfm.simulate(300, (8, 6), noise="independent", noise_scale=0.3).x
        >>> y = x[:, 0, 0].roll(1) + 0.1 * torch.randn(300)  # The panel leads it by a step.
        >>> model = tfm.fit_features(x[:200], target=y[:200], horizon=1)
        >>> model.names, tfm.transform(x, model).shape
        (('outlook',), torch.Size([300, 1]))
    """

@overload
def forecast(
    x: SeriesLike,
    model: Model | None = None,
    horizon: int | None = None,
    *,
    seasons: Seasons = "auto",
    lags: Lags | None = None,
    covariates: Panel | Frame | Covariates = None,
    holidays: HolidaysLike = None,
    nonlinear: Nonlinear = "auto",
    robust: bool | None = None,
    members: Outsiders = None,
    bounds: Bounds = None,
    scenario: Panel | Frame | Scenario = None,
    offset: OffsetLike = None,
    ridge: float | None = None,
    allow_missing: bool = False,
    progress: bool | None = None,
) -> Tensor:
    """The next `horizon` time points after `x`: the mean of `predict`, which has the details.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        model: A `Dynamics`, a `StateSpace`, a `TensorAR` or a `FactorModel`. With none,
            `fit_dynamics` is run on `x`.
        horizon: The number of steps ahead, up to a million.
        seasons: With no model, as in `fit_dynamics`.
        lags: With no model, as in `fit_dynamics`. With a `FactorModel`, the lags of its VAR, by
            default 1.
        covariates: For the ensemble, as in `fit_dynamics`, from the start of `x` to the end of the
            horizon.
        holidays: With no model, as in `fit_dynamics`.
        nonlinear: With no model, as in `fit_dynamics`.
        robust: With no model, as in `fit_dynamics`, where it is True by default.
        members: Outside forecasters by name, whose quantiles are averaged with ours. Each is a
            function `(history, horizon, covariates, levels)` on bare tensors, which returns
            (levels, horizon, d_1, ..., d_K). To weigh them, all are run from three late origins.
        bounds: `(low, high)`, which no value can pass. Either may be None.
        scenario: With a `StateSpace`: values that some series are assumed to take, on which the
            others are then conditioned. It is like the coming rows, with NaN where nothing is
            assumed, or a dict from a series' labels or index to its next values.
        offset: The steps from the start of the fitted series to the start of `x`, which set the
            phase of any seasons. A batch takes one for each member. Labelled data get it from their
            times, and for others it is 0 by default.
        ridge: For a `FactorModel`: the penalty on its VAR, for whitened factors. By default 0.001.
        allow_missing: With a `FactorModel`, whether NaN is a gap or an error. Otherwise it is a
            gap.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        (horizon, d_1, ..., d_K), after the axes of any batch. For labelled data, an object of their
        kind, with the coming times.

    Example:
        >>> hours = torch.arange(240).view(-1, 1, 1)
        >>> x = torch.randn(240, 4, 3) + 3 * torch.sin(hours * torch.pi / 12)
        >>> tfm.forecast(x, horizon=24).shape
        torch.Size([24, 4, 3])
    """

@overload
def forecast(
    x: _Labelled,
    model: Model | None = None,
    horizon: int | None = None,
    *,
    seasons: Seasons = "auto",
    lags: Lags | None = None,
    covariates: Panel | Frame | Covariates = None,
    holidays: HolidaysLike = None,
    nonlinear: Nonlinear = "auto",
    robust: bool | None = None,
    members: Outsiders = None,
    bounds: Bounds = None,
    scenario: Panel | Frame | Scenario = None,
    offset: OffsetLike = None,
    ridge: float | None = None,
    allow_missing: bool = False,
    progress: bool | None = None,
) -> _Labelled:
    """The next `horizon` time points after `x`: the mean of `predict`, which has the details.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        model: A `Dynamics`, a `StateSpace`, a `TensorAR` or a `FactorModel`. With none,
            `fit_dynamics` is run on `x`.
        horizon: The number of steps ahead, up to a million.
        seasons: With no model, as in `fit_dynamics`.
        lags: With no model, as in `fit_dynamics`. With a `FactorModel`, the lags of its VAR, by
            default 1.
        covariates: For the ensemble, as in `fit_dynamics`, from the start of `x` to the end of the
            horizon.
        holidays: With no model, as in `fit_dynamics`.
        nonlinear: With no model, as in `fit_dynamics`.
        robust: With no model, as in `fit_dynamics`, where it is True by default.
        members: Outside forecasters by name, whose quantiles are averaged with ours. Each is a
            function `(history, horizon, covariates, levels)` on bare tensors, which returns
            (levels, horizon, d_1, ..., d_K). To weigh them, all are run from three late origins.
        bounds: `(low, high)`, which no value can pass. Either may be None.
        scenario: With a `StateSpace`: values that some series are assumed to take, on which the
            others are then conditioned. It is like the coming rows, with NaN where nothing is
            assumed, or a dict from a series' labels or index to its next values.
        offset: The steps from the start of the fitted series to the start of `x`, which set the
            phase of any seasons. A batch takes one for each member. Labelled data get it from their
            times, and for others it is 0 by default.
        ridge: For a `FactorModel`: the penalty on its VAR, for whitened factors. By default 0.001.
        allow_missing: With a `FactorModel`, whether NaN is a gap or an error. Otherwise it is a
            gap.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        (horizon, d_1, ..., d_K), after the axes of any batch. For labelled data, an object of their
        kind, with the coming times.

    Example:
        >>> hours = torch.arange(240).view(-1, 1, 1)
        >>> x = torch.randn(240, 4, 3) + 3 * torch.sin(hours * torch.pi / 12)
        >>> tfm.forecast(x, horizon=24).shape
        torch.Size([24, 4, 3])
    """

def full_sum(
    x: Panel | Frame | SeriesLike,
    rank: RankLike,
    *,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    batch_dims: int = 0,
    differentiable: bool = False,
    progress: bool | None = None,
) -> FactorModel:
    """The leading eigenvectors of `mean_t s_t s_t'`, where `s_t = mat_k(X_t) 1` sums all fibres.

    This is Chen and Lam's first estimator. It fails where a loading's entries cancel, and
    `pre_averaging` does not.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        rank: The number of factors: an integer for all modes, or one for each.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        batch_dims: The number of leading axes that index separate series. Needs a given rank.
        differentiable: Let gradients reach `x`: for `hosvd`, `hooi` and `iterative_projection`.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.full_sum(x, 2).loadings]
        [(10, 2), (8, 2)]
    """

def hooi(
    x: Panel | Frame | SeriesLike,
    rank: RankLike,
    *,
    start: Start = None,
    max_iter: int = 100,
    tol: float = 1e-05,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    batch_dims: int = 0,
    differentiable: bool = False,
    progress: bool | None = None,
) -> FactorModel:
    """Least-squares loadings, by higher-order orthogonal iteration.

    They minimise `sum_t |X_t - F_t x_1 A_1 ... x_K A_K|^2`. `hosvd` is repeated mode by mode, on
    the data projected on the other modes' loadings (De Lathauwer, De Moor and Vandewalle, 2000).

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        rank: The number of factors: an integer for all modes, or one for each.
        start: A model, or a (d_k, n) tensor for each mode. By default `hosvd`.
        max_iter: The most sweeps over the modes.
        tol: Stop once no mode's loadings move by more than this subspace distance.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        batch_dims: The number of leading axes that index separate series. Needs a given rank.
        differentiable: Let gradients reach `x`: for `hosvd`, `hooi` and `iterative_projection`.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.hooi(x, 2).loadings]
        [(10, 2), (8, 2)]
    """

def hosvd(
    x: Panel | Frame | SeriesLike,
    rank: RankLike,
    *,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    batch_dims: int = 0,
    differentiable: bool = False,
    progress: bool | None = None,
) -> FactorModel:
    """The leading eigenvectors of `mean_t mat_k(X_t) mat_k(X_t)'`, for each mode k.

    This is the higher-order SVD (De Lathauwer, De Moor and Vandewalle, 2000), with time left whole.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        rank: The number of factors: an integer for all modes, or one for each.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        batch_dims: The number of leading axes that index separate series. Needs a given rank.
        differentiable: Let gradients reach `x`: for `hosvd`, `hooi` and `iterative_projection`.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.hosvd(x, 2).loadings]
        [(10, 2), (8, 2)]
    """

def huber(
    x: Panel | Frame | SeriesLike,
    rank: RankLike,
    *,
    start: Start = None,
    max_iter: int = 100,
    tol: float = 1e-05,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    batch_dims: int = 0,
    differentiable: bool = False,
    progress: bool | None = None,
) -> FactorModel:
    """`hooi` that gives less weight to time points that fit badly (Barigozzi, He, Li and Trapani).

    Time t has the weight `min(1, median(e) / e_t)`, where `e_t` is the norm of its residual. A time
    that is far larger than the rest has no weight, since its pattern could pass for a factor. Use
    it for whole time points that are wild; for single cells use `truncated`.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        rank: The number of factors: an integer for all modes, or one for each.
        start: A model, or a (d_k, n) tensor for each mode. By default `hosvd`.
        max_iter: The most sweeps over the modes.
        tol: Stop once no mode's loadings move by more than this subspace distance.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        batch_dims: The number of leading axes that index separate series. Needs a given rank.
        differentiable: Let gradients reach `x`: for `hosvd`, `hooi` and `iterative_projection`.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> x[7] += 100 * torch.randn(10, 8)
        >>> tfm.huber(x, 2).rank
        (2, 2)
    """

def ic_rank(
    x: Panel | Frame | SeriesLike,
    *,
    lags: int = 1,
    statistic: str = "tipup",
    iterate: bool = True,
    max_rank: RankLike | None = None,
    nu: float = 0.0,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    progress: bool | None = None,
) -> RankEstimate:
    """The j, which can be 0, that minimises the information criterion `sum_{i>j} lambda_i + j g`.

    The penalty is `g = sigma^4 lags d^(2 - 2 nu) / T log(d T / (d + T))` (Han, Chen and Zhang,
    2022). The noise variance `sigma^2` is estimated from the data, so the answer does not depend on
    their units.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        lags: The autocovariances at lags 1 to this are used.
        statistic: `"tipup"` or `"topup"`, the matrix whose eigenvalues are judged.
        iterate: Start one rank higher, and choose again at every update of `itipup` or `itopup`.
            If the ranks cycle, the answer is the largest in the cycle.
        max_rank: The largest j. By default a third of each mode's size, and at most T / 2.
        nu: From 0 to 1. Raise it to find weaker factors.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `RankEstimate`, with the rank and its evidence.

    Example:
        >>> x = tfm.simulate(300, (20, 16), 1, noise="independent", noise_scale=0.1).x
        >>> tfm.ic_rank(x).rank
        (1, 1)
    """

@overload
def impute(
    x: SeriesLike,
    model: FactorModel | StateSpace | None = None,
    *,
    seasons: Seasons = "auto",
    robust: bool = True,
    offset: OffsetLike = None,
    quantiles: Quantiles = None,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> Tensor:
    """`x` with each NaN filled. Observed cells are kept as they are.

    With no model, the fill is `E[gaps | observed]` under Gaussian processes whose covariances are
    diagonal in learnt Kronecker bases. They are fitted by stochastic EM (Celeux and Diebolt, 1985),
    and stacked with simple fills by their errors on held-out cells. With a `FactorModel` it is the
    model's value, given the other cells of that time point. With a `StateSpace` it is the
    smoother's, given all of `x`, so the last rows are nowcasts. Where one mode is nested in
    another, the pairs that do not exist stay NaN.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled. With a `FactorModel` it may also be a
            batch, `Chunked` or `Sharded`.
        model: A `FactorModel`, a `StateSpace`, or None to choose every setting from the data.
        seasons: "auto" to find them, a period in time steps, several periods, or () for none.
            With dates, the calendar counts as it does in `fit_dynamics`.
        robust: With no model, whether to fill as if wild values were gaps. A warning names them,
            and they are kept. A gap before a launch or after a stop is then zero.
        offset: The steps from the start of the fitted series to the start of `x`, which set the
            phase of any seasons. A batch takes one for each member. Labelled data get it from their
            times, and for others it is 0 by default.
        quantiles: With a `StateSpace`: a level or several, whose quantiles are given in place of
            the mean. Several are stacked along a first axis, as by `Prediction.quantile`.
        generator: Seeds the search. By default the seed is fixed, so the same data get one fill.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A copy of `x` in memory, or for labelled data an object of their kind.

    Example:
        >>> x = tfm.simulate(40, (3, 2)).x
        >>> x[10:14, 0] = torch.nan
        >>> bool(tfm.impute(x).isnan().any())
        False
    """

@overload
def impute(
    x: _Labelled,
    model: FactorModel | StateSpace | None = None,
    *,
    seasons: Seasons = "auto",
    robust: bool = True,
    offset: OffsetLike = None,
    quantiles: Quantiles = None,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> _Labelled:
    """`x` with each NaN filled. Observed cells are kept as they are.

    With no model, the fill is `E[gaps | observed]` under Gaussian processes whose covariances are
    diagonal in learnt Kronecker bases. They are fitted by stochastic EM (Celeux and Diebolt, 1985),
    and stacked with simple fills by their errors on held-out cells. With a `FactorModel` it is the
    model's value, given the other cells of that time point. With a `StateSpace` it is the
    smoother's, given all of `x`, so the last rows are nowcasts. Where one mode is nested in
    another, the pairs that do not exist stay NaN.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled. With a `FactorModel` it may also be a
            batch, `Chunked` or `Sharded`.
        model: A `FactorModel`, a `StateSpace`, or None to choose every setting from the data.
        seasons: "auto" to find them, a period in time steps, several periods, or () for none.
            With dates, the calendar counts as it does in `fit_dynamics`.
        robust: With no model, whether to fill as if wild values were gaps. A warning names them,
            and they are kept. A gap before a launch or after a stop is then zero.
        offset: The steps from the start of the fitted series to the start of `x`, which set the
            phase of any seasons. A batch takes one for each member. Labelled data get it from their
            times, and for others it is 0 by default.
        quantiles: With a `StateSpace`: a level or several, whose quantiles are given in place of
            the mean. Several are stacked along a first axis, as by `Prediction.quantile`.
        generator: Seeds the search. By default the seed is fixed, so the same data get one fill.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A copy of `x` in memory, or for labelled data an object of their kind.

    Example:
        >>> x = tfm.simulate(40, (3, 2)).x
        >>> x[10:14, 0] = torch.nan
        >>> bool(tfm.impute(x).isnan().any())
        False
    """

def iterative_projection(
    x: Panel | Frame | SeriesLike,
    rank: RankLike,
    *,
    start: Start = None,
    max_iter: int = 30,
    tol: float = 0.0001,
    generator: torch.Generator | None = None,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    batch_dims: int = 0,
    differentiable: bool = False,
    progress: bool | None = None,
) -> FactorModel:
    """Project on the strongest direction of the other modes, and repeat (Chen and Lam, section 4).

    With q_j the leading direction of mode j, the loadings of mode k are the leading eigenvectors of
    `mean_t y_t y_t'`, for `y_t = mat_k(X_t) kron_{j != k} q_j`. All modes are updated at once. That
    can cycle, and does on the paper's own data. From a cycle or an unfinished run, the result is
    the recent state that explains the most variance at rank 2, and the model's `cycle` gives a
    cycle's length. Under the default `max_iter` and `tol`, such a run counts as `converged` if its
    states agree on the loadings.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        rank: The number of factors: an integer for all modes, or one for each.
        start: A model, or a (d_k, n) tensor for each mode, whose first columns are the first
            directions. By default those of `pre_averaging`.
        max_iter: The most projections to make. 1 is exactly one.
        tol: Stop once no direction turns by more than this angle.
        generator: The source of random draws. By default torch's global state.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        batch_dims: The number of leading axes that index separate series. Needs a given rank.
        differentiable: Let gradients reach `x`: for `hosvd`, `hooi` and `iterative_projection`.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.iterative_projection(x, 2).loadings]
        [(10, 2), (8, 2)]
    """

def itipup(
    x: Panel | Frame | SeriesLike,
    rank: RankLike,
    *,
    lags: int = 1,
    start: Start = None,
    max_iter: int = 100,
    tol: float = 1e-05,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    batch_dims: int = 0,
    differentiable: bool = False,
    progress: bool | None = None,
) -> FactorModel:
    """`tipup`, iterated as `hooi` iterates `hosvd` (Han, Chen, Yang and Zhang, 2024).

    Each mode's `sum_h O_h O_h'` is taken of the data projected on the other modes' loadings.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        rank: The number of factors: an integer for all modes, or one for each.
        lags: The autocovariances at lags 1 to this are used.
        start: A model, or a (d_k, n) tensor for each mode. By default `tipup`.
        max_iter: The most sweeps over the modes.
        tol: Stop once no mode's loadings move by more than this subspace distance.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        batch_dims: The number of leading axes that index separate series. Needs a given rank.
        differentiable: Let gradients reach `x`: for `hosvd`, `hooi` and `iterative_projection`.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.itipup(x, 2).loadings]
        [(10, 2), (8, 2)]
    """

def itopup(
    x: Panel | Frame | SeriesLike,
    rank: RankLike,
    *,
    lags: int = 1,
    start: Start = None,
    max_iter: int = 100,
    tol: float = 1e-05,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    batch_dims: int = 0,
    differentiable: bool = False,
    progress: bool | None = None,
) -> FactorModel:
    """`topup`, iterated as `hooi` iterates `hosvd` (Han, Chen, Yang and Zhang, 2024).

    Each mode's `sum_h O_h O_h'` is taken of the data projected on the other modes' loadings.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        rank: The number of factors: an integer for all modes, or one for each.
        lags: The autocovariances at lags 1 to this are used.
        start: A model, or a (d_k, n) tensor for each mode. By default `topup`.
        max_iter: The most sweeps over the modes.
        tol: Stop once no mode's loadings move by more than this subspace distance.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        batch_dims: The number of leading axes that index separate series. Needs a given rank.
        differentiable: Let gradients reach `x`: for `hosvd`, `hooi` and `iterative_projection`.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.itopup(x, 2).loadings]
        [(10, 2), (8, 2)]
    """

def kronecker_test(
    x: Panel | Frame | ArrayLike,
    rank: RankLike,
    *,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    progress: bool | None = None,
) -> KroneckerTest:
    """Test that the loadings are `A_1 (x) ... (x) A_K`, against any matrix with as many columns.

    The noise is evened out as by `whitened`, and both kinds are fitted on three quarters of the
    times. At each time of the fourth, `g_t` is the squares that the free loadings explain, less
    1.02 times those that the Kronecker ones do. The statistic is its mean over its long-run
    standard error, as in Diebold and Mariano (1995). The test is this project's own, and is backed
    by simulation and not by proof. With weak factors, or at too high a rank, common sources in the
    noise can make it reject a true model: see docs/guides/structure.md.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled, and in memory.
        rank: The number of factors: an integer for all modes, or one for each.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `KroneckerTest`. A small `p_value` says that the tensor form loses something.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent").x
        >>> shuffled = x.flatten(1)[:, torch.randperm(80)].view_as(x)
        >>> [tfm.kronecker_test(data, 2).p_value < 0.05 for data in (x, shuffled)]
        [False, True]
    """

def main_effects(
    x: Panel | Frame | ArrayLike,
    rank: RankLike | str = "ratio",
    *,
    allow_missing: bool = False,
    progress: bool | None = None,
) -> MainEffects:
    """Fit `X_t = mu_t + sum_k alpha_kt + F_t x_1 A_1 ... x_K A_K + E_t` (Lam and Cen, 2025).

    At each time, mu_t is the mean of all cells, and alpha_kt holds the means of mode k's rows, less
    mu_t. The loadings are those of `hosvd` on what these leave, with no centring over time.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled, and in memory. K is at least 2, and
            all series share their units.
        rank: That of the rest: an integer for all modes, one for each, or `"ratio"` for the
            paper's rule, which takes the smallest ratio of neighbouring eigenvalues plus a ridge.
        allow_missing: Treat NaN as a gap, which the fit fills by turns.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        `MainEffects`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent").x + torch.randn(200, 10, 1)
        >>> found = tfm.main_effects(x, 2)
        >>> found.level.shape, found.effects[0].shape, found.model.rank
        (torch.Size([200]), torch.Size([200, 10]), (2, 2))
    """

def max_ratio(
    x: Panel | Frame | SeriesLike,
    rank: RankLike,
    *,
    n_samples: int = 200,
    subset_size: RankLike | None = None,
    eigen_index: RankLike | None = None,
    generator: torch.Generator | None = None,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    batch_dims: int = 0,
    differentiable: bool = False,
    progress: bool | None = None,
) -> FactorModel:
    """`pre_averaging` that keeps only the sample of the largest `lambda_1 / lambda_j`.

    This is Chen and Lam's maximum eigenvalue ratio estimator.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        rank: The number of factors: an integer for all modes, or one for each.
        n_samples: Samples drawn for each mode (M_0).
        subset_size: Rows drawn from each mode. By default half of them.
        eigen_index: j, counted from 1. By default half of min(T, d_k), and at least 2.
        generator: The source of random draws. By default torch's global state.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        batch_dims: The number of leading axes that index separate series. Needs a given rank.
        differentiable: Let gradients reach `x`: for `hosvd`, `hooi` and `iterative_projection`.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.max_ratio(x, 2).loadings]
        [(10, 2), (8, 2)]
    """

def news(
    old: Panel | Frame | ArrayLike,
    new: Panel | Frame | ArrayLike,
    model: StateSpace,
    target: Sequence[Any],
) -> News:
    """Why the estimate of one cell moved between two vintages of the data.

    Under one model, `after = before + revision + sum_j weight_j (actual_j - expected_j)`, where j
    runs over the releases: the cells that `new` has and `old` lacks. The revision comes from the
    values that `old` had and `new` has changed (Banbura and Modugno, 2014).

    Args:
        old: The earlier vintage, (T, d_1, ..., d_K), bare or labelled.
        new: The later one. It starts at the same time, may be longer, and lacks no value of `old`.
        model: A `StateSpace`.
        target: The cell: its time and then its row in each mode, by label or place. The time may
            lie after the data. A negative place counts from the end of `new`, and a period such as
            "2024-Q4" stands for its last time.

    Returns:
        A `News`, which prints as tables.

    Example:
        >>> new = tfm.simulate(200, (6, 5), 1, noise="independent").x
        >>> old, new[-1, 0, 4] = new[:-1], torch.nan
        >>> story = tfm.news(old, new, tfm.state_space(old, 1), (-1, 0, 4))
        >>> round(story.before + story.revision + float(story.impacts.sum()) - story.after, 9) == 0
        True
    """

def pairwise(
    x: Panel | Frame | SeriesLike,
    rank: RankLike,
    *,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = True,
    batch_dims: int = 0,
    differentiable: bool = False,
    progress: bool | None = None,
) -> FactorModel:
    """`hosvd` for data with gaps, which are NaN (Cen and Lam, 2025).

    Entry (i, j) of a mode's matrix sums, over its fibres, the mean of `x_i x_j` over the times when
    both are seen. A mode may have at most 8192 rows.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        rank: The number of factors: an integer for all modes, or one for each.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        batch_dims: The number of leading axes that index separate series. Needs a given rank.
        differentiable: Let gradients reach `x`: for `hosvd`, `hooi` and `iterative_projection`.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> x[:50, 0] = torch.nan
        >>> tfm.pairwise(x, 2).rank
        (2, 2)
    """

def pre_averaging(
    x: Panel | Frame | SeriesLike,
    rank: RankLike,
    *,
    n_samples: int = 200,
    n_keep: int = 5,
    subset_size: RankLike | None = None,
    eigen_index: RankLike | None = None,
    generator: torch.Generator | None = None,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    batch_dims: int = 0,
    differentiable: bool = False,
    progress: bool | None = None,
) -> FactorModel:
    """PCA of the random fibre sums that show the factors best (Chen and Lam, section 3).

    A sample sums the fibres in a product of random subsets of the other modes. Its score is
    `lambda_1 / lambda_j` of that sum's covariance, and the best samples' covariances are averaged.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        rank: The number of factors: an integer for all modes, or one for each.
        n_samples: Samples drawn for each mode (M_0).
        n_keep: Samples kept (M).
        subset_size: Rows drawn from each mode. By default half of them.
        eigen_index: j, counted from 1. By default half of min(T, d_k), and at least 2.
        generator: The source of random draws. By default torch's global state.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        batch_dims: The number of leading axes that index separate series. Needs a given rank.
        differentiable: Let gradients reach `x`: for `hosvd`, `hooi` and `iterative_projection`.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.pre_averaging(x, 2, n_keep=10).loadings]
        [(10, 2), (8, 2)]
    """

@overload
def predict(
    x: SeriesLike,
    model: Model | None = None,
    horizon: int | None = None,
    *,
    seasons: Seasons = "auto",
    lags: Lags = "auto",
    covariates: Panel | Frame | Covariates = None,
    holidays: HolidaysLike = None,
    nonlinear: Nonlinear = "auto",
    robust: bool | None = None,
    members: Outsiders = None,
    bounds: Bounds = None,
    scenario: Panel | Frame | Scenario = None,
    offset: OffsetLike = None,
    ridge: float | None = None,
    allow_missing: bool = True,
    progress: bool | None = None,
) -> Prediction:
    """The next `horizon` time points after `x`, with their mean, intervals and sample paths.

    With a `Dynamics` or a `TensorAR`, only the end of `x` is read, and nothing is refitted. A
    `StateSpace` smooths `x`, and goes on from its last factors. With a `FactorModel`, the ridge VAR
    `F_t = c + sum_l B_l F_{t-l} + e_t` is fitted to the factors of `x`, which may be a batch. That
    forecasts only what the factors hold, and mostly errs far more.

    A `Dynamics` also takes a batch of windows, (B, L, d_1, ..., d_K), with one `offset` for each.
    Covariates then lead with the batch's axis too. Gradients flow from the mean to a batch, and not
    to one series.

    Series that have not yet been published are nowcast, and an empty last row is one more step
    ahead. Where one mode is nested in another, the pairs that do not exist are NaN.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        model: A `Dynamics`, a `StateSpace`, a `TensorAR` or a `FactorModel`. With none,
            `fit_dynamics` is run on `x`.
        horizon: The number of steps ahead, up to a million.
        seasons: With no model, as in `fit_dynamics`.
        lags: With no model, as in `fit_dynamics`. With a `FactorModel`, the lags of its VAR, by
            default 1.
        covariates: For the ensemble, as in `fit_dynamics`, from the start of `x` to the end of the
            horizon.
        holidays: With no model, as in `fit_dynamics`.
        nonlinear: With no model, as in `fit_dynamics`.
        robust: With no model, as in `fit_dynamics`, where it is True by default.
        members: Outside forecasters by name, whose quantiles are averaged with ours. Each is a
            function `(history, horizon, covariates, levels)` on bare tensors, which returns
            (levels, horizon, d_1, ..., d_K). To weigh them, all are run from three late origins.
        bounds: `(low, high)`, which no value can pass. Either may be None.
        scenario: With a `StateSpace`: values that some series are assumed to take, on which the
            others are then conditioned. It is like the coming rows, with NaN where nothing is
            assumed, or a dict from a series' labels or index to its next values.
        offset: The steps from the start of the fitted series to the start of `x`, which set the
            phase of any seasons. A batch takes one for each member. Labelled data get it from their
            times, and for others it is 0 by default.
        ridge: For a `FactorModel`: the penalty on its VAR, for whitened factors. By default 0.001.
        allow_missing: With a `FactorModel`, whether NaN is a gap or an error. Otherwise it is a
            gap.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `Prediction`. For labelled data, it gives objects of their kind.

    Example:
        >>> hours = torch.arange(240).view(-1, 1, 1)
        >>> x = torch.randn(240, 4, 3) + 3 * torch.sin(hours * torch.pi / 12)
        >>> low, high = tfm.predict(x, horizon=24).interval(0.9)
        >>> tfm.predict(x, tfm.hooi(x, 1, seasons=24), 24)
        Prediction(horizon=24, dims=(4, 3))
    """

@overload
def predict(
    x: Panel,
    model: Model | None = None,
    horizon: int | None = None,
    *,
    seasons: Seasons = "auto",
    lags: Lags = "auto",
    covariates: Panel | Frame | Covariates = None,
    holidays: HolidaysLike = None,
    nonlinear: Nonlinear = "auto",
    robust: bool | None = None,
    members: Outsiders = None,
    bounds: Bounds = None,
    scenario: Panel | Frame | Scenario = None,
    offset: OffsetLike = None,
    ridge: float | None = None,
    allow_missing: bool = True,
    progress: bool | None = None,
) -> Prediction[Panel, tuple[Panel, ...]]:
    """The next `horizon` time points after `x`, with their mean, intervals and sample paths.

    With a `Dynamics` or a `TensorAR`, only the end of `x` is read, and nothing is refitted. A
    `StateSpace` smooths `x`, and goes on from its last factors. With a `FactorModel`, the ridge VAR
    `F_t = c + sum_l B_l F_{t-l} + e_t` is fitted to the factors of `x`, which may be a batch. That
    forecasts only what the factors hold, and mostly errs far more.

    A `Dynamics` also takes a batch of windows, (B, L, d_1, ..., d_K), with one `offset` for each.
    Covariates then lead with the batch's axis too. Gradients flow from the mean to a batch, and not
    to one series.

    Series that have not yet been published are nowcast, and an empty last row is one more step
    ahead. Where one mode is nested in another, the pairs that do not exist are NaN.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        model: A `Dynamics`, a `StateSpace`, a `TensorAR` or a `FactorModel`. With none,
            `fit_dynamics` is run on `x`.
        horizon: The number of steps ahead, up to a million.
        seasons: With no model, as in `fit_dynamics`.
        lags: With no model, as in `fit_dynamics`. With a `FactorModel`, the lags of its VAR, by
            default 1.
        covariates: For the ensemble, as in `fit_dynamics`, from the start of `x` to the end of the
            horizon.
        holidays: With no model, as in `fit_dynamics`.
        nonlinear: With no model, as in `fit_dynamics`.
        robust: With no model, as in `fit_dynamics`, where it is True by default.
        members: Outside forecasters by name, whose quantiles are averaged with ours. Each is a
            function `(history, horizon, covariates, levels)` on bare tensors, which returns
            (levels, horizon, d_1, ..., d_K). To weigh them, all are run from three late origins.
        bounds: `(low, high)`, which no value can pass. Either may be None.
        scenario: With a `StateSpace`: values that some series are assumed to take, on which the
            others are then conditioned. It is like the coming rows, with NaN where nothing is
            assumed, or a dict from a series' labels or index to its next values.
        offset: The steps from the start of the fitted series to the start of `x`, which set the
            phase of any seasons. A batch takes one for each member. Labelled data get it from their
            times, and for others it is 0 by default.
        ridge: For a `FactorModel`: the penalty on its VAR, for whitened factors. By default 0.001.
        allow_missing: With a `FactorModel`, whether NaN is a gap or an error. Otherwise it is a
            gap.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `Prediction`. For labelled data, it gives objects of their kind.

    Example:
        >>> hours = torch.arange(240).view(-1, 1, 1)
        >>> x = torch.randn(240, 4, 3) + 3 * torch.sin(hours * torch.pi / 12)
        >>> low, high = tfm.predict(x, horizon=24).interval(0.9)
        >>> tfm.predict(x, tfm.hooi(x, 1, seasons=24), 24)
        Prediction(horizon=24, dims=(4, 3))
    """

@overload
def predict(
    x: _Frame,
    model: Model | None = None,
    horizon: int | None = None,
    *,
    seasons: Seasons = "auto",
    lags: Lags = "auto",
    covariates: Panel | Frame | Covariates = None,
    holidays: HolidaysLike = None,
    nonlinear: Nonlinear = "auto",
    robust: bool | None = None,
    members: Outsiders = None,
    bounds: Bounds = None,
    scenario: Panel | Frame | Scenario = None,
    offset: OffsetLike = None,
    ridge: float | None = None,
    allow_missing: bool = True,
    progress: bool | None = None,
) -> Prediction[_Frame]:
    """The next `horizon` time points after `x`, with their mean, intervals and sample paths.

    With a `Dynamics` or a `TensorAR`, only the end of `x` is read, and nothing is refitted. A
    `StateSpace` smooths `x`, and goes on from its last factors. With a `FactorModel`, the ridge VAR
    `F_t = c + sum_l B_l F_{t-l} + e_t` is fitted to the factors of `x`, which may be a batch. That
    forecasts only what the factors hold, and mostly errs far more.

    A `Dynamics` also takes a batch of windows, (B, L, d_1, ..., d_K), with one `offset` for each.
    Covariates then lead with the batch's axis too. Gradients flow from the mean to a batch, and not
    to one series.

    Series that have not yet been published are nowcast, and an empty last row is one more step
    ahead. Where one mode is nested in another, the pairs that do not exist are NaN.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        model: A `Dynamics`, a `StateSpace`, a `TensorAR` or a `FactorModel`. With none,
            `fit_dynamics` is run on `x`.
        horizon: The number of steps ahead, up to a million.
        seasons: With no model, as in `fit_dynamics`.
        lags: With no model, as in `fit_dynamics`. With a `FactorModel`, the lags of its VAR, by
            default 1.
        covariates: For the ensemble, as in `fit_dynamics`, from the start of `x` to the end of the
            horizon.
        holidays: With no model, as in `fit_dynamics`.
        nonlinear: With no model, as in `fit_dynamics`.
        robust: With no model, as in `fit_dynamics`, where it is True by default.
        members: Outside forecasters by name, whose quantiles are averaged with ours. Each is a
            function `(history, horizon, covariates, levels)` on bare tensors, which returns
            (levels, horizon, d_1, ..., d_K). To weigh them, all are run from three late origins.
        bounds: `(low, high)`, which no value can pass. Either may be None.
        scenario: With a `StateSpace`: values that some series are assumed to take, on which the
            others are then conditioned. It is like the coming rows, with NaN where nothing is
            assumed, or a dict from a series' labels or index to its next values.
        offset: The steps from the start of the fitted series to the start of `x`, which set the
            phase of any seasons. A batch takes one for each member. Labelled data get it from their
            times, and for others it is 0 by default.
        ridge: For a `FactorModel`: the penalty on its VAR, for whitened factors. By default 0.001.
        allow_missing: With a `FactorModel`, whether NaN is a gap or an error. Otherwise it is a
            gap.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `Prediction`. For labelled data, it gives objects of their kind.

    Example:
        >>> hours = torch.arange(240).view(-1, 1, 1)
        >>> x = torch.randn(240, 4, 3) + 3 * torch.sin(hours * torch.pi / 12)
        >>> low, high = tfm.predict(x, horizon=24).interval(0.9)
        >>> tfm.predict(x, tfm.hooi(x, 1, seasons=24), 24)
        Prediction(horizon=24, dims=(4, 3))
    """

def ratio_rank(
    x: Panel | Frame | SeriesLike,
    *,
    lags: int = 1,
    statistic: str = "tipup",
    iterate: bool = True,
    max_rank: RankLike | None = None,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    progress: bool | None = None,
) -> RankEstimate:
    """The j that minimises `lambda_{j+1} / lambda_j` (Han, Chen and Zhang, 2022).

    By default this is their iTIP-ER.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        lags: The autocovariances at lags 1 to this are used.
        statistic: `"tipup"` or `"topup"`, the matrix whose eigenvalues are judged.
        iterate: Start one rank higher, and choose again at every update of `itipup` or `itopup`.
            If the ranks cycle, the answer is the largest in the cycle.
        max_rank: The largest j. By default a third of each mode's size, and at most T / 2.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `RankEstimate`, with the rank and its evidence.

    Example:
        >>> x = tfm.simulate(300, (20, 16), 1, noise="independent", noise_scale=0.1).x
        >>> tfm.ratio_rank(x).rank
        (1, 1)
    """

@overload
def reconstruct(
    factors: ArrayLike, model: FactorModel | CPModel, *, offset: OffsetLike = None
) -> Tensor:
    """The data that factors stand for: `mean + F_t x_1 A_1 ... x_K A_K`, with any seasons.

    Args:
        factors: (T, r_1, ..., r_K), or (T, r) for a `CPModel`, as `transform` gives them.
        model: A `FactorModel` or a `CPModel`.
        offset: For a model with seasons: the steps from the start of its fit to the first factors.
            A batch takes one for each member.

    Returns:
        (T, d_1, ..., d_K). For labelled factors, an object of their kind.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> denoised = tfm.reconstruct(tfm.transform(x, model), model)
        >>> bool((denoised - x).std() < 0.1)
        True
    """

@overload
def reconstruct(
    factors: _Labelled, model: FactorModel | CPModel, *, offset: OffsetLike = None
) -> _Labelled:
    """The data that factors stand for: `mean + F_t x_1 A_1 ... x_K A_K`, with any seasons.

    Args:
        factors: (T, r_1, ..., r_K), or (T, r) for a `CPModel`, as `transform` gives them.
        model: A `FactorModel` or a `CPModel`.
        offset: For a model with seasons: the steps from the start of its fit to the first factors.
            A batch takes one for each member.

    Returns:
        (T, d_1, ..., d_K). For labelled factors, an object of their kind.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> denoised = tfm.reconstruct(tfm.transform(x, model), model)
        >>> bool((denoised - x).std() < 0.1)
        True
    """

@overload
def regress_out(
    x: ArrayLike, covariates: Panel | Frame | ArrayLike, *, allow_missing: bool = False
) -> Tensor:
    """The residuals of each series from least squares on `covariates` and a constant.

    They are `x - W (W'W)^-1 W'x`. With the market's return, this is Chen and Lam's CAPM step.

    Args:
        x: (T, d_1, ..., d_K), time first, bare, labelled or `Chunked`.
        covariates: (T,) or (T, p).
        allow_missing: Fit each series on the times when it is observed. Its gaps stay NaN.

    Returns:
        The residuals, in the shape and kind of `x`. Those of a `Chunked` series are worked out as
        they are read.

    Example:
        >>> market = torch.randn(100)
        >>> x = market.view(-1, 1, 1) * torch.rand(5, 5) + 1
        >>> bool(tfm.regress_out(x, market).abs().max() < 1e-4)
        True
    """

@overload
def regress_out(
    x: Chunked, covariates: Panel | Frame | ArrayLike, *, allow_missing: bool = False
) -> Chunked:
    """The residuals of each series from least squares on `covariates` and a constant.

    They are `x - W (W'W)^-1 W'x`. With the market's return, this is Chen and Lam's CAPM step.

    Args:
        x: (T, d_1, ..., d_K), time first, bare, labelled or `Chunked`.
        covariates: (T,) or (T, p).
        allow_missing: Fit each series on the times when it is observed. Its gaps stay NaN.

    Returns:
        The residuals, in the shape and kind of `x`. Those of a `Chunked` series are worked out as
        they are read.

    Example:
        >>> market = torch.randn(100)
        >>> x = market.view(-1, 1, 1) * torch.rand(5, 5) + 1
        >>> bool(tfm.regress_out(x, market).abs().max() < 1e-4)
        True
    """

@overload
def regress_out(
    x: _Labelled, covariates: Panel | Frame | ArrayLike, *, allow_missing: bool = False
) -> _Labelled:
    """The residuals of each series from least squares on `covariates` and a constant.

    They are `x - W (W'W)^-1 W'x`. With the market's return, this is Chen and Lam's CAPM step.

    Args:
        x: (T, d_1, ..., d_K), time first, bare, labelled or `Chunked`.
        covariates: (T,) or (T, p).
        allow_missing: Fit each series on the times when it is observed. Its gaps stay NaN.

    Returns:
        The residuals, in the shape and kind of `x`. Those of a `Chunked` series are worked out as
        they are read.

    Example:
        >>> market = torch.randn(100)
        >>> x = market.view(-1, 1, 1) * torch.rand(5, 5) + 1
        >>> bool(tfm.regress_out(x, market).abs().max() < 1e-4)
        True
    """

def responses(
    model: TensorAR | StateSpace,
    horizon: int,
    *,
    shocks: str = "generalized",
    x: Panel | Frame | ArrayLike | None = None,
    n_resamples: int = 200,
    offset: int = 0,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> Responses:
    """How the series answer a shock: `Psi_h B`, with `Psi_h = sum_p Phi_p Psi_{h-p}`.

    Column j of B is the impact of shock j (Luetkepohl, 2005, section 2.3). A `TensorAR` has a shock
    for each series. A `StateSpace` has one for each factor, which its loadings carry to the series.

    Args:
        model: A stationary `TensorAR` or `StateSpace`.
        horizon: The number of steps, of which the first is that of the shock itself.
        shocks: `"generalized"` ones are `Sigma e_j / sqrt(Sigma_jj)`: one error rises by its
            standard deviation, and the others by their means given that (Pesaran and Shin, 1998).
            `"cholesky"` ones are the columns of `chol(Sigma)`: in its own step, each moves only
            those that come later in row-major order. `"unit"` ones raise one error alone by 1.
        x: The data that `model` was fitted to, bare or labelled, and in memory. The bands and the
            history need them. NaN is a gap.
        n_resamples: The refits behind the bands.
        offset: For a history of other times than the fitted ones: the steps from the start of
            those to the start of `x`. Labelled data get it from their times.
        generator: The source of the bootstrap's draws. By default torch's global state.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        `Responses`, which give the bands, variance shares, connectedness and history too.

    Example:
        >>> x = torch.randn(200, 4, 3)
        >>> found = tfm.responses(tfm.tensor_ar(x), 10, x=x)
        >>> found.impulse((2, 0)).shape, found.variance_shares.shape
        (torch.Size([10, 4, 3]), torch.Size([12, 12]))
    """

@overload
def rolling_factors(
    x: ArrayLike | Chunked,
    rank: RankLike,
    *,
    window: int,
    step: int = 1,
    expanding: bool = False,
    method: str = "iterative_projection",
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> Tensor:
    """Row i holds the factors of `x[window + i]` under a model fitted only on earlier data.

    Each fit is warm-started, and aligned to the one before it, so a feature keeps its meaning and
    its sign.

    Args:
        x: (T, d_1, ..., d_K), time first, bare, labelled or `Chunked`.
        rank: The number of factors: an integer for all modes, or one for each.
        window: The time points in each fit, or in the first if `expanding`.
        step: Refit after this many time points.
        expanding: Fit on all earlier data, and not on the last `window` time points.
        method: The name of an estimator, as in `fit`.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: As in `fit`, with each window's own means. "auto" looks at the first window.
        allow_missing: Treat NaN as a gap, and not as an error.
        generator: The source of random draws. By default torch's global state.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        (T - window, r_1, ..., r_K), with no gradient. For labelled data, an object of their kind.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> tfm.rolling_factors(x, 2, window=150, step=10, method="hooi").shape
        torch.Size([50, 2, 2])
    """

@overload
def rolling_factors(
    x: _Labelled,
    rank: RankLike,
    *,
    window: int,
    step: int = 1,
    expanding: bool = False,
    method: str = "iterative_projection",
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> _Labelled:
    """Row i holds the factors of `x[window + i]` under a model fitted only on earlier data.

    Each fit is warm-started, and aligned to the one before it, so a feature keeps its meaning and
    its sign.

    Args:
        x: (T, d_1, ..., d_K), time first, bare, labelled or `Chunked`.
        rank: The number of factors: an integer for all modes, or one for each.
        window: The time points in each fit, or in the first if `expanding`.
        step: Refit after this many time points.
        expanding: Fit on all earlier data, and not on the last `window` time points.
        method: The name of an estimator, as in `fit`.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: As in `fit`, with each window's own means. "auto" looks at the first window.
        allow_missing: Treat NaN as a gap, and not as an error.
        generator: The source of random draws. By default torch's global state.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        (T - window, r_1, ..., r_K), with no gradient. For labelled data, an object of their kind.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> tfm.rolling_factors(x, 2, window=150, step=10, method="hooi").shape
        torch.Size([50, 2, 2])
    """

@overload
def sample_gaps(
    x: ArrayLike,
    n_draws: int,
    *,
    model: StateSpace | None = None,
    seasons: Seasons = "auto",
    robust: bool = True,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> Tensor:
    """Copies of `x`, each with its gaps drawn anew, for multiple imputation (Rubin, 1987).

    The draws scatter around the fill of `impute(x)`, as widely as it errs on held-out cells. Within
    one draw, gaps move together as the data do. Counts are drawn as whole numbers, and a series
    that is often zero by itself, from a distribution whose mean is the fill.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled. It must be in memory.
        n_draws: The number of copies.
        model: A `StateSpace`, whose smoother then makes the draws.
        seasons: As in `impute`.
        robust: As in `impute`.
        generator: The source of random draws. By default torch's global state.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        (n_draws, T, d_1, ..., d_K). For labelled data, an object of their kind with an axis of
        draws, or a tuple of panels.

    Example:
        >>> x = tfm.simulate(40, (3, 2)).x
        >>> x[10:14, 0] = torch.nan
        >>> tfm.sample_gaps(x, 5).shape
        torch.Size([5, 40, 3, 2])
    """

@overload
def sample_gaps(
    x: Panel,
    n_draws: int,
    *,
    model: StateSpace | None = None,
    seasons: Seasons = "auto",
    robust: bool = True,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> tuple[Panel, ...]:
    """Copies of `x`, each with its gaps drawn anew, for multiple imputation (Rubin, 1987).

    The draws scatter around the fill of `impute(x)`, as widely as it errs on held-out cells. Within
    one draw, gaps move together as the data do. Counts are drawn as whole numbers, and a series
    that is often zero by itself, from a distribution whose mean is the fill.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled. It must be in memory.
        n_draws: The number of copies.
        model: A `StateSpace`, whose smoother then makes the draws.
        seasons: As in `impute`.
        robust: As in `impute`.
        generator: The source of random draws. By default torch's global state.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        (n_draws, T, d_1, ..., d_K). For labelled data, an object of their kind with an axis of
        draws, or a tuple of panels.

    Example:
        >>> x = tfm.simulate(40, (3, 2)).x
        >>> x[10:14, 0] = torch.nan
        >>> tfm.sample_gaps(x, 5).shape
        torch.Size([5, 40, 3, 2])
    """

@overload
def sample_gaps(
    x: _Frame,
    n_draws: int,
    *,
    model: StateSpace | None = None,
    seasons: Seasons = "auto",
    robust: bool = True,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> _Frame:
    """Copies of `x`, each with its gaps drawn anew, for multiple imputation (Rubin, 1987).

    The draws scatter around the fill of `impute(x)`, as widely as it errs on held-out cells. Within
    one draw, gaps move together as the data do. Counts are drawn as whole numbers, and a series
    that is often zero by itself, from a distribution whose mean is the fill.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled. It must be in memory.
        n_draws: The number of copies.
        model: A `StateSpace`, whose smoother then makes the draws.
        seasons: As in `impute`.
        robust: As in `impute`.
        generator: The source of random draws. By default torch's global state.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        (n_draws, T, d_1, ..., d_K). For labelled data, an object of their kind with an axis of
        draws, or a tuple of panels.

    Example:
        >>> x = tfm.simulate(40, (3, 2)).x
        >>> x[10:14, 0] = torch.nan
        >>> tfm.sample_gaps(x, 5).shape
        torch.Size([5, 40, 3, 2])
    """

@overload
def standard_errors(
    x: Panel | Frame | SeriesLike, model: FactorModel, *, allow_missing: bool = False
) -> StandardErrors:
    """Standard errors of a factor model's loadings, or of an autoregression's coefficients.

    Each row of a loading is a regression on the factors, and gets the sandwich `G^-1 S G^-1`, with
    the long-run variance S from slow cosines (Lazarus, Lewis, Stock and Watson, 2018). That allows
    for noise with autocorrelation, unequal variances and correlation between cells. Loadings are
    known only up to a rotation, so the error is the distance to the true space: for an orthonormal
    true basis Q, an interval is for an entry of `Q Q' A`. A rotated model gets its own errors.

    Coefficients get the sandwich `H^-1 (sum_t W_t' Sigma W_t) H^-1`, where W_t is the Jacobian of
    the fitted value (Chen, Xiao and Yang, 2021). It allows for any covariance between cells.

    Args:
        x: The data that `model` was fitted to.
        model: A `FactorModel` from `hooi` or the default method, or a stationary `TensorAR`.
        allow_missing: NaN is a gap, as it was in the fit.

    Returns:
        `StandardErrors`, or for a `TensorAR` `CoefficientErrors`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> low, high = tfm.standard_errors(x, model).interval(0.9)[0]
        >>> low.shape
        torch.Size([10, 2])
    """

@overload
def standard_errors(
    x: Panel | Frame | SeriesLike, model: TensorAR, *, allow_missing: bool = False
) -> CoefficientErrors:
    """Standard errors of a factor model's loadings, or of an autoregression's coefficients.

    Each row of a loading is a regression on the factors, and gets the sandwich `G^-1 S G^-1`, with
    the long-run variance S from slow cosines (Lazarus, Lewis, Stock and Watson, 2018). That allows
    for noise with autocorrelation, unequal variances and correlation between cells. Loadings are
    known only up to a rotation, so the error is the distance to the true space: for an orthonormal
    true basis Q, an interval is for an entry of `Q Q' A`. A rotated model gets its own errors.

    Coefficients get the sandwich `H^-1 (sum_t W_t' Sigma W_t) H^-1`, where W_t is the Jacobian of
    the fitted value (Chen, Xiao and Yang, 2021). It allows for any covariance between cells.

    Args:
        x: The data that `model` was fitted to.
        model: A `FactorModel` from `hooi` or the default method, or a stationary `TensorAR`.
        allow_missing: NaN is a gap, as it was in the fit.

    Returns:
        `StandardErrors`, or for a `TensorAR` `CoefficientErrors`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> low, high = tfm.standard_errors(x, model).interval(0.9)[0]
        >>> low.shape
        torch.Size([10, 2])
    """

def state_space(
    x: Panel | Frame | ArrayLike,
    rank: RankLike,
    *,
    lags: int = 2,
    aggregated: Aggregated = None,
    loadings: str = "auto",
    robust: bool = True,
    max_iter: int = 100,
    tol: float = 1e-05,
    progress: bool | None = None,
) -> StateSpace:
    """Fit a dynamic factor model to series of mixed frequency, with any pattern of gaps.

    The model is `X_t = mean + scale * (L g_t + E_t)`, with `f_t = sum_p Phi_p f_{t-p} + u_t`. For
    most series g_t is f_t, and for a slow one it is `sum_j w_j f_{t-j}` (Mariano and Murasawa,
    2003). It is fitted by EM (Banbura and Modugno, 2014), from the loadings of `hooi`. `impute`
    then nowcasts with it, and `transform`, `predict`, `backtest` and `news` take it too.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled, and in memory. NaN is a gap. The
            series should be stationary, as growth rates are, and have no seasons.
        rank: The number of factors: an integer for all modes, or one for each.
        lags: p runs from 1 to this.
        aggregated: The rows of the last mode, by label or place, that are seen only every few
            times, each value at the last time of its period. Each is `"growth"`, the growth of the
            period's mean level over the last period's; `"mean"` or `"sum"`; or the weights w on
            this and earlier times.
        loadings: `"kronecker"` for `L = A_1 (x) ... (x) A_K`, or `"free"` for any L with as many
            factors. `"auto"` fits both, and keeps the one with the lower corrected AIC.
        robust: Whether to weigh down wild times and cells, here and in the data that the model is
            later given. A warning names them.
        max_iter: The most sweeps of EM, after two to six that make its start.
        tol: Stop once a sweep adds less than this to the log likelihood, for each value of `x`.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `StateSpace`.

    Example:
        >>> x = tfm.simulate(240, (6, 5), 1, noise="independent").x
        >>> x[2::3, :, 4] = x[:, :, 4].view(80, 3, 6).mean(1)  # The last column is quarterly.
        >>> x[0::3, :, 4] = x[1::3, :, 4] = x[-1, :, 4] = torch.nan
        >>> model = tfm.state_space(x, 1, aggregated={4: "mean"})
        >>> tfm.impute(x, model)[-1, :, 4].isnan().any()  # The nowcasts.
        tensor(False)
    """

@overload
def summary(
    x: Panel | Frame | SeriesLike,
    model: FactorModel | CPModel,
    *,
    n_labels: int = 3,
    offset: int = 0,
) -> Summary:
    """The rank and its evidence, each factor's share of the variance, and what loads most on it.

    NaN is a gap. The explained share is then that of the cells seen, and is split among the factors
    by their squares. So is that of a `CPModel`, whose factors overlap.

    For a `TensorAR`, it shows the coefficients with their standard errors. For a `Dynamics`, it
    shows the seasons, and the effects of the covariates and the calendar.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        model: A `FactorModel`, a `CPModel`, a `TensorAR` or a `Dynamics`.
        n_labels: The labels to show for each factor.
        offset: The steps from the start of the fitted series to the start of `x`, which set the
            phase of any seasons. A batch takes one for each member. Labelled data get it from their
            times, and for others it is 0 by default.

    Returns:
        A `Summary`, a `TensorARSummary` or a `DynamicsSummary`, which prints as tables.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> tfm.summary(x, model).shares.shape
        torch.Size([2, 2])
    """

@overload
def summary(
    x: Panel | Frame | SeriesLike, model: TensorAR, *, n_labels: int = 3, offset: int = 0
) -> TensorARSummary:
    """The rank and its evidence, each factor's share of the variance, and what loads most on it.

    NaN is a gap. The explained share is then that of the cells seen, and is split among the factors
    by their squares. So is that of a `CPModel`, whose factors overlap.

    For a `TensorAR`, it shows the coefficients with their standard errors. For a `Dynamics`, it
    shows the seasons, and the effects of the covariates and the calendar.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        model: A `FactorModel`, a `CPModel`, a `TensorAR` or a `Dynamics`.
        n_labels: The labels to show for each factor.
        offset: The steps from the start of the fitted series to the start of `x`, which set the
            phase of any seasons. A batch takes one for each member. Labelled data get it from their
            times, and for others it is 0 by default.

    Returns:
        A `Summary`, a `TensorARSummary` or a `DynamicsSummary`, which prints as tables.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> tfm.summary(x, model).shares.shape
        torch.Size([2, 2])
    """

@overload
def summary(
    x: Panel | Frame | SeriesLike, model: Dynamics, *, n_labels: int = 3, offset: int = 0
) -> DynamicsSummary:
    """The rank and its evidence, each factor's share of the variance, and what loads most on it.

    NaN is a gap. The explained share is then that of the cells seen, and is split among the factors
    by their squares. So is that of a `CPModel`, whose factors overlap.

    For a `TensorAR`, it shows the coefficients with their standard errors. For a `Dynamics`, it
    shows the seasons, and the effects of the covariates and the calendar.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        model: A `FactorModel`, a `CPModel`, a `TensorAR` or a `Dynamics`.
        n_labels: The labels to show for each factor.
        offset: The steps from the start of the fitted series to the start of `x`, which set the
            phase of any seasons. A batch takes one for each member. Labelled data get it from their
            times, and for others it is 0 by default.

    Returns:
        A `Summary`, a `TensorARSummary` or a `DynamicsSummary`, which prints as tables.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> tfm.summary(x, model).shares.shape
        torch.Size([2, 2])
    """

def tensor_ar(
    x: Panel | Frame | SeriesLike,
    lags: int | str = 1,
    *,
    method: str = "lse",
    noise: str = "auto",
    max_iter: int = 200,
    tol: float = 1e-10,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    progress: bool | None = None,
) -> TensorAR:
    """Fit `X_t - mean = sum_p (X_{t-p} - mean) x_1 A_p1 ... x_K A_pK + E_t` (Li and Xiao, 2021).

    `forecast`, `predict`, `backtest`, `standard_errors`, `summary` and `responses` take the result.
    A warning tells if it is not stationary.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        lags: p runs from 1 to this. `"bic"` takes the best of up to 12 by Schwarz's criterion.
        method: `"lse"` is least squares. `"mle"` is maximum likelihood, for Gaussian noise whose
            covariance is a Kronecker product.
        noise: The covariance of E_t that the model keeps, for its bands and responses. `"full"` is
            that of all pairs of series. `"kronecker"` is each series' variance and each mode's
            correlations. `"auto"` is `"full"` for up to 256 series with five times each.
        max_iter: The most sweeps over the modes, after a short trial of four starts.
        tol: Stop once the fitted values move by less than this share of the data.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap. Gaps are drawn under the model, by stochastic EM with
            a fixed seed, which needs `x` in memory.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `TensorAR`.

    Example:
        >>> x = torch.randn(200, 4, 3)
        >>> tfm.forecast(x, tfm.tensor_ar(x), 5).shape
        torch.Size([5, 4, 3])
    """

def tipup(
    x: Panel | Frame | SeriesLike,
    rank: RankLike,
    *,
    lags: int = 1,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    batch_dims: int = 0,
    differentiable: bool = False,
    progress: bool | None = None,
) -> FactorModel:
    """The leading eigenvectors of `sum_h O_h O_h'`, `O_h = mean_t mat_k(X_{t-h}) mat_k(X_t)'`.

    h runs from 1 to `lags`. Noise that is white in time drops out (Chen, Yang and Zhang, 2022).

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        rank: The number of factors: an integer for all modes, or one for each.
        lags: The autocovariances at lags 1 to this are used.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        batch_dims: The number of leading axes that index separate series. Needs a given rank.
        differentiable: Let gradients reach `x`: for `hosvd`, `hooi` and `iterative_projection`.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.tipup(x, 2, lags=2).loadings]
        [(10, 2), (8, 2)]
    """

def topup(
    x: Panel | Frame | SeriesLike,
    rank: RankLike,
    *,
    lags: int = 1,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    batch_dims: int = 0,
    differentiable: bool = False,
    progress: bool | None = None,
) -> FactorModel:
    """`tipup` with `O_h` the unfolding of `mean_t X_{t-h} (outer) X_t`, where nothing cancels.

    It is from Chen, Yang and Zhang (2022).

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        rank: The number of factors: an integer for all modes, or one for each.
        lags: The autocovariances at lags 1 to this are used.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        batch_dims: The number of leading axes that index separate series. Needs a given rank.
        differentiable: Let gradients reach `x`: for `hosvd`, `hooi` and `iterative_projection`.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.topup(x, 2).loadings]
        [(10, 2), (8, 2)]
    """

@overload
def transform(
    x: SeriesLike,
    model: FactorModel | CPModel | FeatureModel | StateSpace,
    *,
    allow_missing: bool = False,
    offset: OffsetLike = None,
    quantiles: Quantiles = None,
) -> Tensor:
    """The factors of new or old data: `F_t = (X_t - mean) x_1 A_1' ... x_K A_K'`.

    Each time point is treated alone, so nothing leaks between them. Axes before time are a batch.
    A `FeatureModel` gives its columns instead, which use earlier times too, and never later ones.
    A `StateSpace` gives the smoother's factors, which use all of one series, later times too.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        model: A `FactorModel`, a `CPModel`, a `FeatureModel` or a `StateSpace`.
        allow_missing: Treat NaN as a gap. Factors are then least squares on the other cells. For a
            `FeatureModel` or a `StateSpace` it always is one.
        offset: The steps from the start of the fitted series to the start of `x`, which set the
            phase of any seasons. A batch takes one for each member. Labelled data get it from their
            times, and for others it is 0 by default.
        quantiles: With a `StateSpace`: a level or several, whose quantiles are given in place of
            the mean. Several are stacked along a first axis, as by `Prediction.quantile`.

    Returns:
        (T, r_1, ..., r_K), or (T, r) for a `CPModel` or a `FeatureModel`. For labelled data, an
        object of their kind. For a `Sharded` series, each process gets the factors of its own
        stretch.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> tfm.transform(x[-5:], model).shape
        torch.Size([5, 2, 2])
    """

@overload
def transform(
    x: _Labelled,
    model: FactorModel | CPModel | FeatureModel | StateSpace,
    *,
    allow_missing: bool = False,
    offset: OffsetLike = None,
    quantiles: Quantiles = None,
) -> _Labelled:
    """The factors of new or old data: `F_t = (X_t - mean) x_1 A_1' ... x_K A_K'`.

    Each time point is treated alone, so nothing leaks between them. Axes before time are a batch.
    A `FeatureModel` gives its columns instead, which use earlier times too, and never later ones.
    A `StateSpace` gives the smoother's factors, which use all of one series, later times too.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        model: A `FactorModel`, a `CPModel`, a `FeatureModel` or a `StateSpace`.
        allow_missing: Treat NaN as a gap. Factors are then least squares on the other cells. For a
            `FeatureModel` or a `StateSpace` it always is one.
        offset: The steps from the start of the fitted series to the start of `x`, which set the
            phase of any seasons. A batch takes one for each member. Labelled data get it from their
            times, and for others it is 0 by default.
        quantiles: With a `StateSpace`: a level or several, whose quantiles are given in place of
            the mean. Several are stacked along a first axis, as by `Prediction.quantile`.

    Returns:
        (T, r_1, ..., r_K), or (T, r) for a `CPModel` or a `FeatureModel`. For labelled data, an
        object of their kind. For a `Sharded` series, each process gets the factors of its own
        stretch.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> tfm.transform(x[-5:], model).shape
        torch.Size([5, 2, 2])
    """

def truncated(
    x: Panel | Frame | SeriesLike,
    rank: RankLike,
    *,
    threshold: float = 3.0,
    start: Start = None,
    max_iter: int = 100,
    tol: float = 1e-05,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    batch_dims: int = 0,
    differentiable: bool = False,
    progress: bool | None = None,
) -> FactorModel:
    """`hooi` on data clamped around each series' median (after Barigozzi, Cho and Maeng).

    The robust standard deviation s is 1.4826 times the median absolute deviation. The model's mean
    and scale are those of the clamped data.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled. It must be in memory.
        rank: The number of factors: an integer for all modes, or one for each.
        threshold: c, in `clamp(x, median - c s, median + c s)`.
        start: A model, or a (d_k, n) tensor for each mode. By default `hosvd`.
        max_iter: The most sweeps over the modes.
        tol: Stop once no mode's loadings move by more than this subspace distance.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        batch_dims: The number of leading axes that index separate series. Needs a given rank.
        differentiable: Let gradients reach `x`: for `hosvd`, `hooi` and `iterative_projection`.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> x[7, 0, 0] = 1e6
        >>> bool(tfm.truncated(x, 2).mean[0, 0] < 10)
        True
    """

def validation_rank(
    x: Panel | Frame | SeriesLike,
    *,
    max_rank: int = 10,
    generator: torch.Generator | None = None,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    progress: bool | None = None,
) -> RankEstimate:
    """The rank that best predicts held-out cells, where each further column must earn its place.

    Time is cut into four stretches, at a random place. Loadings are fitted on three, and each cell
    of the fourth is predicted from the other cells of its time point. That error is `residual / (1
    - leverage)` (Allen, 1974). The rule assumes no gap between factors and noise, so it suits real
    data, which seldom have one.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        max_rank: The largest rank of any mode.
        generator: The source of random draws. By default torch's global state.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `RankEstimate`, with the rank and its evidence.

    Example:
        >>> x = tfm.simulate(300, (20, 16), 1, noise="independent", noise_scale=0.1).x
        >>> tfm.validation_rank(x).rank
        (1, 1)
    """

def whitened(
    x: Panel | Frame | SeriesLike,
    rank: RankLike,
    *,
    noise: str = "auto",
    ar_order: int = 5,
    start: Start = None,
    max_iter: int = 30,
    tol: float = 0.0001,
    generator: torch.Generator | None = None,
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    batch_dims: int = 0,
    differentiable: bool = False,
    progress: bool | None = None,
) -> FactorModel:
    """`hooi` on data filtered and scaled to even out the noise. Best on weak factors.

    It fits `a(L) X_t x_1 S_1^(-1/2) ... x_K S_K^(-1/2)`, for a filter a along time and each mode's
    noise covariance S_k. The filter and the row scales are fitted to the residuals of `start`, by
    default those of `iterative_projection`. The method is backed by simulation and not by proof,
    and its loadings are not those that explain the most variance. See
    docs/methods/factor-models.md.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or
            labelled data: a `Panel`, a pandas frame or Series, or a `DataArray`.
        rank: The number of factors: an integer for all modes, or one for each.
        noise: `"diagonal"` only scales each mode's rows. `"full"` first whitens by each mode's
            whole noise covariance, and `"auto"` does so where the rows prove to be correlated.
        ar_order: The order of the filter along time, capped at T / 5. With 0, rows are only scaled.
        start: A model, or a (d_k, n) tensor for each mode. By default `iterative_projection`.
        max_iter: The most sweeps over the modes.
        tol: Stop once no mode's loadings move by more than this subspace distance.
        generator: The source of random draws. By default torch's global state.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period in time steps, several, "auto" to detect them, or () for none. Each
            series' seasonal means are taken out before the fit.
        allow_missing: Treat NaN as a gap, and not as an error.
        batch_dims: The number of leading axes that index separate series. Needs a given rank.
        differentiable: Let gradients reach `x`: for `hosvd`, `hooi` and `iterative_projection`.
        progress: Whether to show a progress bar. By default, for long work at a terminal.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.whitened(x, 2).loadings]
        [(10, 2), (8, 2)]
    """
