"""The comparison of Kim, Vojnović and Yun (NeurIPS 2024), under two kinds of harmonic rotting.

The paper's script rots the pulled arm by ϱ/t, but for SSUCB by ϱ/n, where n is that arm's own
number of pulls. Here every policy runs under both.

python experiments/generalized_rotting.py [DIR]
"""

import sys

import jaxrot

HORIZONS = [10**5, *range(10**6, 5 * 10**6 + 1, 10**6)]


class HarmonicInPulls(jaxrot.rotting.Rotting):
    def share(self, pull):
        return 1 / pull.n


def ucbt_asw(horizon, env):
    return jaxrot.UCBTASW(total_rotting=1, beta=env.reservoir.beta)


def main(out="results/generalized_rotting"):
    policies = {
        "ucbt_asw": ucbt_asw,
        "aucbt_asw": jaxrot.AUCBTASW(),
        "ucb_tp": jaxrot.UCBTP(),
        "ssucb(released)": jaxrot.SSUCB.released(),
    }
    envs = {
        f"rotting {rate}, β = {beta}": jaxrot.Env(
            rotting=rotting, reservoir=jaxrot.reservoirs.BetaRegular(beta)
        )
        for rate, rotting in {"ϱ/t": jaxrot.rotting.Harmonic(), "ϱ/n": HarmonicInPulls()}.items()
        for beta in (0.5, 1, 2)
    }
    results = jaxrot.sweep(policies, env=envs, rho="1/log(T)", horizon=HORIZONS, seeds=10, out=out)
    print(results.select(horizon=HORIZONS[-1]).table(columns="env"))
    results.plot_panels(kind="horizon").savefig(f"{out}/generalized_rotting.png", dpi=100)


if __name__ == "__main__":
    main(*sys.argv[1:])
