"""Rotting bandits with infinitely many arms, in JAX."""

from jaxrot import noise, reservoirs, rotting, testing, theory
from jaxrot.engine.rollout import MeasuredRun, Run, Steps, simulate, trace
from jaxrot.env import BanditState, Env
from jaxrot.measures import Step
from jaxrot.parameters import user_code as _user_code
from jaxrot.parameters.pytrees import static
from jaxrot.plots.one_run import plot_trace
from jaxrot.policies.always_fresh import AlwaysFresh
from jaxrot.policies.aucb_tp import AUCBTP, AUCBTPView
from jaxrot.policies.aucbt_asw import AUCBTASW
from jaxrot.policies.blackbox import Blackbox
from jaxrot.policies.cbt import CBT
from jaxrot.policies.contract.base import Policy, Problem
from jaxrot.policies.elimination import Elimination
from jaxrot.policies.forager import Forager
from jaxrot.policies.index_policy import IndexPolicy
from jaxrot.policies.marginal_value import MarginalValue
from jaxrot.policies.optimal_stopping import OptimalStopping
from jaxrot.policies.shared.subsample import SubsampleView
from jaxrot.policies.ss_greedy import SSGreedy
from jaxrot.policies.ss_thompson import SSThompson
from jaxrot.policies.ssucb import SSUCB
from jaxrot.policies.ucb_tp import UCBTP, UCBTPView
from jaxrot.policies.ucbt_asw import UCBTASW
from jaxrot.results.joins import join, load
from jaxrot.results.results import Results
from jaxrot.rules import Action, Outcome
from jaxrot.sweeps.runner import sweep
from jaxrot.unpickling import unpickle
from jaxrot.version import VERSION

_user_code.remember_built_in_classes()

__version__ = VERSION

__all__ = [
    "AUCBTASW",
    "AUCBTP",
    "CBT",
    "SSUCB",
    "UCBTASW",
    "UCBTP",
    "AUCBTPView",
    "Action",
    "AlwaysFresh",
    "BanditState",
    "Blackbox",
    "Elimination",
    "Env",
    "Forager",
    "IndexPolicy",
    "MarginalValue",
    "MeasuredRun",
    "OptimalStopping",
    "Outcome",
    "Policy",
    "Problem",
    "Results",
    "Run",
    "SSGreedy",
    "SSThompson",
    "Step",
    "Steps",
    "SubsampleView",
    "UCBTPView",
    "join",
    "load",
    "noise",
    "plot_trace",
    "reservoirs",
    "rotting",
    "simulate",
    "static",
    "sweep",
    "testing",
    "theory",
    "trace",
    "unpickle",
]
