"""The results: a fitted model, and a rank with its evidence."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from torchtfm._base.axes import Axes
from torchtfm._base.checks import any_of
from torchtfm._base.devices import map_tensors, moved, widened
from torchtfm._base.naming import default_modes
from torchtfm._calendar.phases import Phases
from torchtfm._io.state_dicts import HasStateDict
from torchtfm._linalg.least_squares import least_squares
from torchtfm._linalg.modes import Loadings, common_component, multiply_modes


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RankEstimate:
    """A rank, and the evidence for it. `rank`, `spectra`, `thresholds` and `votes` go by mode.

    Attributes:
        rank: The number of factors. It can be 0.
        rule: The rule's name, as `fit` takes it.
        spectra: The leading eigenvalues that the rule judged, largest first, free of units.
        thresholds: The level that an eigenvalue had to pass. The ratio rule has none.
        votes: `votes[k][j]` resamples gave mode k the rank j. Only the bootstrap has them.
        path: The ranks that the rule went through, in order.

    Example:
        >>> x = tfm.simulate(300, (20, 16), 1, noise="independent", noise_scale=0.1).x
        >>> tfm.ratio_rank(x)
        RankEstimate(rank=(1, 1), rule='ratio')
    """

    rank: tuple[int, ...]
    rule: str
    spectra: tuple[Tensor, ...]
    thresholds: tuple[float, ...] | None = None
    votes: tuple[Tensor, ...] | None = None
    path: tuple[tuple[int, ...], ...] = ()

    def __repr__(self) -> str:
        if self.votes is None:
            return f"RankEstimate(rank={self.rank}, rule={self.rule!r})"
        votes = [{j: n for j, n in enumerate(mode.tolist()) if n} for mode in self.votes]
        return f"RankEstimate(rank={self.rank}, rule={self.rule!r}, votes={votes})"


class Labelling(NamedTuple):
    """What a fit on labelled data leaves to match later data by."""

    modes: tuple[Any, ...] | None = None
    labels: tuple[tuple[Any, ...], ...] | None = None
    timeline: tuple[Any, ...] | None = None
    covariates: tuple[Any, ...] | None = None
    categories: tuple[tuple[Any, ...] | None, ...] | None = None  # Of each covariate.


class HasLabelling:
    _labelling: Labelling

    @property
    def modes(self) -> tuple[Any, ...] | None:
        """The name of each mode if the data were labelled, else None."""
        return self._labelling.modes

    @property
    def labels(self) -> tuple[tuple[Any, ...], ...] | None:
        """Likewise, for each mode, the labels of its d_k rows."""
        return self._labelling.labels


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CentredModel(HasStateDict, abc.ABC):
    """What a model of the departures from a mean holds. `FactorModel` describes each field."""

    mean: Tensor
    scale: Tensor | None = None
    cycles: tuple[Tensor, ...] = ()
    converged: bool = True
    n_iter: int = 0
    modes: tuple[Any, ...] | None = None
    labels: tuple[tuple[Any, ...], ...] | None = None
    _timeline: tuple[Any, ...] | None = None  # The fitted times, as plain data.
    _periods: tuple[float, ...] = ()  # Of the cycles, if some are fractional.
    _settings: tuple[tuple[str, Any], ...] = ()  # The estimator's own, where they were given.

    @property
    @abc.abstractmethod
    def dims(self) -> tuple[int, ...]:
        """(d_1, ..., d_K)."""

    @property
    def seasons(self) -> tuple[float, ...]:
        """The periods whose means were taken out before the fit."""
        sizes = tuple(cycle.shape[-len(self.dims) - 1] for cycle in self.cycles)
        return self._periods if self._periods and sizes else sizes

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes that index separate series, if any."""
        return ()

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """A copy on another device or in another floating dtype.

        Args:
            args: A device, a floating dtype or a tensor, as `Tensor.to` takes them.
            kwargs: Likewise.

        Returns:
            The copy.

        Example:
            >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
            >>> model = tfm.hooi(x, 2)
            >>> model.to(torch.float32).mean.dtype
            torch.float32
        """
        mean = check_floating(self.mean.to(*args, **kwargs))
        fields: dict[str, Any] = {**self._fields_like(mean), "mean": mean}
        return dataclasses.replace(self, **fields)

    @property
    def _counts_steps(self) -> bool:
        """If not, the model serves any times, and need not know its own."""
        return bool(self.cycles)

    @property
    def _phases(self) -> Phases:
        return Phases(self.seasons, self._timeline)

    @property
    def _labelling(self) -> Labelling:
        return Labelling(self.modes, self.labels, self._timeline)

    def _labelled(self, labelling: Labelling) -> Self:
        modes, labels, timeline, *_ = labelling
        return dataclasses.replace(self, modes=modes, labels=labels, _timeline=timeline)

    def __getstate__(self) -> dict[str, Any]:
        return {name.lstrip("_"): value for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A field that an older pickle lacks takes its default."""
        for field in dataclasses.fields(self):
            value = state.get(field.name, state.get(field.name.lstrip("_"), field.default))
            object.__setattr__(self, field.name, value)

    def _fields_like(self, like: Tensor) -> dict[str, Any]:
        plain = ("modes", "labels", "_timeline", "_periods", "_settings")
        return {
            name: map_tensors(lambda tensor: tensor.to(like), value)
            for name, value in vars(self).items()
            if name not in plain
        }

    def _details(self) -> str:
        modes = f", modes={self.modes}" if self.modes else ""
        batch = f", batch_shape={self.batch_shape}" if self.batch_shape else ""
        seasons = f", seasons={self.seasons}" if self.cycles else ""
        status = f", converged={self.converged}, n_iter={self.n_iter}" if self.n_iter else ""
        return modes + seasons + batch + status


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelWithFactors(CentredModel):
    """Maps centred cells to factors and back, given its loadings in their dtype and place."""

    loadings: tuple[Tensor, ...]
    rank_estimate: RankEstimate | None = None

    @property
    def dims(self) -> tuple[int, ...]:
        """(d_1, ..., d_K)."""
        return tuple(loading.shape[-2] for loading in self.loadings)

    @property
    @abc.abstractmethod
    def _factor_shape(self) -> tuple[int, ...]: ...

    @abc.abstractmethod
    def _to_factors(self, cells: Tensor, loadings: Loadings, has_gaps: bool = False) -> Tensor:
        """By least squares."""

    @abc.abstractmethod
    def _to_cells(self, factors: Tensor, loadings: Loadings) -> Tensor: ...

    def _fields_like(self, like: Tensor) -> dict[str, Any]:
        evidence = self.rank_estimate and evidence_on(self.rank_estimate, like)
        return super()._fields_like(like) | {"rank_estimate": evidence}


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FactorModel(ModelWithFactors):
    """The model `X_t = mean + scale * (F_t x_1 A_1 ... x_K A_K) + E_t`.

    After a fit with `batch_dims`, every tensor starts with the batch axes.

    Attributes:
        loadings: One orthonormal (d_k, r_k) tensor A_k for each mode.
        mean: (d_1, ..., d_K). Zero if the fit had `center=False`.
        scale: Each series' standard deviation if the fit had `standardize=True`, else None.
        cycles: For each season, (period, d_1, ..., d_K) seasonal means, which add to `mean`.
        eigenvalues: For each mode, the whole spectrum of the matrix that gave its loadings.
        method: The estimator's name.
        converged: Whether the loadings settled, for every member of a batch.
        n_iter: The steps that it took; 0 for a method that does not iterate.
        cycle: The length of the cycle on which iterative projection stopped, else 0.
        rank_estimate: The evidence for the rank, if a rule chose it.
        modes: The name of each mode if the data were labelled, else None.
        labels: Likewise, for each mode, the labels of its d_k rows.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> tfm.hosvd(x, (3, 2))
        FactorModel(method='hosvd', dims=(10, 8), rank=(3, 2))
    """

    eigenvalues: tuple[Tensor, ...] = ()
    method: str = "given"
    cycle: int = 0

    @property
    def rank(self) -> tuple[int, ...]:
        """(r_1, ..., r_K)."""
        return tuple(loading.shape[-1] for loading in self.loadings)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes that index separate series, if any."""
        return tuple(self.loadings[0].shape[:-2])

    @property
    def _factor_shape(self) -> tuple[int, ...]:
        return self.rank

    def _to_factors(self, cells: Tensor, loadings: Loadings, has_gaps: bool = False) -> Tensor:
        return (least_squares if has_gaps else multiply_modes)(cells, loadings)

    def _to_cells(self, factors: Tensor, loadings: Loadings) -> Tensor:
        return common_component(factors, loadings)

    def _fields_like(self, like: Tensor) -> dict[str, Any]:
        eigenvalues = tuple(narrowed(values, like) for values in self.eigenvalues)
        return super()._fields_like(like) | {"eigenvalues": eigenvalues}

    def __repr__(self) -> str:
        cycle = f", cycle={self.cycle}" if self.cycle else ""
        return (
            f"FactorModel(method={self.method!r}, dims={self.dims}, rank={self.rank}"
            f"{self._details()}{cycle})"
        )


_Model = TypeVar("_Model", bound=CentredModel)


def evidence_on(evidence: RankEstimate, like: Tensor, copy: bool = False) -> RankEstimate:
    """On the device of `like`. The spectra take its dtype too."""
    return dataclasses.replace(
        evidence,
        spectra=tuple(values.to(like, copy=copy) for values in evidence.spectra),
        votes=evidence.votes and tuple(v.to(like.device, copy=copy) for v in evidence.votes),
    )


def narrowed(eigenvalues: Tensor, like: Tensor) -> Tensor:
    """In the dtype of `like`, unless they leave its range, as squares of huge or tiny data do."""
    if eigenvalues.dtype != like.dtype and not eigenvalues.is_meta:
        limits, peaks = torch.finfo(like.dtype), widened(eigenvalues[..., 0])
        if ((peaks > limits.max) | ((peaks > 0) & (peaks < limits.tiny))).any():
            return moved(eigenvalues, like.device)
    return eigenvalues.to(like)


def check_floating(like: Tensor) -> Tensor:
    if not like.is_floating_point():
        raise TypeError(f"a model's dtype must be floating, but {like.dtype} was asked for")
    return like


def check_model(model: object, name: str = "model") -> FactorModel:
    if not isinstance(model, FactorModel):
        raise TypeError(f"{name} must be a FactorModel, but is a {type(model).__name__}")
    return model


def check_has_factors(model: _Model) -> _Model:
    if not isinstance(model, ModelWithFactors):
        kinds = any_of([f"a {kind.__name__}" for kind in ModelWithFactors.__subclasses__()])
        raise TypeError(f"model must be {kinds}, but is a {type(model).__name__}")
    return model


def check_single(model: _Model) -> _Model:
    if model.batch_shape:
        raise ValueError(f"model must be of one series, but is a batch of {model.batch_shape}")
    return model


def labelling_of(model: object) -> Labelling:
    """An empty one for whatever keeps none."""
    return getattr(model, "_labelling", Labelling())


def named_axes(model: CentredModel) -> Axes:
    return axes_or_numbers(model.modes, model.labels, model.dims)


def axes_or_numbers(
    modes: tuple[Any, ...] | None, labels: tuple[tuple[Any, ...], ...] | None, dims: Sequence[int]
) -> Axes:
    numbers = tuple(tuple(range(size)) for size in dims) if labels is None else labels
    return Axes(modes or default_modes(len(dims)), numbers)
