"""Results as plain data, for a pickle. It names none of jaxrot's classes, so those may change."""

import dataclasses
from collections.abc import Mapping

from jaxrot.optimum.gaps import Gaps
from jaxrot.results.cells import Cell, Grid
from jaxrot.results.runs import Ledger, Runs
from jaxrot.results.storage.manifest import FORMAT_VERSION, Manifest, too_new
from jaxrot.results.storage.migrations import Json


def dump(grid: Grid, cells: Mapping[Cell, Runs], gaps: dict[str, Gaps], shows_env: bool) -> Json:
    """Return a manifest's content, which has the format's number, with the runs and the gaps."""
    recipe = next(iter(grid.values())).recipe
    manifest = Manifest(key=recipe.key, dtype=recipe.dtype, grid=grid, shows_env=shows_env)
    return manifest.content() | {
        "runs": [(cell._asdict(), runs._asdict()) for cell, runs in cells.items()],
        "gaps": {env: dataclasses.asdict(its_own) for env, its_own in gaps.items()},
    }


def parse(data: Json) -> tuple[Manifest, dict[Cell, Runs], dict[str, Gaps]]:
    """Read what `dump` returned, in this format or an earlier one."""
    if data["format_version"] > FORMAT_VERSION:
        raise too_new("this pickle", data)
    manifest, ledger = Manifest.of_content(data, tiles=[]), Ledger()
    for cell, runs in data["runs"]:
        ledger.add({manifest.cell_of(cell): Runs(**runs)})
    gaps = {env or manifest.label_of_unlabelled: Gaps(**x) for env, x in data["gaps"].items()}
    return manifest, ledger.gather(), gaps
