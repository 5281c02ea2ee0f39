"""The rank of a CP model. Flattened, it is a plain panel with as many factors."""

from torchtfm._base.warning import RankWarning, warn
from torchtfm._estimation.problem import Rule
from torchtfm._factor.pipeline import choose
from torchtfm._factor.rank.panel import choose_for_panel
from torchtfm._model import RankEstimate
from torchtfm._series.draws import Draws
from torchtfm._series.normalize import Normalized
from torchtfm._series.series import Series

_MAX_RANK = 32


def choose_cp_rank(data: Normalized) -> RankEstimate:
    flat = data._replace(series=data.series.flattened())
    evidence = choose(Rule("cp", _choose), flat, Draws(None))
    if not evidence.rank[0]:
        warn(RankWarning, "the cp rule found no factor; using rank 1")
    return evidence


def _choose(series: Series, _: Draws) -> RankEstimate:
    if_capped = f"the cp rule counts at most {_MAX_RANK} factors, and x has more; give the rank"
    return choose_for_panel(series, "cp", 0, _MAX_RANK, if_capped)
