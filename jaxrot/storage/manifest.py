"""The manifest: what a results directory holds, as JSON."""

import dataclasses
import json
import platform
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from jaxrot.backend.jax_releases import JAXLIB_VERSION
from jaxrot.provenance.descriptions import digest
from jaxrot.results import spans
from jaxrot.results.grid import UNLABELLED, Cell, Entry, Grid
from jaxrot.results.ledger import Finished
from jaxrot.results.provenance import Provenance
from jaxrot.version import VERSION

FORMAT = "jaxrot results"
FORMAT_VERSION = 3


@dataclasses.dataclass(kw_only=True)
class Manifest:
    """docs/results.md describes each field of its file."""

    provenance: Provenance
    grid: Grid = dataclasses.field(default_factory=dict)
    versions: list[dict[str, str]] = dataclasses.field(default_factory=list)
    backends: list[str] = dataclasses.field(default_factory=list)
    label_of_unlabelled: str = UNLABELLED  # tiles never change, so those with no label mean this

    def identity(self, tile: Finished) -> str:
        """The hash that this tile must carry to belong here."""
        known, cell = self.provenance, tile.first_cell
        return digest([known.key, known.dtype, known.environments[cell.env], known.policy_in(cell)])

    def gaps_file(self, env: str) -> str:
        """The name of the file for this environment's gaps."""
        if env == self.label_of_unlabelled:
            return "gaps.npz"
        return f"gaps-{digest([env, self.provenance.environments[env]])}.npz"

    def dumps(self) -> bytes:
        known = self.provenance
        content = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "key": known.key,
            "dtype": known.dtype,
            "environments": known.environments,
            "label_of_unlabelled": self.label_of_unlabelled,
            "policies": known.policies,
            "grid": [self._row(cell, entry) for cell, entry in self.grid.items()],
            "versions": self.versions,
            "backends": self.backends,
        }
        return json.dumps(content, indent=1, ensure_ascii=False).encode() + b"\n"

    def _row(self, cell: Cell, entry: Entry) -> dict[str, Any]:
        return cell._asdict() | {
            "seeds": [[span.start, span.stop] for span in entry.seeds],
            "rules": entry.rules,
            "returned": self.provenance.returned.get(cell.as_run(self.provenance.dtype)),
            "definitions": self.provenance.history(cell),
        }

    @classmethod
    def read(cls, path: Path) -> Self:
        """One of this format or an earlier one."""
        try:
            content = json.loads(path.read_bytes())
            if content["format"] != FORMAT:
                raise TypeError(f"its format is {content['format']!r}")
            if (version := content["format_version"]) <= FORMAT_VERSION:
                for since, migrate in _MIGRATIONS.items():
                    content = migrate(content) if version < since else content
                return cls._from_json(content)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(
                f"{path} is damaged, or is not a jaxrot manifest ({error!r})"
            ) from None
        raise ValueError(
            f"{path} has format version {version}, and jaxrot {VERSION} reads up to "
            f"{FORMAT_VERSION}: upgrade jaxrot"
        )

    @classmethod
    def _from_json(cls, content: dict[str, Any]) -> Self:
        provenance = Provenance(
            key=content["key"],
            dtype=content["dtype"],
            environments=dict(content["environments"]),
            policies=dict(content["policies"]),
        )
        grid = {}
        for row in content["grid"]:
            cell = Cell(
                env=row["env"],
                policy=row["policy"],
                horizon=int(row["horizon"]),
                rho=float(row["rho"]),
            )
            seeds = spans.union(range(first, stop) for first, stop in row["seeds"])
            grid[cell] = Entry(seeds=seeds, rules=tuple(row["rules"]))
            provenance.definitions[cell.as_run(provenance.dtype)] = list(row["definitions"])
            if row["returned"] is not None:
                provenance.returned[cell.as_run(provenance.dtype)] = row["returned"]
            if not (seeds and provenance.describes(cell)):
                raise ValueError(f"{cell} lacks its seeds, its policy or its environment")
        return cls(
            provenance=provenance,
            grid=grid,
            versions=content["versions"],
            backends=content["backends"],
            label_of_unlabelled=content["label_of_unlabelled"],
        )


def present_versions() -> dict[str, str]:
    """Of the software and the machine that write a directory."""
    return {
        "jaxrot": VERSION,
        "jax": jax.__version__,
        "jaxlib": JAXLIB_VERSION,
        "numpy": np.__version__,
        "python": platform.python_version(),
        "machine": platform.machine(),
    }


def _to_format_2(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no definitions."""
    return content | {"definitions": {}}


def _to_format_3(content: dict[str, Any]) -> dict[str, Any]:
    """Format 2 has one environment, a number of seeds, and definitions by label and horizon."""

    def migrated(row: dict[str, Any]) -> dict[str, Any]:
        by_horizon = content["definitions"].get(row["policy"], {})
        return row | {
            "env": UNLABELLED,
            "seeds": [[0, row["seeds"]]],
            "returned": None,
            "definitions": by_horizon.get(str(row["horizon"]), []),
        }

    return content | {
        "environments": {UNLABELLED: content["environment"]},
        "label_of_unlabelled": UNLABELLED,
        "grid": list(map(migrated, content["grid"])),
    }


_MIGRATIONS = {2: _to_format_2, 3: _to_format_3}  # by the version that each leads to
