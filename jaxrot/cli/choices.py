"""The policies, environments and measures that a command's options choose."""

import dataclasses
import itertools
from argparse import Namespace
from typing import Any, NamedTuple

from jaxrot.cli.specs import Spec, imported_function, known_name
from jaxrot.env import Env
from jaxrot.inputs import notation
from jaxrot.measures import Functions
from jaxrot.policies.contract.base import Policy
from jaxrot.policies.optimal_stopping import OptimalStopping
from jaxrot.provenance import labels
from jaxrot.provenance.descriptions import describe_parts, flattened
from jaxrot.rules import PARTS
from jaxrot.sweeps.experiment import without_rho
from jaxrot.sweeps.setups import PolicyOrFunction

MEASURES: Functions = {
    "switches": lambda step: step.switched,
    "good": lambda step: (step.regret < 0.1) / step.horizon,
    "simple": lambda step: step.regret * (step.t == step.horizon),
}


class _Part(NamedTuple):
    spec: Spec
    value: Any


def _parts(options: Namespace, name: str) -> list[_Part]:
    specs = [Spec.read(text, PARTS[name]) for text in getattr(options, name)]
    return [_Part(spec=spec, value=spec.make()) for spec in specs]


def environments(options: Namespace) -> Env | dict[str, Env]:
    """Every combination of the parts that are given. A single one is given alone."""
    names = [name for name in PARTS if getattr(options, name)]
    labelled = []
    for combination in itertools.product(*(_parts(options, name) for name in names)):
        parts = dict(zip(names, combination, strict=True))
        env = Env(**{name: part.value for name, part in parts.items()})
        # A file's name says more than the hash of its means.
        as_written = {name: str(part.spec) for name, part in parts.items() if part.spec.reads_file}
        labelled.append((labels.of_environment(describe_parts(env), **as_written), env))
    if len(labelled) > 1:
        return without_rho(labelled)
    ((_, only),) = labelled
    return only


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
        return _WithRules(spec)
    made = spec.make()
    return _ToldItsEnvironment(made) if type(made) is OptimalStopping else made


@dataclasses.dataclass(frozen=True)
class _WithRules:
    """A policy such as `ss_greedy(arms=T^(2/3))`. As for any function, its name is its label."""

    spec: Spec

    @property
    def __name__(self) -> str:
        return str(self.spec)

    def __call__(self, horizon: int, env: Env) -> Policy:
        of_parts = flattened(describe_parts(env))
        variables = {"T": horizon, "rho": env.rho}
        variables |= {name: x for name, x in of_parts if type(x) in (int, float)}
        for parameter in self.spec.rules:
            _check_variables(parameter, self.spec.arguments[parameter], variables)
        return self.spec.make(variables)


def _check_variables(parameter: str, rule: str, variables: notation.Variables) -> None:
    for name in notation.variables_in(rule):
        if name not in variables:
            raise ValueError(
                f"{parameter} must be a number, or a rule in {', '.join(variables)}, got {rule!r}"
            )


@dataclasses.dataclass(frozen=True)
class _ToldItsEnvironment:
    """`optimal_stopping` is told the environment's reservoir and noise, unless it has others."""

    policy: OptimalStopping

    @property
    def __name__(self) -> str:
        return self.policy.name

    def __call__(self, horizon: int, env: Env) -> Policy:
        told = {
            name: getattr(env, name)
            for name in ("reservoir", "noise")
            if getattr(self.policy, name) is getattr(OptimalStopping, name)
        }
        return dataclasses.replace(self.policy, **told)
