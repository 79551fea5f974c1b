"""The policies that the benchmark and the accelerator counts cover.

The paper's come first and the slowest last, since a check with a time limit goes in this order.
"""

import jax.numpy as jnp
from custom_policy import UCB, Cusum

import jaxrot


class KeptUCB(jaxrot.IndexPolicy):
    """`UCB`, which keeps what does not change with t, as its peer in Numba does."""

    def init_stats(self, arms):
        return jnp.zeros(arms), jnp.zeros(arms), jnp.zeros(arms)

    def update_stats(self, stats, t, arm, reward):
        pulls, means, spreads = stats
        n = pulls[arm] + 1
        mean = means[arm] + (reward - means[arm]) / n
        return pulls.at[arm].set(n), means.at[arm].set(mean), spreads.at[arm].set(n**-0.5)

    def index(self, n, total, t, stats):
        _, means, spreads = stats
        return means + jnp.sqrt(2 * jnp.log(1 + t * jnp.log(t) ** 2)) * spreads


POLICIES = {
    "ucb_tp": jaxrot.UCBTP(),
    "ucb_tp.released": jaxrot.UCBTP.released(),
    "aucb_tp": jaxrot.AUCBTP(),
    "aucb_tp.released": jaxrot.AUCBTP.released(),
    "ssucb": jaxrot.SSUCB(),
    "ssucb.released": jaxrot.SSUCB.released(),
    "ucbt_asw": jaxrot.UCBTASW(),
    "aucbt_asw": jaxrot.AUCBTASW(),
    "ss_greedy": jaxrot.SSGreedy(),
    "always_fresh": jaxrot.AlwaysFresh(),
    "optimal_stopping": jaxrot.OptimalStopping(),
    "marginal_value": jaxrot.MarginalValue(),
    "forager": jaxrot.Forager(),
    "cbt": jaxrot.CBT(),
    "blackbox": jaxrot.Blackbox(),
    "elimination": jaxrot.Elimination(),
    "cusum": Cusum(),
    "ss_thompson": jaxrot.SSThompson(),
    "index": UCB(),
}
