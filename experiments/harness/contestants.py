"""The policies that the benchmark and the accelerator counts cover.

The paper's come first and the slowest last, since a check with a time limit goes in this order.
"""

from custom_policy import UCB, Cusum

import jaxrot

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
