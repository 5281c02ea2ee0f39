"""What a fitted ensemble has learnt, as tables."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

from torch import Tensor

from torchtfm._base.tables import Report, Table
from torchtfm._base.text import printable
from torchtfm._forecast.ensemble.dynamics import Dynamics
from torchtfm._timeseries.effects.design import CALENDAR, Term

_KINDS = {"equals": "category", "curved memory": "memory", "each holiday": "holidays"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DynamicsSummary(Report):
    """The `summary` of a `Dynamics`. It prints as tables, and a notebook shows it as HTML.

    A term's evidence is how well it forecast held-out times, in standard errors.

    Attributes:
        model: The model that is described.
        n_times: T.

    Example:
        >>> price = torch.rand(80, 4, 3)
        >>> x = 20 - 5 * price + 0.1 * torch.randn(80, 4, 3)
        >>> print(tfm.summary(x, tfm.fit_dynamics(x, covariates={"price": price})))
        80 times of 4 x 3 series; ...
        Covariates: the mean effect of one unit more, over the series
        ...
    """

    model: Dynamics
    n_times: int

    def _heading(self) -> str:
        model, state = self.model, self.model._state
        seasons = f"the seasons {model.seasons}" if model.seasons else "no seasons"
        tiles = f"{len(model._tiles)} tiles, the first of " if model._tiles[1:] else ""
        lines = [
            f"{self.n_times} times of {' x '.join(map(str, model.dims))} series; "
            f"{tiles}{len(state.combination.members)} linear members, with {seasons}"
        ]
        if state.effects and state.effects.terms:
            lines.append(
                f"Effects {'multiply' if state.effects.unit is None else 'add to'} the rest"
            )
        weight = float(state.correction.trust.shares.mean()) if state.correction else 0
        lines.append(
            f"The nonlinear correction has {f'weight {weight:.2f}' if weight else 'no weight'}"
        )
        return "\n".join(lines)

    def _tables(self) -> Iterator[Table]:
        rows = []
        for source, (name, effect) in enumerate(self.model.effects.items()):
            evidence, kinds = self._terms(source)
            parts = effect.items() if isinstance(effect, dict) else [(None, effect)]
            for category, values in parts:
                title = printable(name) + ("" if category is None else f" = {printable(category)}")
                rows.append([title, *_spread(values), evidence, kinds])
        if rows:
            header = ["covariate", "median", "lowest", "highest", "evidence", "terms"]
            yield Table(
                "Covariates: the mean effect of one unit more, over the series", [header, *rows]
            )
        evidence, kinds = self._terms(CALENDAR)
        if evidence or "zero" in kinds:
            yield Table(
                "The calendar", [["effect", "evidence", "terms"], ["dates", evidence, kinds]]
            )

    def _terms(self, source: int) -> tuple[str, str]:
        """The largest evidence, and the kinds of term that were kept."""
        by_tile = [state.effects for state in self.model._held if state.effects]
        if not by_tile:
            return "", "" if source == CALENDAR else "value"
        fitted = [one for effects in by_tile for one in effects.terms if one.term.source == source]
        kinds = list(dict.fromkeys(_name(one.term) for one in fitted))
        closures = (one for effects in by_tile for one in effects.closures)
        kinds += ["forces zero"] * any(one.term.source == source for one in closures)
        evidence = f"{max(one.evidence for one in fitted):.1f}" if fitted else ""
        return evidence, ", ".join(kinds) or "none: not borne out"


def _name(term: Term) -> str:
    is_lead = term.kind == "lags" and term.details[0] < 0
    name = "lead" if is_lead else _KINDS.get(term.kind, term.kind)
    return f"{name} by phase" if term.period else name


def _spread(values: Tensor) -> list[str]:
    return [
        f"{float(value):+.3g}"
        for value in (values.flatten().sort()[0][[values.numel() // 2, 0, -1]])
    ]
