"""Keep users' pickles and imports working when a file or a class moves.

A pickle names a class by its path, such as `jaxrot.core.floats.KahanSum`. Where a path no longer
exists, its last words are enough: no two classes of jaxrot have the same name. So a move needs no
change here. Only a name that goes out of use is added to one of the two tables below.
"""

import functools
import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from jaxrot.backend import arms, floats, slot_table, tournament
from jaxrot.parameters import pytrees
from jaxrot.policies.shared import exp3


class _BlockWithNextStart(exp3.Block):
    """Reads a pickle that also holds the next block's start, which follows from t."""

    def __new__(cls, *fields: Any) -> Any:
        *kept, _next_start, reward = fields
        return exp3.Block._make((*kept, reward))


_RENAMED_MODULES = {  # with the names of the files that took their contents
    "asw": ["ucbt_asw", "aucbt_asw"],
    "core": [],
    "part": ["pytrees", "labels"],
    "rows": ["slot_table"],
    "subsampled": ["subsample", "ssucb", "ss_greedy"],
    "traces": ["one_run"],
}
_RENAMED_CLASSES = {  # by the end of their former path
    "env.EnvState": arms.Arms,
    "env.Spare": arms.SpareArm,
    "floats.Sum": floats.KahanSum,
    "part.Part": pytrees.PytreeDataclass,
    "policies.exp3.Block": _BlockWithNextStart,
    "rows.Shelf": slot_table.SlotTable,
    "tournament.Entry": tournament.Contestant,
}


def _last_word(path: str) -> str:
    return path.rpartition(".")[2]


def _modules() -> list[ModuleType]:
    """The files and folders of jaxrot that are loaded."""
    ours = [x for path, x in sys.modules.copy().items() if path.partition(".")[0] == "jaxrot"]
    return [module for module in ours if module and vars(module).get("__file__")]


def _module_names() -> set[str]:
    return {*_RENAMED_MODULES, *(_last_word(module.__name__) for module in _modules())}


def _former_module(path: str, name: str) -> ModuleType:
    """`name` as a module within `path`, as in `jaxrot.part`."""
    if name not in _module_names():
        raise AttributeError(f"module {path!r} has no attribute {name!r}")
    return importlib.import_module(f"{path}.{name}")


def _moved(path: str, name: str) -> Any:
    """What `name` stood for in the module that was at `path`."""
    for ending, renamed in _RENAMED_CLASSES.items():
        if f"{path}.{name}".endswith(f".{ending}"):
            return renamed
    its_files = _last_word(path), *_RENAMED_MODULES.get(_last_word(path), [])
    holders = [] if name.startswith("__") else [x for x in _modules() if name in vars(x)]
    for module in holders:
        if _last_word(module.__name__) in its_files:
            return vars(module)[name]
    for module in holders:
        value = vars(module)[name]
        is_defined_there = getattr(value, "__module__", None) == module.__name__
        is_public = vars(sys.modules["jaxrot"]).get(name) is value
        if is_defined_there and (isinstance(value, type) or is_public):
            return value
    if "__path__" in vars(sys.modules[path]):
        return _former_module(path, name)
    raise AttributeError(f"module {path!r} has no attribute {name!r}")


class _FormerModules(MetaPathFinder, Loader):
    """Python asks this last, for a module that it cannot find. It answers with an empty one."""

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if fullname.startswith("jaxrot.") and _last_word(fullname) in _module_names():
            return ModuleSpec(fullname, loader=self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(_moved, module.__name__)


def register() -> None:
    """Make every former path importable. A module's `__getattr__` is asked for what it lacks."""
    sys.meta_path.append(_FormerModules())
    for module in _modules():
        if "__path__" in vars(module):  # a folder
            vars(module)["__getattr__"] = functools.partial(_former_module, module.__name__)
        elif "__all__" not in vars(module):  # a public module's names never move
            vars(module)["__getattr__"] = functools.partial(_moved, module.__name__)
