"""The policies that the benchmark and the accelerator counts cover."""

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
    "ss_thompson": jaxrot.SSThompson(),
    "always_fresh": jaxrot.AlwaysFresh(),
    "optimal_stopping": jaxrot.OptimalStopping(),
    "marginal_value": jaxrot.MarginalValue(),
    "forager": jaxrot.Forager(),
    "cbt": jaxrot.CBT(),
    "blackbox": jaxrot.Blackbox(),
    "elimination": jaxrot.Elimination(),
    "cusum": Cusum(),
    "index": UCB(),
}
