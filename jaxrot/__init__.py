"""Rotting bandits with infinitely many arms, in JAX."""

from jaxrot import noise, reservoirs, rotting, testing, theory
from jaxrot.directory import load
from jaxrot.env import Action, Env
from jaxrot.part import static
from jaxrot.policies.always_fresh import AlwaysFresh
from jaxrot.policies.asw import AUCBTASW, UCBTASW
from jaxrot.policies.aucb_tp import AUCBTP
from jaxrot.policies.base import Policy, Problem
from jaxrot.policies.marginal_value import MarginalValue
from jaxrot.policies.optimal_stopping import OptimalStopping
from jaxrot.policies.subsampled import SSUCB, SSGreedy
from jaxrot.policies.ucb_tp import UCBTP
from jaxrot.results import Results
from jaxrot.rollout import Run, Steps, simulate, trace
from jaxrot.sweeps import sweep
from jaxrot.version import VERSION

__version__ = VERSION

__all__ = [
    "AUCBTASW",
    "AUCBTP",
    "SSUCB",
    "UCBTASW",
    "UCBTP",
    "Action",
    "AlwaysFresh",
    "Env",
    "MarginalValue",
    "OptimalStopping",
    "Policy",
    "Problem",
    "Results",
    "Run",
    "SSGreedy",
    "Steps",
    "load",
    "noise",
    "reservoirs",
    "rotting",
    "simulate",
    "static",
    "sweep",
    "testing",
    "theory",
    "trace",
]
