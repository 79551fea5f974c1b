"""The manifest: what a results directory holds, as JSON."""

import dataclasses
import json
import platform
from pathlib import Path
from typing import Self

import jax
import numpy as np

from jaxrot.backend.jax_releases import JAXLIB_VERSION
from jaxrot.inputs import checks
from jaxrot.inputs.values import checked_seeds
from jaxrot.provenance.descriptions import digest
from jaxrot.provenance.recipes import INGREDIENTS, Code, Recipe
from jaxrot.results import spans
from jaxrot.results.cells import (
    Cell,
    Entry,
    Grid,
    HiddenLabel,
    function_labels,
    hidden_label,
    measure_names,
    merged_grid,
    rounded,
    shown,
)
from jaxrot.results.environments import default_label
from jaxrot.storage import legacy
from jaxrot.storage.legacy import Json
from jaxrot.version import VERSION

FORMAT = "jaxrot results"
FORMAT_VERSION = 4
GAPS = "gaps.npz"  # of the environment that was given alone


@dataclasses.dataclass(kw_only=True)
class Manifest:
    """docs/results.md describes each field of its file.

    Its recipes keep their descriptions word for word, because each tile carries a hash of them.
    """

    key: tuple[int, ...]
    dtype: str
    grid: Grid = dataclasses.field(default_factory=dict)
    versions: list[dict[str, str]] = dataclasses.field(default_factory=list)
    backends: list[str] = dataclasses.field(default_factory=list)
    label_of_unlabelled: str = ""  # tiles never change, so the ones with no label mean this

    def identity(self, cell: Cell) -> str:
        """Return the hash that a tile must carry to belong here, if this is its first cell."""
        recipe = self.grid[cell].recipe
        descriptions = map(recipe.description, INGREDIENTS)
        return digest([self.key, self.dtype, *descriptions, *sorted(recipe.measures)])

    def cells_of(self, tile: Json) -> list[Cell]:
        """List the cells of a saved tile."""
        env = tile["env"] or self.label_of_unlabelled or hidden_label(self.grid) or ""
        policy, horizon = tile["policy"], tile["horizon"]
        rhos = tile["rho"].astype(self.dtype).tolist()
        return [Cell(env=env, policy=policy, horizon=horizon, rho=rho) for rho in rhos]

    def environments(self) -> dict[str, Recipe]:
        """Return one recipe of each environment, by its label."""
        return {cell.env: entry.recipe for cell, entry in self.grid.items()}

    def gaps_file(self, env: str) -> str:
        """Name the file for this environment's gaps."""
        if shown(env) == self.label_of_unlabelled:
            return GAPS
        return f"gaps-{digest([env, self.environments()[env].description('environment')])}.npz"

    def dumps(self) -> bytes:
        functions = function_labels(self.grid)
        policies = {cell.policy: entry.recipe for cell, entry in self.grid.items()}
        content = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "key": self.key,
            "dtype": self.dtype,
            "measures": measure_names(self.grid),
            "environments": {
                shown(label): recipe.description("environment")
                for label, recipe in self.environments().items()
            },
            "label_of_unlabelled": self.label_of_unlabelled,
            "policies": {
                label: recipe.description("policy")
                for label, recipe in policies.items()
                if label not in functions
            },
            "grid": [_row(cell, x, cell.policy in functions) for cell, x in self.grid.items()],
            "versions": self.versions,
            "backends": self.backends,
        }
        return json.dumps(content, indent=1, ensure_ascii=False).encode() + b"\n"

    @classmethod
    def read(cls, path: Path, tiles: list[Json]) -> Self:
        """Read a manifest of this format or an earlier one, which lies beside these tiles."""
        try:
            content = json.loads(path.read_bytes())
            if content["format"] != FORMAT:
                raise TypeError(f"its format is {content['format']!r}")
            if (version := content["format_version"]) <= FORMAT_VERSION:
                content = legacy.migrated(content)
                return cls(
                    key=tuple(content["key"]),
                    dtype=content["dtype"],
                    grid=_grid(content, legacy.complete_rows(content, tiles)),
                    versions=content["versions"],
                    backends=content["backends"],
                    label_of_unlabelled=content["label_of_unlabelled"],
                )
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError) as error:
            raise ValueError(
                f"{path} is damaged, or is not a jaxrot manifest ({error!r})"
            ) from None
        raise ValueError(
            f"{path} has format version {version}, and jaxrot {VERSION} reads up to "
            f"{FORMAT_VERSION}: upgrade jaxrot"
        )


def _row(cell: Cell, entry: Entry, is_of_a_function: bool) -> Json:
    return {
        "policy": cell.policy,
        "horizon": cell.horizon,
        "rho": entry.typed_rho,
        "env": shown(cell.env),
        "seeds": [[span.start, span.stop] for span in entry.seeds],
        "rules": entry.rules,
        "returned": entry.recipe.description("policy") if is_of_a_function else None,
        "definitions": list(map(str, entry.recipe.code)),
        "env_rho": entry.env_rho,
    }


def _grid(content: Json, rows: list[Json]) -> Grid:
    key, dtype, described = tuple(content["key"]), content["dtype"], content["environments"]
    labels = {env: env or HiddenLabel(default_label(x)) for env, x in described.items()}
    environments = {env: json.dumps(x) for env, x in described.items()}
    policies = {label: json.dumps(x) for label, x in content["policies"].items()}

    def cell_and_entry(row: Json) -> tuple[Cell, Entry]:
        env, policy, rho, returned = row["env"], row["policy"], float(row["rho"]), row["returned"]
        checks.number("rho", rho, 0, 1)
        horizon = checks.whole("horizon", row["horizon"])
        cell = Cell(env=labels[env], policy=policy, horizon=horizon, rho=rounded(rho, dtype))
        seeds = spans.union(checked_seeds(range(first, stop)) for first, stop in row["seeds"])
        if not seeds:
            raise ValueError(f"{cell} has no seeds")
        recipe = Recipe(
            key=key,
            dtype=dtype,
            environment=environments[env],
            policy=policies[policy] if returned is None else json.dumps(returned),
            code=tuple(map(Code.parse, row["definitions"])),
            measures=tuple(content["measures"]),
        )
        return cell, Entry(
            seeds=seeds,
            recipe=recipe,
            typed_rho=rho,
            rules=tuple(row["rules"]),
            env_rho=row.get("env_rho"),
            from_function=returned is not None,
        )

    return merged_grid(map(cell_and_entry, rows))


def present_versions() -> dict[str, str]:
    """Return the versions of the software, and the kind of machine, that write a directory."""
    return {
        "jaxrot": VERSION,
        "jax": jax.__version__,
        "jaxlib": JAXLIB_VERSION,
        "numpy": np.__version__,
        "python": platform.python_version(),
        "machine": platform.machine(),
    }
