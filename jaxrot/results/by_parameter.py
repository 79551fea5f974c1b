"""Which points form a line when parameters may differ along it, and what that line is called.

`lines.py` describes the table of points.
"""

import json
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxrot.provenance import labels
from jaxrot.provenance.descriptions import flattened, is_number, up_to_date, without
from jaxrot.provenance.recipes import ROLES, Recipe, Role
from jaxrot.results.tables import varying_parameters

Free = dict[Role, list[str]]  # for each role, the parameters that may differ along a line

_LABEL_COLUMN = {"environment": "env", "policy": "policy"}


def _other_settings(recipe: Recipe, role: Role, paths: list[str]) -> str:
    """Spell out all that is known of an environment or a policy, but for these parameters."""
    described = {"name": "", "parameters": recipe.parameters(role)}
    if role == "policy":
        described = recipe.description("policy")
    described = up_to_date(described)
    settings = dict(flattened(without(described["parameters"], paths)))
    # A description has only the name of a function, and not the weights of a network.
    for path, text in flattened(recipe.outline(role).get("parameters", {})):
        if not is_number(settings.get(path)) and text not in (settings[path], repr(settings[path])):
            settings[path] = text
    return json.dumps([described["name"], settings], sort_keys=True)


def line_numbers(points: pd.DataFrame, free: Free, fixed: list[str]) -> pd.Series:
    """Number the lines: cells that differ only in what is free, and each level one by itself."""
    rho_or_horizon_moves = fixed != ["horizon", "rounded_rho"]

    def identity(point: Any) -> dict[str, Any]:
        # Where a function's arguments move, all that it returns is one line, under its label.
        by_label = point.from_function if rho_or_horizon_moves else ()
        recipe, roles = point.recipe, [role for role in free if role not in by_label]
        settings = {role: getattr(point, _LABEL_COLUMN[role]) for role in ROLES}
        settings |= {role: _other_settings(recipe, role, free[role]) for role in roles}
        return {
            "settings": tuple(settings.values()),
            "stamp": "".join(getattr(recipe, role).stamp for role in roles),
            "statics": "".join(recipe.outline(role).get("statics", "") for role in roles) or None,
            "level_cell": point.cell if point.is_level else -1,
        }

    points = points.join(pd.DataFrame(map(identity, points.itertuples()), index=points.index))
    alike = [*fixed, "settings", "level_cell"]
    # A stamp also has the static parameters in it, and a policy's has the horizon. So another stamp
    # means other code only where the statics and the horizon agree.
    in_a_stamp = ["statics", "horizon"] if "policy" in free else ["statics"]
    rest_agrees = (points.groupby(alike)[in_a_stamp].transform("nunique") == 1).all(axis="columns")
    points["code"] = points["stamp"].where(rest_agrees, "")
    at_one_x = points.groupby([*alike, "code", "x"], dropna=False)
    if len(rivals := points[at_one_x["moving"].transform("nunique") > 1]):
        raise ValueError(
            "the other names of the list do not move with its first: where that is "
            f"{rivals['x'].iloc[0]:g}, they have several values. Leave out those that should give "
            "lines of their own, or select the cells of one line"
        )
    if len(rivals := points[at_one_x["stamp"].transform("nunique") > 1]):
        named = [x for role in free for x in rivals[_LABEL_COLUMN[role]].unique()]
        raise ValueError(
            f"{named} have the same parameters and other code, so it is not clear which cells "
            "form a line: select those of one version"
        )
    points["twin"] = at_one_x.cumcount()
    return points.groupby([*alike, "code", "twin"], sort=False).ngroup()


def relabelled(points: pd.DataFrame, free: Free, fixed: list[str]) -> pd.DataFrame:
    """Label each line without the parameters that are free along it."""
    for role, paths in free.items():
        points = points.assign(**{_LABEL_COLUMN[role]: _line_labels(points, role, paths, fixed)})
    if (is_none := points["x"].isna()).any():
        # A default of None is in no label, so `ucb_tp` may name a line and a level one too.
        role, (path, *_) = next(iter(free.items()))  # the axis comes first
        own = _LABEL_COLUMN[role]
        is_taken = is_none & points[own].isin(points[own][~points["is_level"]])
        points.loc[is_taken, own] += f", {path.rpartition('.')[-1]}=None"
    return points


def _line_labels(points: pd.DataFrame, role: Role, paths: list[str], fixed: list[str]) -> pd.Series:
    """Leave these parameters out of a label, unless a line's cells have one that was chosen."""
    own = _LABEL_COLUMN[role]
    (other,) = set(_LABEL_COLUMN.values()) - {own}

    def default_label(recipe: Recipe, leaving_out: Sequence[str] = ()) -> str:
        described = recipe.description(role)
        if role == "environment":
            return labels.of_environment(described, leaving_out)
        return labels.of_policy(described, recipe.outline("policy"), leaving_out)

    def label(line: Any) -> str:
        is_chosen = line.first == line.last != default_label(line.recipe)
        return line.first if line.is_level or is_chosen else default_label(line.recipe, paths)

    lines = points.drop_duplicates("line").set_index("line")
    lines[["first", "last"]] = points.groupby("line")[own].agg(["first", "last"])
    lines["label"] = list(map(label, lines.itertuples()))
    # Lines that differ only in their code get the labels of their ends.
    clashes = lines.duplicated(["label", other, *fixed, "is_level"], keep=False)
    lines.loc[clashes & ~lines["is_level"], "label"] = lines["first"] + " to " + lines["last"]
    return points["line"].map(lines["label"])


def splitting(points: pd.DataFrame, cells: pd.DataFrame, free: Free) -> list[str]:
    """Name the parameters that keep these points out of one line.

    At each other x, find the point that is most like the first, and see what else differs.
    """
    first = points.iloc[0]
    name_of_policy = points["recipe"].map(lambda recipe: recipe.description("policy")["name"])
    others = points[(points["x"] != first["x"]) & (name_of_policy == name_of_policy.iloc[0])]
    differs = pd.DataFrame({"horizon": others["horizon"] != first["horizon"]})
    follows_a_rule = differs["horizon"] & others["rules"].isin([first["rules"]])
    differs["rho"] = (others["rounded_rho"] != first["rounded_rho"]) & ~follows_a_rule
    for name, parameter in varying_parameters(cells, numbers_only=False).items():
        own, texts = _LABEL_COLUMN[parameter.role], pd.Series(map(repr, parameter.values))
        has_other_value = others["cell"].map(texts) != texts[first["cell"]]
        # Unless its parameters are free, one label is one line, whatever its function returns.
        can_split = (others[own] != first[own]) | (parameter.role in free)
        differs[name] = has_other_value & can_split
    nearest = differs.loc[differs.sum(axis="columns").groupby(others["x"]).idxmin()]
    return [name for name in differs if nearest[name].any()]
