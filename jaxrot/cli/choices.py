"""The policies, environments and measures that a command's options choose."""

import dataclasses
import itertools
from argparse import Namespace
from typing import Any

from jaxrot.cli.specs import Spec, imported_function, known_name
from jaxrot.env import Env
from jaxrot.measures import Functions
from jaxrot.policies.contract.base import Policy
from jaxrot.policies.optimal_stopping import OptimalStopping
from jaxrot.provenance import labels
from jaxrot.provenance.descriptions import describe_parts, flattened
from jaxrot.rules import PARTS
from jaxrot.sweeps.arguments import Environments, one_for_each_label
from jaxrot.sweeps.setups import EnvOrFunction, PolicyOrFunction

MEASURES: Functions = {
    "switches": lambda step: step.switched,
    "good": lambda step: (step.regret < 0.1) / step.horizon,
    "simple": lambda step: step.regret * (step.t == step.horizon),
    "rotted": lambda step: abs(step.change),
    "changes": lambda step: step.change != 0,
}


def environments(options: Namespace) -> Environments:
    """Make every combination of the parts that are given. A single one is given alone."""
    texts = {name: dict.fromkeys(given) for name in PARTS if (given := getattr(options, name))}
    specs = [[Spec.read(text, PARTS[name]) for text in texts[name]] for name in texts]
    made = {id(spec): spec.make() for spec in itertools.chain(*specs) if not spec.rules}
    labelled = []
    for combination in itertools.product(*specs):
        chosen = dict(zip(texts, combination, strict=True))
        ruled = {name: spec for name, spec in chosen.items() if spec.rules}
        env = Env(**{name: made[id(spec)] for name, spec in chosen.items() if name not in ruled})
        # A file's name says more than the hash of its means.
        as_written = {name: str(x) for name, x in chosen.items() if x.reads_file or x.rules}
        label = labels.of_environment(describe_parts(env), as_written=as_written)
        labelled.append((label, _with_ruled_parts(env, ruled, label) if ruled else env))
    (_, first), *others = labelled
    return one_for_each_label("environments", labelled) if others else first


def _with_ruled_parts(env: Env, ruled: dict[str, Spec], label: str) -> EnvOrFunction:
    """Make the function for parts such as `budget(rotting=constant, total=T^0.5)`."""

    def at_horizon(horizon: int) -> Env:
        parts = {name: spec.make({"T": horizon}) for name, spec in ruled.items()}
        return dataclasses.replace(env, **parts)

    at_horizon.__name__ = label
    return at_horizon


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
