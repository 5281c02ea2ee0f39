"""Print Chen and Lam's Tables 4 to 6: ranks and rotated loadings of Fama-French portfolios.

The data are an .npz file with the arrays `value` and `equal`, each 576 months x 10 profitability x
10 size, with the market regressed out. They are `value_weight_tensor` and `equal_weight_tensor` in
the R package TensorPreAve, and come from Kenneth R. French's data library.
"""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np
import torch

import torchtfm as tfm

METHODS = {"PROJ": "iterative_projection", "iTIPUP": "itipup", "HOOI": "hooi"}
SEEDS = range(20)


def seeded(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def rank_lines(x: np.ndarray) -> list[str]:
    lines = [f"  iTIP-ER, {lags} lags: {tfm.ratio_rank(x, lags=lags).rank}" for lags in range(1, 5)]
    for name, rule in {"BCorTh": tfm.bootstrap_rank, "contrast": tfm.contrast_rank}.items():
        answers = Counter(rule(x, generator=seeded(seed)).rank for seed in SEEDS)
        counts = ", ".join(f"{rank} for {count}" for rank, count in answers.most_common())
        lines.append(f"  {name}: {counts} of {len(SEEDS)} seeds")
    return lines


def tables(path: Path) -> str:
    with np.load(path) as file:
        data = {weighting: file[weighting] for weighting in ("value", "equal")}
    lines = ["Table 4. Ranks (profitability, size)"]
    for weighting, x in data.items():
        lines += [f"{weighting}-weighted", *rank_lines(x)]
    models = {
        name: tfm.varimax(tfm.fit(data["value"], 2, method=method, generator=seeded(0)))
        for name, method in METHODS.items()
    }
    for mode, title in enumerate(["Table 5. Profitability", "Table 6. Size"]):
        lines += ["", f"{title}: value-weighted loadings after varimax, times 30"]
        for name, model in models.items():
            for number, column in enumerate((30 * model.loadings[mode].T).tolist(), 1):
                lines.append(f"{name:7}{number} " + "".join(f"{round(v):5}" for v in column))
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    print(tables(parser.parse_args().path))
