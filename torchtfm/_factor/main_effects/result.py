"""The result of `main_effects`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchtfm._base.axes import Axes, mode_of, title_of
from torchtfm._base.checks import check_share
from torchtfm._base.context import computing_on
from torchtfm._base.indexes import long_frame
from torchtfm._base.tables import Report, Table, leading_title
from torchtfm._base.text import printable
from torchtfm._factor.main_effects.means import added_up
from torchtfm._io.state_dicts import HasStateDict
from torchtfm._linalg.modes import common_component
from torchtfm._linalg.student import MOST_FREEDOM, critical_value
from torchtfm._model import FactorModel, named_axes

_SHOWN = 6
_SHOWN_LEVEL = 0.95


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MainEffects(Report, HasStateDict):
    """The result of `main_effects`. It prints as tables, and `plot.main_effects` draws it.

    Attributes:
        level: (T,): each time's mu.
        effects: For each mode, the (T, d_k) effects of its rows, which sum to 0 at each time.
        level_errors: The standard errors of `level`, for noise that is independent between cells.
        effect_errors: Likewise of `effects`. One is infinite where its row has hardly any value.
        model: A `FactorModel` of the rest, with a mean of 0 and any labels.
        factors: (T, r_1, ..., r_K).
        times: The label of each time if the data were labelled, else None.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent").x
        >>> tfm.main_effects(x, 2).fitted.shape
        torch.Size([200, 10, 8])
    """

    level: Tensor
    effects: tuple[Tensor, ...]
    level_errors: Tensor
    effect_errors: tuple[Tensor, ...]
    model: FactorModel
    factors: Tensor
    times: tuple[Any, ...] | None = None
    _shares: tuple[float, ...] = ()  # Of the level, each mode, the factors and the noise.

    @property
    def fitted(self) -> Tensor:
        """The sum of the level, the effects and the factors' part, as (T, d_1, ..., d_K)."""
        with computing_on(self.level.device):
            common = common_component(self.factors, self.model.loadings)
            return added_up(self.level, self.effects) + common

    def interval(self, level: float = 0.95, mode: Any = None) -> tuple[Tensor, Tensor]:
        """Confidence intervals, each for one entry, by the t distribution of a mean.

        Args:
            level: The confidence level.
            mode: A mode's name or number, for its effects. By default they are of `level`.

        Returns:
            `(low, high)`, each (T,) or (T, d_k).

        Example:
            >>> x = tfm.simulate(200, (10, 8), noise="independent").x
            >>> low, high = tfm.main_effects(x, 2).interval(0.9, mode=1)
            >>> low.shape
            torch.Size([200, 8])
        """
        values, errors, _ = self._part(mode)
        count = math.prod(self.model.dims) // values[0].numel()
        # The errors rest on residuals, which lack what the effects and the factors have taken.
        taken = sum(self.model.dims) - len(self.effects) + 1 + self.factors[0].numel()
        kept = max(1 - taken / math.prod(self.model.dims), 1 / count)
        own = 1 if mode is None else 1 - 1 / values.shape[1]
        width = critical_value(check_share(level, "level"), min(count - 1, MOST_FREEDOM))
        reach = width * math.sqrt(own / kept) * errors
        return values - reach, values + reach

    def to_frame(self, mode: Any = None) -> Any:
        """A long pandas frame of the level, or of one mode's effects.

        Args:
            mode: Its name or number.

        Returns:
            The "time", any mode, the "level" or the "effect", and its "error".

        Example:
            >>> x = tfm.simulate(200, (10, 8), noise="independent").x
            >>> list(tfm.main_effects(x, 2).to_frame(0))
            ['time', 'mode 0', 'effect', 'error']
        """
        values, errors, axes = self._part(mode)
        columns = {"level" if mode is None else "effect": values, "error": errors}
        return long_frame({"time": self.times or range(len(values))}, axes, {}, columns)

    def _part(self, mode: Any) -> tuple[Tensor, Tensor, Axes]:
        if mode is None:
            return self.level, self.level_errors, Axes((), ())
        axes = named_axes(self.model)
        k = mode_of(mode, axes)
        return (
            self.effects[k],
            self.effect_errors[k],
            Axes(axes.modes[k : k + 1], axes.labels[k : k + 1]),
        )

    def _heading(self) -> str:
        model = self.model
        source = "chosen by the ratio rule" if model.rank_estimate else "as given"
        return (
            f"Main effects in {len(self.level)} times of {' x '.join(map(str, model.dims))} "
            f"series; the rest has rank {model.rank}, {source}"
        )

    def _tables(self) -> Iterator[Table]:
        modes, labels = named_axes(self.model)
        parts = ["level", *map(printable, modes), "factors", "noise"]
        rows = [[part, f"{share:.1%}"] for part, share in zip(parts, self._shares, strict=False)]
        yield Table("Variance over time", [["part", "share"], *rows], is_numeric=True)
        header = ["row", "mean", "deviation", f"times not 0, at {_SHOWN_LEVEL:.0%}"]
        for name, own, effects in zip(modes, labels, self.effects, strict=True):
            low, high = self.interval(_SHOWN_LEVEL, name)
            shares = ((low > 0) | (high < 0)).to(effects).mean(0).tolist()
            means, deviations = effects.mean(0).tolist(), effects.std(0).tolist()
            order = effects.abs().mean(0).topk(min(_SHOWN, len(own))).indices.tolist()
            rows = [
                [title_of(own[n]), f"{means[n]:.3g}", f"{deviations[n]:.3g}", f"{shares[n]:.0%}"]
                for n in order
            ]
            title = leading_title(f"Effects of {printable(name)}", _SHOWN, len(own))
            yield Table(title, [header, *rows], is_numeric=True)
