"""From a raw file of French's portfolios, through the CAPM step, to plotted loadings.

Give the files of portfolios and of research factors, as CSV or zip. With none, both are simulated.
Needs the extras `frames` and `plot`.
"""

import argparse
import itertools
import tempfile
from pathlib import Path

import torch

import torchtfm as tfm


def write_table(path: Path, columns: list[str], values: torch.Tensor) -> Path:
    lines = ["Simulated returns", ",".join(["", *columns])]
    for month, row in enumerate(values.flatten(1).tolist()):
        date = f"{1980 + month // 12}{1 + month % 12:02}"
        lines.append(",".join([date, *(f"{value:.2f}" for value in row)]))
    path.write_text("\n".join(lines))
    return path


def simulated_files(folder: Path) -> tuple[Path, Path]:
    market = 4 * torch.randn(480, 1, dtype=torch.float64)
    returns = market[..., None] + tfm.simulate(480, (10, 10), noise="independent").x
    names = [f"ME{i} BM{j}" for i, j in itertools.product(range(1, 11), repeat=2)]
    return (
        write_table(folder / "portfolios.csv", names, returns),
        write_table(folder / "factors.csv", ["Mkt-RF", "RF"], torch.cat([market, 0 * market], 1)),
    )


def plot_loadings(portfolios_path: Path, factors_path: Path, picture: Path) -> None:
    portfolios, factors = tfm.read_french(portfolios_path), tfm.read_french(factors_path)
    returns, market = portfolios.to_frame(), factors.to_frame()["Mkt-RF"]
    x = tfm.regress_out(returns[returns.index.isin(market.index)], market, allow_missing=True)
    model = tfm.varimax(tfm.fit(x, 2, method="hooi", allow_missing=True))
    share = tfm.explained_variance(x, model, allow_missing=True)
    tfm.plot.loadings(model).savefig(picture, dpi=110)
    print(f"{portfolios}\n{model}\nexplains {share:.0%} of what the market leaves; see {picture}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, metavar="PORTFOLIOS FACTORS")
    parser.add_argument("--out", type=Path, default=Path("loadings.png"))
    options = parser.parse_args()
    if len(options.paths) not in (0, 2):
        parser.error("give both files, or neither")
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        plot_loadings(*(options.paths or simulated_files(Path(folder))), options.out)
