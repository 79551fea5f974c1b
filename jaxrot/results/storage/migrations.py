"""Bring the manifests of earlier formats up to date, one format at a time. Tiles never change.

Each format differs from the next in that:

- 4: an environment that was given alone has the label `""`, in its tiles too. A cell has no
  `recipe`. It has `returned`, the description of what a function returned, and `definitions`:
  hashes of the code, of which the last becomes its stamps.
- 3: it has no `measures`.
- 2: it has one `environment`, and its tiles have no `env`. A cell's `seeds` is a number, counted
  from 0. `definitions` is a field of the manifest, by label and horizon.
- 1: it has no definitions, so your code gets a stamp that equals no other. Its `code` is a hash of
  the class's source, which is not compared.
"""

from typing import Any

from jaxrot import stamps
from jaxrot.provenance import labels
from jaxrot.provenance.descriptions import has_user_class

Json = dict[str, Any]

TILE_DEFAULTS = {"env": "", "definition": ""}  # for the arrays that some formats lack


def migrated(manifest: Json, tiles: list[Json]) -> Json:
    """Bring the content of a manifest, which lies beside these tiles, up to the present format."""
    if manifest["format_version"] < 2:
        manifest = manifest | {"definitions": {}}
    if manifest["format_version"] < 3:
        manifest = _to_format_3(manifest)
    if manifest["format_version"] < 4:
        manifest = manifest | {"measures": []}
    if manifest["format_version"] < 5:
        manifest = _to_format_5(manifest | {"grid": _complete_rows(manifest, tiles)})
    return manifest


def _to_format_3(manifest: Json) -> Json:
    """Format 2 has one environment, a number of seeds, and definitions by label and horizon."""

    def migrated_row(row: Json) -> Json:
        by_horizon = manifest["definitions"].get(row["policy"], {})
        return row | {
            "env": "",
            "seeds": [[0, row["seeds"]]],
            "returned": None,
            "definitions": by_horizon.get(str(row["horizon"]), []),
        }

    return manifest | {
        "environments": {"": manifest["environment"]},
        "label_of_unlabelled": "",
        "grid": list(map(migrated_row, manifest["grid"])),
    }


def _to_format_5(manifest: Json) -> Json:
    """Format 4 gives no label to an environment that was given alone, and has definitions.

    A definition is hashes joined by "-": of the release, the environment, the policy, and each
    measure in sorted order. A cell lists several, and the last is known to give all of its runs.
    """
    environments, alone = dict(manifest["environments"]), manifest["label_of_unlabelled"]
    if is_hidden := "" in environments:
        alone = labels.of_environment(environments[""])
        environments[alone] = environments.pop("")
    names = sorted(manifest["measures"])
    unknown = [stamps.unique()] * (2 + len(names))  # format 1 has no hashes

    def ingredient(description: Json, old_hash: str) -> Json:
        return {"revision": 1, "stamp": old_hash if has_user_class(description) else ""}

    def migrated_row(row: Json) -> Json:
        env, returned = row["env"] or alone, row["returned"]
        definition = (row["definitions"] or [""])[-1]
        of_env, of_policy, *of_measures = definition.split("-")[1:] or unknown
        policy = ingredient(returned or manifest["policies"][row["policy"]], of_policy)
        recipe = {
            "environment": ingredient(environments[env], of_env),
            "policy": policy | ({"description": returned} if returned else {}),
            "measures": dict(zip(names, of_measures, strict=True)),
            "source": ["", ""],
        }
        return row | {"env": env, "from_function": bool(returned), "recipe": recipe}

    return manifest | {
        "environments": environments,
        "shows_env": not is_hidden,
        "label_of_unlabelled": alone,
        "grid": list(map(migrated_row, manifest["grid"])),
    }


def _complete_rows(manifest: Json, tiles: list[Json]) -> list[Json]:
    """Return the rows of a manifest's grid, with a row and a definition for each tile's cells.

    Earlier releases could drop a cell from the grid, and format 1 lists no definitions. A cell then
    has the definitions of another rho. Failing that, its first tile is believed.
    """

    def place(row: Json) -> tuple[str, str, int]:
        return row["env"] or manifest["label_of_unlabelled"], row["policy"], row["horizon"]

    rows = list(manifest["grid"])
    listed = {(place(row), row["rho"]) for row in rows}
    histories = {place(row): row["definitions"] for row in rows if row["definitions"]}
    for tile in tiles:
        env, policy, horizon = place(tile)
        histories.setdefault(place(tile), [tile["definition"]])
        is_described = env in manifest["environments"] and policy in manifest["policies"]
        for rho in tile["rho"].tolist():
            if is_described and (place(tile), rho) not in listed:
                cell = {"env": env, "policy": policy, "horizon": horizon, "rho": rho}
                seeds = [[tile["seed"][0], tile["seed"][-1] + 1]]
                rest = {"seeds": seeds, "rules": [repr(rho)], "returned": None, "definitions": []}
                rows.append(cell | rest)
    return [x | {"definitions": x["definitions"] or histories.get(place(x), [])} for x in rows]
