"""A scikit-learn transformer. Needs the extra `sklearn`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray

from torchtfm._base.checks import RankLike, check_int
from torchtfm._base.extras import is_instance, require
from torchtfm._factor.features.model import FeatureModel
from torchtfm._factor.loadings.diagnostics import unjudged
from torchtfm._labels import functions
from torchtfm._labels.kinds import is_labelled, taken_apart
from torchtfm._model import FactorModel
from torchtfm._timeseries.seasonality.periods import Seasons

__all__ = ["FactorFeatures"]

_base = require("sklearn.base", "torchtfm.sklearn")
_validation = require("sklearn.utils.validation", "torchtfm.sklearn")


class FactorFeatures(_base.TransformerMixin, _base.BaseEstimator):  # type: ignore[misc, name-defined]
    """Turns each row of `X`, which is one time point, into its r_1 * ... * r_K factors.

    `X` is a (T, d_1, ..., d_K) array, a flat (T, d_1 * ... * d_K) one, a wide pandas frame or a
    `DataArray`. Rows keep their order, and labelled columns are matched by label.

    With a `horizon` it gives one column for each of `y`'s, as `torchtfm.fit_features` does. The
    rows must then be in time order, and of the settings only `dims` and `allow_missing` count.

    Args:
        dims: (d_1, ..., d_K), if the columns of a flat `X` are such a grid in row-major order.
        horizon: The steps over which `y` is to be forecast, by a model that has its past too. Use 0
            in a `Pipeline`, whose `y` is each row's own goal. With None, `y` is ignored.
        seasons: As in `torchtfm.fit`. `X` must then have times, which give each fold its phase.
        random_state: A seed or a NumPy `RandomState`. With None, torch's global state is used.
        rank: An integer for all modes, one for each, or the name of a rule.
        method: The name of an estimator.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        allow_missing: Treat NaN as a gap, and not as an error.

    Attributes:
        model_: The fitted `FactorModel`, or with a `horizon` a `FeatureModel`.

    Example:
        >>> X = tfm.simulate(100, (8, 6)).x.numpy()
        >>> tfm.sklearn.FactorFeatures(2).fit_transform(X).shape
        (100, 4)
    """

    model_: Any
    horizon: int | None = None  # For the pickles of releases that had none.

    def __init__(
        self,
        rank: RankLike | str = "bootstrap",
        *,
        dims: Sequence[int] | None = None,
        horizon: int | None = None,
        method: str = "iterative_projection",
        center: bool = True,
        standardize: bool = False,
        seasons: Seasons = (),
        allow_missing: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.rank = rank
        self.dims = dims
        self.horizon = horizon
        self.method = method
        self.center = center
        self.standardize = standardize
        self.seasons = seasons
        self.allow_missing = allow_missing
        self.random_state = random_state

    @unjudged()
    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the factor model.

        Args:
            X: The series, in any form that the class takes.
            y: With a `horizon`, a value or several for each row. Otherwise it is ignored.

        Returns:
            This transformer.

        Example:
            >>> X = tfm.simulate(100, (8, 6)).x.numpy()
            >>> features = tfm.sklearn.FactorFeatures(2).fit(X)
            >>> features.model_.rank
            (2, 2)
        """
        series, horizon = self._series(X, reset=True), self.horizon
        model = self._plain(series) if horizon is None else self._targeted(series, y, horizon)
        self.model_, self.n_features_in_ = model, math.prod(model.dims)
        if is_instance(X, "pandas", "DataFrame"):
            self.n_features_in_ = X.shape[1]
        return self

    def transform(self, X: Any) -> NDArray[Any]:
        """Each row's factors.

        Args:
            X: The series, in any form that the class takes.

        Returns:
            (T, r_1 * ... * r_K).

        Example:
            >>> X = tfm.simulate(100, (8, 6)).x.numpy()
            >>> features = tfm.sklearn.FactorFeatures(2).fit(X)
            >>> features.transform(X[:5]).shape
            (5, 4)
        """
        series = self._series(X, reset=False)
        factors = functions.transform(series, self.model_, **self._gaps())
        if is_labelled(series):
            rows = taken_apart(series, "X").source_rows
            factors = taken_apart(factors, "factors").values
            factors = factors if rows is None else factors[rows.argsort().tolist()]
        features: NDArray[Any] = factors.flatten(1).numpy(force=True)
        return features

    def inverse_transform(self, X: Any) -> NDArray[Any]:
        """What the factors stand for, flat, with the columns in the model's order.

        Args:
            X: Factors, as `transform` gives them.

        Returns:
            (T, d_1 * ... * d_K).

        Example:
            >>> X = tfm.simulate(100, (8, 6)).x.numpy()
            >>> features = tfm.sklearn.FactorFeatures(2).fit(X)
            >>> features.inverse_transform(features.transform(X)).shape
            (100, 48)
        """
        if self._factor_model("inverse_transform").seasons:
            raise ValueError("features have lost the times that seasons need; use reconstruct")
        factors, rank = _validation.check_array(X), self.model_.rank
        if factors.shape[1] != math.prod(rank):
            raise ValueError(f"X has {factors.shape[1]} features, but the rank is {rank}")
        series: torch.Tensor = functions.reconstruct(factors.reshape(-1, *rank), self.model_)
        return series.flatten(1).numpy()

    def score(self, X: Any, y: object = None) -> float:
        """The share of the variance that the factors explain. It favours the highest rank.

        Args:
            X: The series, in any form that the class takes.
            y: Ignored.

        Returns:
            A share from 0 to 1.

        Example:
            >>> X = tfm.simulate(100, (8, 6)).x.numpy()
            >>> features = tfm.sklearn.FactorFeatures(2).fit(X)
            >>> 0 < features.score(X) < 1
            True
        """
        model, series = self._factor_model("score"), self._series(X, reset=False)
        return float(functions.explained_variance(series, model, **self._gaps()))

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[Any]:
        """Such as "factor_0_1", for factor 0 of the first mode and 1 of the second.

        Args:
            input_features: Only their number is checked.

        Returns:
            An array of strings.

        Example:
            >>> X = tfm.simulate(100, (8, 6)).x.numpy()
            >>> features = tfm.sklearn.FactorFeatures(2).fit(X)
            >>> features.get_feature_names_out()[1]
            'factor_0_1'
        """
        _validation.check_is_fitted(self)
        if input_features is not None and len(input_features) != self.n_features_in_:
            raise ValueError(
                f"input_features should have length equal to the {self.n_features_in_} features, "
                f"but has {len(input_features)}"
            )
        if isinstance(self.model_, FeatureModel):
            return np.array(self.model_.names, object)
        indices = itertools.product(*map(range, self.model_.rank))
        return np.array(["_".join(map(str, ("factor", *index))) for index in indices], object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.allow_missing
        tags.input_tags.three_d_array = True
        tags.target_tags.required = self.horizon is not None
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _plain(self, series: Any) -> FactorModel:
        model: FactorModel = functions.fit(
            series,
            self.rank,
            method=self.method,
            center=self.center,
            standardize=self.standardize,
            seasons=self.seasons,
            generator=self._generator(),
            progress=False,
            **self._gaps(),
        )
        if model.seasons and model._timeline is None:
            raise ValueError(
                "seasons need X with times, such as a frame, to give each fold's phase"
            )
        return model

    def _targeted(self, series: Any, y: Any, horizon: int) -> FeatureModel:
        if y is None:
            raise ValueError("horizon requires y to be passed, but the target y is None")
        if self.seasons != ():
            raise ValueError("seasons cannot be given with horizon; take them out of X first")
        target = _validation.check_array(
            y, ensure_2d=False, ensure_all_finite="allow-nan", input_name="y"
        )
        return functions.fit_features(series, target, horizon, own_past=horizon > 0, progress=False)

    def _factor_model(self, use: str) -> FactorModel:
        _validation.check_is_fitted(self)
        if not isinstance(self.model_, FactorModel):
            raise ValueError(f"{use} needs plain factors, but horizon aims these features at y")
        return self.model_

    def _series(self, X: Any, reset: bool) -> Any:
        """`X` as torchtfm takes it."""
        if not reset:
            _validation.check_is_fitted(self)
        has_seasons = self.seasons != () if reset else bool(getattr(self.model_, "seasons", ()))
        if is_instance(X, "pandas", "DataFrame"):
            if reset or self.dims is not None:
                _validation.validate_data(self, X, reset=reset, skip_check_array=True)
            if self.dims is None:  # Without seasons, rows may repeat and be in any order.
                return X if has_seasons else X.reset_index(drop=True)
            X = X.to_numpy()
        elif is_labelled(X) and getattr(X, "ndim", 2) > 1:  # scikit-learn refuses one column.
            return X
        elif reset:
            self.__dict__.pop("feature_names_in_", None)
        if has_seasons and not reset:
            raise ValueError("the model has seasons, so X must have times to give their phase")
        return self._shaped(X, reset)

    def _shaped(self, X: Any, reset: bool) -> NDArray[Any]:
        array: NDArray[Any] = _validation.check_array(
            X.numpy(force=True) if isinstance(X, torch.Tensor) else X,
            dtype=[np.float64, np.float32],
            allow_nd=True,
            ensure_all_finite="allow-nan" if self.allow_missing else True,
            ensure_min_samples=2 if reset else 1,
            estimator=self,
        )
        dims = (self.dims or array.shape[1:]) if reset else self.model_.dims
        dims = tuple(check_int(size, "each of dims", 1) for size in dims)
        if array.shape[1:] not in (dims, (math.prod(dims),)):
            raise ValueError(
                f"X has {' x '.join(map(str, array.shape[1:]))} features, but FactorFeatures is "
                f"expecting {math.prod(dims)} features as input, for the dimensions {dims}"
            )
        return array.reshape(-1, *dims)

    def _gaps(self) -> dict[str, Any]:
        """Says nothing unless gaps are allowed, so that an absent column is still one."""
        return {"allow_missing": True} if self.allow_missing else {}

    def _generator(self) -> torch.Generator | None:
        seed = self.random_state
        if isinstance(seed, np.random.RandomState):
            seed = seed.randint(2**31 - 1)
        if seed is None:
            return None
        return torch.Generator().manual_seed(check_int(seed, "random_state", 0))
