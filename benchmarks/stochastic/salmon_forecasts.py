"""Forecasts of each king salmon's last weighing, by models fitted to all the other weighings."""

import numpy as np
import pandas as pd

from ayujax import growth, stochastic
from benchmarks._tools import table
from tests import data


def row(name, truth, median, lower, upper):
    error = np.log(median / truth)
    covered = np.mean((lower < truth) & (truth < upper))
    return [
        name,
        f"{np.sqrt(np.mean((median - truth) ** 2)):.0f}",
        f"{np.abs(error).mean():.3f}",
        f"{error.mean():+.3f}",
        f"{covered:.0%}",
    ]


def main():
    fish = (
        pd.read_csv(data.path("repeated/king_salmon.csv"))
        .dropna(subset="w")
        .sort_values(["ID", "days"])
    )
    last = ~fish["ID"].duplicated(keep="last")
    past, held = fish[~last], fish[last]
    truth, rows = held["w"].to_numpy(), []

    plain = growth.fit(past["days"], past["w"])
    curve, reach = (
        np.asarray(plain.model(held["days"].to_numpy())),
        1.645 * plain.statistics["sigma"],
    )
    rows.append(
        row("Plain von Bertalanffy", truth, *(curve * np.exp(z) for z in (0, -reach, reach)))
    )
    misses = np.log(past["w"] / np.asarray(plain.model(past["days"].to_numpy()))).groupby(
        past["ID"]
    )
    within = np.sqrt((misses.var() * (misses.size() - 1)).sum() / (misses.size() - 1).sum())
    scaled, reach = (
        curve * np.exp(misses.mean().to_numpy()),
        1.645 * within * np.sqrt(1 + 1 / misses.size().to_numpy()),
    )
    rows.append(
        row(
            "The same, scaled to each fish",
            truth,
            *(scaled * np.exp(z) for z in (0, -reach, reach)),
        )
    )

    histories = [history for _, history in past.groupby("ID")]
    variants = {
        "p = 3": {},
        "p free": {"p": None},
        "p = 3, shared effects": {"shared": True},
        "p free, shared effects": {"p": None, "shared": True},
    }
    for name, options in variants.items():
        fit = stochastic.fit(past["ID"], past["days"], past["w"], **options)
        ahead = [
            stochastic.forecast(fit.model, h["days"], h["w"], day)
            for h, day in zip(histories, held["days"], strict=True)
        ]
        rows.append(row(f"Random asymptote, {name}", truth, *np.array(ahead).T))
    print(
        table(
            [f"{len(truth)} fish", "RMSE (g)", "mean abs. log error", "log bias", "90% coverage"],
            rows,
        )
    )


if __name__ == "__main__":
    main()
