"""Import paths that users' programs and pickles may name, for things that live elsewhere."""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from typing import Any

from jaxrot.core import arms, floats, labels, machine, pytrees, slot_table
from jaxrot.engine import rollout
from jaxrot.policies import aucbt_asw, ss_greedy, ssucb, ucbt_asw
from jaxrot.policies.shared import exp3, subsample, threshold, tournament, windows
from jaxrot.results import grid, ledger
from jaxrot.storage import directory

_MODULES = {
    "jaxrot.directory": [directory],
    "jaxrot.floats": [floats],
    "jaxrot.grid": [grid],
    "jaxrot.ledger": [ledger],
    "jaxrot.machine": [machine],
    "jaxrot.part": [pytrees, labels],
    "jaxrot.policies.asw": [ucbt_asw, aucbt_asw],
    "jaxrot.policies.exp3": [exp3],
    "jaxrot.policies.subsampled": [subsample, ssucb, ss_greedy],
    "jaxrot.policies.threshold": [threshold],
    "jaxrot.policies.tournament": [tournament],
    "jaxrot.policies.windows": [windows],
    "jaxrot.rollout": [rollout],
    "jaxrot.rows": [slot_table],
}


class _BlockWithNextStart(exp3.Block):
    """Reads a pickle that also holds the next block's start, which follows from t."""

    def __new__(cls, *fields: Any) -> Any:
        return exp3.Block._make((*fields[:4], fields[-1]))


_CLASSES = {
    "jaxrot.env.Arm": arms.Arm,
    "jaxrot.env.EnvState": arms.Arms,
    "jaxrot.env.Spare": arms.SpareArm,
    "jaxrot.floats.Sum": floats.KahanSum,
    "jaxrot.part.Part": pytrees.PytreeDataclass,
    "jaxrot.policies.exp3.Block": _BlockWithNextStart,
    "jaxrot.rows.Shelf": slot_table.SlotTable,
}


def _bind(path: str, value: object) -> None:
    parent, _, name = path.rpartition(".")
    setattr(sys.modules[parent], name, value)


def register() -> None:
    """Make every former path importable."""
    for path, homes in _MODULES.items():
        module = sys.modules[path] = module_from_spec(ModuleSpec(path, loader=None))
        for home in homes:
            vars(module).update({k: v for k, v in vars(home).items() if not k.startswith("__")})
        _bind(path, module)
    for path, cls in _CLASSES.items():
        _bind(path, cls)
