"""The manifest: what a results directory holds, as JSON."""

import dataclasses
import json
import platform
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from jaxrot.backend.jax_releases import JAXLIB_VERSION
from jaxrot.parameters.descriptions import digest
from jaxrot.results.grid import Cell, Entry, Grid
from jaxrot.version import VERSION

FORMAT = "jaxrot results"
FORMAT_VERSION = 2


@dataclasses.dataclass
class Manifest:
    """docs/results.md describes each field."""

    key: list[int]
    dtype: str
    environment: dict[str, Any]
    policies: dict[str, Any]
    grid: Grid
    versions: list[dict[str, str]]
    backends: list[str]
    definitions: dict[str, dict[int, list[str]]]

    @classmethod
    def empty(cls, key: list[int], dtype: str, environment: dict[str, Any]) -> Self:
        """With no policy yet."""
        versions = {
            "jaxrot": VERSION,
            "jax": jax.__version__,
            "jaxlib": JAXLIB_VERSION,
            "numpy": np.__version__,
            "python": platform.python_version(),
            "machine": platform.machine(),
        }
        return cls(
            key=key,
            dtype=dtype,
            environment=environment,
            policies={},
            grid={},
            versions=[versions],
            backends=[],
            definitions={},
        )

    def identities(self) -> dict[str, str]:
        """By label, the hash that a tile must carry to belong here."""
        return {
            label: digest([self.key, self.dtype, self.environment, description])
            for label, description in self.policies.items()
        }

    def dumps(self) -> bytes:
        grid = [cell._asdict() | entry._asdict() for cell, entry in self.grid.items()]
        content = {"format": FORMAT, "format_version": FORMAT_VERSION} | vars(self) | {"grid": grid}
        return json.dumps(content, indent=1, ensure_ascii=False).encode() + b"\n"

    @classmethod
    def read(cls, path: Path) -> Self:
        """One of this format or an earlier one."""
        try:
            content = json.loads(path.read_bytes())
            if content["format"] != FORMAT:
                raise TypeError(f"its format is {content['format']!r}")
            if (version := content["format_version"]) <= FORMAT_VERSION:
                content["grid"] = _read_grid(content["grid"])
                has_definitions = version > 1
                content["definitions"] = (
                    _read_definitions(content["definitions"]) if has_definitions else {}
                )
                return cls(**{f.name: content[f.name] for f in dataclasses.fields(cls)})
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(
                f"{path} is damaged, or is not a jaxrot manifest ({error!r})"
            ) from None
        raise ValueError(
            f"{path} has format version {version}, and jaxrot {VERSION} reads up to "
            f"{FORMAT_VERSION}: upgrade jaxrot"
        )


def _read_grid(rows: list[dict[str, Any]]) -> Grid:
    grid = {}
    for row in rows:
        cell = Cell(policy=row["policy"], horizon=int(row["horizon"]), rho=float(row["rho"]))
        grid[cell] = Entry(seeds=int(row["seeds"]), rules=tuple(row["rules"]))
    return grid


def _read_definitions(saved: dict[str, dict[str, list[str]]]) -> dict[str, dict[int, list[str]]]:
    """JSON has only text as keys, so the horizons are made numbers again."""
    return {
        label: {int(horizon): list(history) for horizon, history in by_horizon.items()}
        for label, by_horizon in saved.items()
    }
