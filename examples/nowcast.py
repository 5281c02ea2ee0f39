"""From a long table of monthly and quarterly rows to a nowcast of GDP, its band and its news.

The economy is made up. Needs the extras `frames` and `plot`.
"""

import numpy as np
import pandas as pd

import torchtfm as tfm

COUNTRIES = ["Austria", "France", "Germany", "Italy", "Spain"]
# Each indicator's loadings on activity and on sentiment, and the days until it is published.
INDICATORS = {
    "production": (1.0, 0.0, 42),
    "exports": (0.8, 0.1, 45),
    "retail sales": (0.6, 0.4, 35),
    "employment": (0.5, 0.2, 30),
    "business survey": (0.5, 1.0, 0),
    "consumer survey": (0.2, 1.0, 0),
    "gdp": (0.25, 0.03, 30),
}


def releases() -> pd.DataFrame:
    """A row for each value, with the day when it came out. Yours may come from pd.read_csv."""
    rng, months = np.random.default_rng(3), pd.period_range("2005-01", "2024-12", freq="M")
    factors, rows = rng.normal(size=(len(months), 2)), []
    for month in range(1, len(months)):
        factors[month] += [0.7, 0.8] * factors[month - 1]
    for country, exposure in zip(COUNTRIES, [0.9, 0.7, 1.2, 1.0, 1.1], strict=True):
        for name, (*loadings, delay) in INDICATORS.items():
            noise = (0.1 if name == "gdp" else 1) * rng.normal(size=len(months))
            values = pd.Series(exposure * factors @ loadings + noise, months)
            if name == "gdp":  # Growth over the last quarter.
                values = 0.3 + values.cumsum().resample("Q").mean().diff().dropna()
            days = values.index.end_time.normalize() + pd.Timedelta(days=delay)
            columns = {"period": values.index.astype(str), "value": values, "published": days}
            rows.append(pd.DataFrame(columns).assign(country=country, indicator=name))
    return pd.concat(rows)


def vintage(table: pd.DataFrame, day: str) -> tfm.Panel:
    known, modes = table[table["published"] <= day], ["country", "indicator"]
    return tfm.from_frame(known, time="period", modes=modes, value="value", mixed_frequency=True)


def main() -> None:
    table = releases()
    old, new = vintage(table, "2024-12-05"), vintage(table, "2025-01-15")
    model = tfm.state_space(old, (1, 2), aggregated={"gdp": "growth"})
    print(model)

    levels = {"low": 0.05, "nowcast": 0.5, "high": 0.95}
    panels = tfm.impute(new, model, quantiles=list(levels.values()))
    last = pd.DataFrame([panel.to_frame().iloc[-1] for panel in panels], list(levels)).T
    gdp = last.xs("gdp", level="indicator").copy()
    gdp["published later"] = table[table["period"] == "2024Q4"].set_index("country")["value"]
    print(f"\nGDP growth in 2024Q4, with 90% bands\n{gdp.round(2)}\n")

    story = tfm.news(old, new, model, ("2024Q4", "Germany", "gdp"))
    print(story)
    tfm.plot.news(story, by="indicator", level=0.9).savefig("news.png")


if __name__ == "__main__":
    main()
