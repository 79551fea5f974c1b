"""Measured exponents of regret in rho and T, on both sides of rho = T^-3/2, beside the theorems'.

python experiments/scaling.py [DIR]
"""

import sys

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxrot
from jaxrot import theory

POLICIES = [jaxrot.UCBTP(), jaxrot.AUCBTP(), jaxrot.MarginalValue()]
ORDERS = [theory.ucb_tp_order, theory.aucb_tp_order, theory.lower_bound_order]
HORIZONS = [10**4, 10**5, 10**6, 10**7]
CASES = [
    ("rho", "T = 10⁶, ϱ from 10⁻⁴ to 10⁻²", 10**6, [1e-4, 1e-3, 1e-2]),
    ("rho", "T = 10⁶, ϱ from 10⁻⁸ to 10⁻⁵", 10**6, [1e-8, 1e-7, 1e-6, 1e-5]),
    ("rho", "T = 10⁶, ϱ from 10⁻¹² to 10⁻¹⁰", 10**6, [1e-12, 1e-11, 1e-10]),
    ("horizon", "ϱ = T^-0.5", HORIZONS, "T^-0.5"),
    ("horizon", "ϱ = T^-1", HORIZONS, "T^-1"),
    ("horizon", "ϱ = T^-2", HORIZONS, "T^-2"),
]


def main(out="results/scaling"):
    figure = Figure(figsize=(12, 7), layout="constrained")
    figure.suptitle(
        "Dotted: orders of growth, moved to meet each last point. Only their slopes count."
    )
    rows = {}
    for ax, (against, title, horizon, rho) in zip(figure.subplots(2, 3).flat, CASES, strict=True):
        results = jaxrot.sweep(POLICIES, rho=rho, horizon=horizon, seeds=64, out=out)
        results.plot(ax, kind=against, log=True).set_title(title)
        cells = []
        for policy, order in zip(POLICIES, ORDERS, strict=True):
            own = results.select(policy.name)
            points, fit = own.summary(), theory.slopes(own, against)
            growth = order(points["rho"], points["horizon"])
            ax.plot(points[against], growth * points["mean"][-1] / growth[-1], ":", color="grey")
            exponent = abs(np.polyfit(np.log(points[against]), np.log(growth), 1)[0])
            slope, low, high = (fit[name][0] for name in ("slope", "low", "high"))
            cells.append(f"{slope:.3f} ({low:.3f} to {high:.3f}) [{exponent:.2f}]")
        rows[f"in {against}, {title}"] = cells
    print(pd.DataFrame(rows, index=[policy.name for policy in POLICIES]).T.to_string())
    figure.savefig(f"{out}/scaling.png", dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
