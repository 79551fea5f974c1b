"""The manifest: what a results directory holds, as JSON.

- `format`, `format_version`: `"jaxrot results"` and `5`.
- `key`: the two 32-bit words of the Threefry key.
- `dtype`: `float32` or `float64`.
- `measures`: the names of the measures, which every run has.
- `environments`: by label, those that are not functions: `rotting`, `reservoir` and `noise`, each
  described as a policy is.
- `shows_env`: whether tables have an `env` column even for a single environment.
- `label_of_unlabelled`: the label of the environment that the first sweep was given alone, or `""`.
- `policies`: by label, those that are not functions: `name`, `parameters` and, for your own class,
  `"code": "user"`. A description never changes once it has a saved run.
- `grid`: a list of cells, as below.
- `versions`: the versions of jaxrot, JAX, jaxlib, NumPy and Python, and the kind of processor, of
  the sweeps that wrote here.
- `backends`: the back ends that ran its tiles, such as `cpu`, `gpu`, or `cpu (accelerator form)`
  under `JAXROT_FORM`.

A cell has:

- `env`, `policy`, `horizon`, `rho`: which runs it is.
- `seeds`: a list of ranges: `[[50, 100]]` is seeds 50 to 99.
- `rules`: the ways in which ϱ was written. `env.rho` stands for the one that an environment's
  function gave.
- `from_function`, `env_from_function`: whether its policy, or its environment, is what a function
  returned. If the second is absent, it is false.
- `recipe`: its `environment` and its `policy`, as below; the stamp of each of its `measures`; and
  jaxrot's `source`, as its version and a hash of its files.

The environment and the policy of a recipe have:

- `description`: the cell's own. It is absent if it is that of the label.
- `revision`: of its built-in code.
- `stamp`, `leaves`: the stamp of your code in it, and a hash of its arrays. Both are absent for
  built-in code. A stamp that begins with `unique:` equals no other.
- `outline`: beside a stamp, as JSON text: the parameters that differ from their defaults, and a
  hash of the static ones. It only groups and labels the lines of a plot, and may be absent.

An array of over 1,000 numbers is described by its `shape` and a `hash`, though older manifests may
have it in full. Two values of ϱ that round to the same `dtype` load as one cell, under the first.
"""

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
from jaxrot.provenance.recipes import ROLES, Ingredient, Recipe, Role, Source
from jaxrot.results import spans
from jaxrot.results.cells import Cell, Entry, EnvId, Grid, any_recipe, env_id, merged_grid, rounded
from jaxrot.results.storage import migrations
from jaxrot.results.storage.migrations import Json
from jaxrot.version import VERSION

FORMAT = "jaxrot results"
FORMAT_VERSION = 5
GAPS = "gaps.npz"  # of the environment that was given alone

_FROM_FUNCTION: dict[Role, str] = {"environment": "env_from_function", "policy": "from_function"}

_Descriptions = dict[tuple[Role, str], str]  # by role and label


@dataclasses.dataclass(kw_only=True)
class Manifest:
    """The top of this module describes each field of its file.

    Its recipes keep their descriptions word for word, because each tile carries a hash of them.
    """

    grid: Grid = dataclasses.field(default_factory=dict)
    versions: list[dict[str, str]] = dataclasses.field(default_factory=list)
    backends: list[str] = dataclasses.field(default_factory=list)
    shows_env: bool = False
    label_of_unlabelled: str = ""  # in tiles of formats 1 to 4, an empty label means this

    def identity(self, cell: Cell) -> str:
        """Return the hash that a tile must carry to belong here, if this is its first cell."""
        recipe = self.grid[cell].recipe
        descriptions = map(recipe.description, ROLES)
        return digest([recipe.key, recipe.dtype, *descriptions, *sorted(recipe.measure_names)])

    def cell_of(self, saved: Json, dtype: str = "") -> Cell:
        """Return the cell of something saved, which has the fields of one."""
        return Cell(
            env=saved["env"] or self.label_of_unlabelled,
            policy=saved["policy"],
            horizon=checks.whole("horizon", saved["horizon"]),
            rho=rounded(saved["rho"], dtype or any_recipe(self.grid).dtype),
        )

    def gaps_file(self, env: EnvId) -> str:
        """Name the file for this environment's gaps."""
        if env == self.label_of_unlabelled:
            return GAPS
        recipe = next(x.recipe for cell, x in self.grid.items() if env_id(cell, x) == env)
        return f"gaps-{digest([env, recipe.description('environment')])}.npz"

    def content(self) -> Json:
        """Return all that the manifest says, in JSON's types."""
        usual: _Descriptions = {}
        for cell, entry in self.grid.items():
            for role, label in zip(ROLES, [cell.env, cell.policy], strict=True):
                if role not in entry.from_function:
                    usual.setdefault((role, label), getattr(entry.recipe, role).description)

        def by_label(wanted: Role) -> Json:
            return {label: json.loads(x) for (role, label), x in usual.items() if role == wanted}

        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "key": list(any_recipe(self.grid).key),
            "dtype": any_recipe(self.grid).dtype,
            "measures": list(any_recipe(self.grid).measure_names),
            "environments": by_label("environment"),
            "shows_env": self.shows_env,
            "label_of_unlabelled": self.label_of_unlabelled,
            "policies": by_label("policy"),
            "grid": [_row(cell, entry, usual) for cell, entry in self.grid.items()],
            "versions": self.versions,
            "backends": self.backends,
        }

    def note_present_versions(self) -> None:
        """Record the versions of the software, and the kind of machine, that write a directory."""
        present = {
            "jaxrot": VERSION,
            "jax": jax.__version__,
            "jaxlib": JAXLIB_VERSION,
            "numpy": np.__version__,
            "python": platform.python_version(),
            "machine": platform.machine(),
        }
        if present not in self.versions:
            self.versions.append(present)

    @classmethod
    def read(cls, path: Path, tiles: list[Json]) -> Self:
        """Read a manifest of this format or an earlier one, which lies beside these tiles."""
        try:
            content = json.loads(path.read_bytes())
            if content["format"] != FORMAT:
                raise TypeError(f"its format is {content['format']!r}")
            if content["format_version"] <= FORMAT_VERSION:
                return cls.of_content(content, tiles)
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError) as error:
            raise ValueError(f"{path} is damaged, or not a jaxrot manifest ({error!r})") from None
        raise too_new(str(path), content)

    @classmethod
    def of_content(cls, content: Json, tiles: list[Json]) -> Self:
        """Make a manifest from the content of one, of this format or an earlier one."""
        content = migrations.migrated(content, tiles)
        plain = "versions", "backends", "shows_env", "label_of_unlabelled"
        manifest = cls(**{name: content[name] for name in plain})
        usual: _Descriptions = {}
        for role, table in zip(ROLES, ["environments", "policies"], strict=True):
            usual |= {(role, label): json.dumps(x) for label, x in content[table].items()}
        manifest.grid = merged_grid(
            (manifest.cell_of(row, content["dtype"]), _entry(row, content, usual))
            for row in content["grid"]
        )
        if not manifest.grid:
            raise ValueError("it has no cells")
        return manifest


def too_new(name: str, content: Json) -> ValueError:
    """Make the error for a manifest that a later release wrote."""
    return ValueError(
        f"{name} has format version {content['format_version']}, and jaxrot {VERSION} reads up to "
        f"{FORMAT_VERSION}: upgrade jaxrot"
    )


def _row(cell: Cell, entry: Entry, usual: _Descriptions) -> Json:
    def saved(role: Role, label: str) -> Json:
        ingredient = getattr(entry.recipe, role)
        found = {name: value for name, value in ingredient._asdict().items() if value}
        if (description := found.pop("description")) != usual.get((role, label)):
            found["description"] = json.loads(description)
        return found

    return {
        "env": cell.env,
        "policy": cell.policy,
        "horizon": cell.horizon,
        "rho": entry.typed_rho,
        "seeds": [[span.start, span.stop] for span in entry.seeds],
        "rules": list(entry.rules),
        **{field: role in entry.from_function for role, field in _FROM_FUNCTION.items()},
        "recipe": {
            "environment": saved("environment", cell.env),
            "policy": saved("policy", cell.policy),
            "measures": dict(entry.recipe.measures),
            "source": list(entry.recipe.source),
        },
    }


def _entry(row: Json, content: Json, usual: _Descriptions) -> Entry:
    def ingredient(role: Role, label: str) -> Ingredient:
        saved = row["recipe"][role]
        own = json.dumps(saved["description"]) if "description" in saved else usual[role, label]
        return Ingredient(**saved | {"description": own})

    checks.number("rho", rho := float(row["rho"]), 0, 1)
    seeds = spans.union(checked_seeds(range(first, stop)) for first, stop in row["seeds"])
    if not seeds:
        raise ValueError(f"a cell of policy {row['policy']} has no seeds")
    recipe = Recipe(
        key=tuple(content["key"]),
        dtype=content["dtype"],
        environment=ingredient("environment", row["env"]),
        policy=ingredient("policy", row["policy"]),
        measures=tuple((name, row["recipe"]["measures"][name]) for name in content["measures"]),
        source=Source(*row["recipe"]["source"]),
    )
    from_function = frozenset(role for role, field in _FROM_FUNCTION.items() if row.get(field))
    return Entry(seeds, recipe, rho, rules=tuple(row["rules"]), from_function=from_function)
