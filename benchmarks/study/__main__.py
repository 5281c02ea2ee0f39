"""Run the paper's study, and write its tables and box plots. Finished cells are kept."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

from benchmarks.study import cells, report, runs
from examples import fama_french


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.study", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="3 runs a cell, at the smallest size")
    parser.add_argument("--runs", type=int, help="runs a cell (200)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--data", type=Path, help="the Fama-French data, for Tables 4 to 6")
    options = parser.parse_args()
    n_runs = (3 if options.quick else 200) if options.runs is None else options.runs
    if min(n_runs, options.jobs) < 1:
        parser.error("--runs and --jobs must be at least 1")

    names = list(cells.CELLS)
    if options.quick:
        larger = [cells.paper_cell(s, size) for s in cells.SETTINGS for size in cells.SIZES[1:]]
        names = [name for name in names if name not in larger]
    # First, so that a wrong path does not wait for the whole study to be reported.
    real = [fama_french.tables(options.data)] if options.data else []
    results = runs.run_cells(names, n_runs, options.seed, options.out, options.jobs)
    text = "\n\n".join(
        [f"{n_runs} runs a cell, seed {options.seed}.", *report.tables(results), *real]
    )
    (options.out / "tables.md").write_text(text + "\n", encoding="utf-8")
    report.draw_box_plots(results, options.out)
    print(f"{text}\n\nThe tables and box plots are in {options.out}.")


if __name__ == "__main__":
    main()
