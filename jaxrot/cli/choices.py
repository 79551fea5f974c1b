"""The policies, environments and measures that a command's options choose."""

import dataclasses
import itertools
from argparse import Namespace
from typing import Any

from jaxrot.cli.specs import Spec, imported_function, known_name
from jaxrot.env import Env
from jaxrot.inputs import notation
from jaxrot.measures import Functions
from jaxrot.policies.contract.base import Policy
from jaxrot.policies.optimal_stopping import OptimalStopping
from jaxrot.provenance import labels
from jaxrot.provenance.descriptions import describe_parts, flattened
from jaxrot.rules import PARTS
from jaxrot.sweeps.arguments import without_rho
from jaxrot.sweeps.setups import PolicyOrFunction

MEASURES: Functions = {
    "switches": lambda step: step.switched,
    "good": lambda step: (step.regret < 0.1) / step.horizon,
    "simple": lambda step: step.regret * (step.t == step.horizon),
    "rotted": lambda step: abs(step.change),
    "changes": lambda step: step.change != 0,
}


def environments(options: Namespace) -> Env | dict[str, Env]:
    """Make every combination of the parts that are given. A single one is given alone."""
    names = [name for name in PARTS if getattr(options, name)]
    specs = ([Spec.read(text, PARTS[name]) for text in getattr(options, name)] for name in names)
    labelled = []
    for combination in itertools.product(*([(x, x.make()) for x in each] for each in specs)):
        chosen = dict(zip(names, combination, strict=True))
        env = Env(**{name: part for name, (_, part) in chosen.items()})
        # A file's name says more than the hash of its means.
        as_written = {name: str(spec) for name, (spec, _) in chosen.items() if spec.reads_file}
        labelled.append((labels.of_environment(describe_parts(env), as_written=as_written), env))
    return without_rho(labelled) if len(labelled) > 1 else labelled[0][1]


def measures(texts: list[str]) -> Functions:
    """Find each measure by its name, or as `module:function`, which has its function's name."""
    found: dict[str, Any] = {}
    for text in texts:
        if ":" in text:
            name, function = text.rpartition(":")[-1].strip(), imported_function(text)
            if function is None:
                raise ValueError(f"measure {text!r} must be a function of one step")
        else:
            name = known_name("measure", text, MEASURES)
            function = MEASURES[name]
        if found.setdefault(name, function) is not function:
            raise ValueError(f"two measures have the name {name!r}: rename one")
    return found


def policy(text: str) -> PolicyOrFunction:
    """A function, if it depends on the horizon or the environment."""
    if function := imported_function(text):
        return function
    spec = Spec.read(text, Policy)
    if spec.rules:
        return _with_rules(spec)
    made = spec.make()
    return _told_its_environment(made) if type(made) is OptimalStopping else made


def _with_rules(spec: Spec) -> PolicyOrFunction:
    """Make the function for a policy such as `ss_greedy(arms=T^(2/3))`. Its name is its label."""

    def tuned(horizon: int, env: Env) -> Policy:
        of_parts = flattened(describe_parts(env))
        variables = {"T": horizon, "rho": env.rho}
        variables |= {name: x for name, x in of_parts if type(x) in (int, float)}
        for name in spec.rules:
            if not variables.keys() >= set(notation.variables_in(rule := spec.arguments[name])):
                known = ", ".join(variables)
                raise ValueError(f"{name} must be a number, or a rule in {known}, got {rule!r}")
        return spec.make(variables)

    tuned.__name__ = str(spec)
    return tuned


def _told_its_environment(policy: OptimalStopping) -> PolicyOrFunction:
    """Tell the policy the environment's reservoir and noise, unless it was given others."""

    def optimal_stopping(horizon: int, env: Env) -> Policy:
        untold = [
            x for x in ("reservoir", "noise") if getattr(policy, x) is getattr(type(policy), x)
        ]
        return dataclasses.replace(policy, **{name: getattr(env, name) for name in untold})

    return optimal_stopping
