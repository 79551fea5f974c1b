"""The manifest: what a results directory holds, as JSON."""

import dataclasses
import json
import platform
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrot.backend.jax_releases import JAXLIB_VERSION
from jaxrot.env import describe_parts
from jaxrot.parameters.descriptions import digest
from jaxrot.results.grid import Cell, Entry, Experiment, Grid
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
    def empty(cls, experiment: Experiment) -> "Manifest":
        """For this key and environment, with no policy yet."""
        versions = {
            "jaxrot": VERSION,
            "jax": jax.__version__,
            "jaxlib": JAXLIB_VERSION,
            "numpy": np.__version__,
            "python": platform.python_version(),
            "machine": platform.machine(),
        }
        setting = experiment.key, experiment.dtype, describe_parts(experiment.env)
        return cls(*setting, {}, {}, [versions], [], {})

    def identities(self) -> dict[str, str]:
        """By policy, the hash that a tile must carry to belong here."""
        setting = self.key, self.dtype, self.environment
        return {label: digest([*setting, policy]) for label, policy in self.policies.items()}

    def dumps(self) -> bytes:
        grid = [cell._asdict() | entry._asdict() for cell, entry in self.grid.items()]
        content = {"format": FORMAT, "format_version": FORMAT_VERSION} | vars(self) | {"grid": grid}
        return json.dumps(content, indent=1, ensure_ascii=False).encode() + b"\n"

    @classmethod
    def read(cls, path: Path) -> "Manifest":
        try:
            content = json.loads(path.read_bytes())
            if content["format"] != FORMAT:
                raise TypeError(f"its format is {content['format']!r}")
            if (version := content["format_version"]) <= FORMAT_VERSION:
                content["grid"] = {
                    Cell(e["policy"], int(e["horizon"]), float(e["rho"])): Entry(
                        int(e["seeds"]), tuple(e["rules"])
                    )
                    for e in content["grid"]
                }
                content["definitions"] = {
                    label: {int(horizon): list(known) for horizon, known in by_horizon.items()}
                    for label, by_horizon in (content["definitions"] if version > 1 else {}).items()
                }
                return cls(**{f.name: content[f.name] for f in dataclasses.fields(cls)})
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(
                f"{path} is damaged, or is not a jaxrot manifest ({error!r})"
            ) from None
        raise ValueError(
            f"{path} has format version {version}, and jaxrot {VERSION} reads up to "
            f"{FORMAT_VERSION}: upgrade jaxrot"
        )
