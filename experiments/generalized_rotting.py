"""The comparison of Kim, Vojnović and Yun (NeurIPS 2024): harmonic rotting, three reservoirs.

python experiments/generalized_rotting.py [DIR]
"""

import sys

from matplotlib.figure import Figure

import jaxrot

HORIZONS = [10**5, *range(10**6, 5 * 10**6 + 1, 10**6)]


def main(out="results/generalized_rotting"):
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    for ax, beta in zip(figure.subplots(1, 3, sharey=True), [0.5, 1, 2], strict=True):
        policies = {
            "ucbt_asw": jaxrot.UCBTASW(total_rotting=1, beta=beta),
            "aucbt_asw": jaxrot.AUCBTASW(),
            "ucb_tp": jaxrot.UCBTP(),
            "ssucb": jaxrot.SSUCB(),
        }
        env = jaxrot.Env(
            rotting=jaxrot.rotting.Harmonic(), reservoir=jaxrot.reservoirs.BetaRegular(beta)
        )
        results = jaxrot.sweep(
            policies, rho="1/log(T)", horizon=HORIZONS, seeds=10, env=env, out=f"{out}/beta-{beta}"
        )
        print(f"beta = {beta}\n{results.select(horizon=HORIZONS[-1])}")
        results.plot(ax, kind="horizon").set_title(f"β = {beta}")
    figure.savefig(f"{out}/generalized_rotting.png", dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:])
