"""Arrange cells as the points of lines, for a plot to draw or a slope to fit.

A table of points has the columns of `tables.of_cells`, and these too:

- `line`, a number, and `x`, by which its points are sorted;
- `env` and `policy`, now the line's labels, and `own_env`, the label that the cell had;
- `pulls`, over which the point's `totals` were added up;
- `is_level`: whether x has no part in the line, so that its one cell is at both ends of the axis.
"""

import json
from typing import Any

import numpy as np
import pandas as pd

from jaxrot.inputs.checks import warn
from jaxrot.optimum import stopping
from jaxrot.optimum.gaps import Gaps
from jaxrot.provenance import labels
from jaxrot.provenance.descriptions import flattened, is_number, rebuild, up_to_date, without
from jaxrot.provenance.recipes import Recipe
from jaxrot.results import tables
from jaxrot.results.cells import rounded
from jaxrot.results.tables import Parameter

OF_THE_GRID = "rho", "horizon"


def fixed_along(x: str) -> list[str]:
    """Name the columns, beside the labels, that are the same all along a line against x."""
    return {"rho": ["horizon"], "horizon": ["rule"]}.get(x, ["horizon", "rho"])


def varying_axes(cells: pd.DataFrame) -> list[str]:
    """List those of rho and the horizon against which some line has several points."""
    return [x for x in OF_THE_GRID if against(x, cells)["line"].duplicated().any()]


def _in_lines(points: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Make a line of the points that agree in these columns, in the order in which they come."""
    points = points.assign(line=points.groupby(by, sort=False).ngroup())
    return points.sort_values(["line", "x"], ignore_index=True)


def _as_points(cells: pd.DataFrame, x: Any) -> pd.DataFrame:
    return cells.assign(x=x, own_env=cells["env"], pulls=cells["horizon"], is_level=False)


def of_kind(kind: str, cells: pd.DataFrame) -> pd.DataFrame:
    """Make the points for a kind of plot. For "time" and "spread", each cell is a line."""
    if kind in OF_THE_GRID:
        return against(kind, cells)
    if kind == "spread":
        return _in_lines(_as_points(cells, cells["horizon"]), by=["cell"])
    if kind != "time":
        raise ValueError(f"kind must be one of rho, horizon, time, spread, got {kind!r}")
    points = _as_points(cells, cells["times"]).assign(totals=[list(x.T) for x in cells["curves"]])
    points = _in_lines(points.explode(["x", "totals"]).astype({"x": int}), by=["cell"])
    return points.assign(pulls=points["x"])


def against(x: str, cells: pd.DataFrame) -> pd.DataFrame:
    """Make the points against "rho", "horizon" or a parameter that varies."""
    if x == "rho":
        return _in_lines(_as_points(cells, cells["rho"]), by=["env", "policy", "horizon"])
    if x == "horizon":
        return _for_each_rule(_as_points(cells, cells["horizon"]))
    parameters = tables.varying_parameters(cells)
    if x not in list(parameters):
        varying = [*varying_axes(cells), *parameters]
        hint = f"those that do are {varying}" if varying else "nor does any other"
        raise ValueError(f"{x!r} is no parameter that varies in these results: {hint}")
    values = parameters[x].values
    if not len(finite := values[np.isfinite(values)]):
        raise ValueError(f"{x!r} has no finite value in these results")
    points = _as_points(cells, values).assign(is_level=~np.isfinite(values))
    points = _relabelled(_for_each_setting(points, parameters[x]), parameters[x])
    levels = [points[points["is_level"]].assign(x=end) for end in (finite.min(), finite.max())]
    return pd.concat([points[~points["is_level"]], *levels]).sort_values(["line", "x"])


def _for_each_rule(points: pd.DataFrame) -> pd.DataFrame:
    """Make a line for each rule of rho. Two spellings of one rule give one line."""

    def meaning(point: Any) -> str:
        try:
            return repr(rounded(float(point.rule), point.recipe.dtype))
        except ValueError:  # it depends on the horizon
            return point.rule

    points = points.assign(rule=points["rules"]).explode("rule", ignore_index=True)
    points["meaning"] = list(map(meaning, points.itertuples()))
    points["rule"] = points.groupby("meaning")["rule"].transform("first")
    points = _in_lines(points.drop_duplicates(["cell", "rule"]), by=["env", "policy", "rule"])
    distinct = points.groupby("line")["cell"].agg(tuple).drop_duplicates()
    return points[points["line"].isin(distinct.index)]


def _label_columns(parameter: Parameter) -> list[str]:
    """Name the column that labels the parameter's owner, and then the other one."""
    return ["policy", "env"] if parameter.role == "policy" else ["env", "policy"]


def _other_settings(recipe: Recipe, parameter: Parameter) -> str:
    """Spell out all that is known of the parameter's owner, but for that parameter."""
    described = {"name": "", "parameters": recipe.parameters(parameter.role)}
    if parameter.role == "policy":
        described = recipe.description("policy")
    described = up_to_date(described)
    settings = dict(flattened(without(described["parameters"], parameter.path)))
    # A description has only the name of a function, and not the weights of a network.
    for path, text in flattened(recipe.outline(parameter.role).get("parameters", {})):
        if not is_number(settings.get(path)) and text not in (settings[path], repr(settings[path])):
            settings[path] = text
    return json.dumps([described["name"], settings], sort_keys=True)


def _for_each_setting(points: pd.DataFrame, parameter: Parameter) -> pd.DataFrame:
    """Make a line of the cells that differ only in this parameter, and of each level one."""
    recipes, role = points["recipe"], parameter.role
    own_label, other_label = _label_columns(parameter)
    points = points.assign(
        settings=[_other_settings(recipe, parameter) for recipe in recipes],
        stamp=[getattr(recipe, role).stamp for recipe in recipes],
        statics=[recipe.outline(role).get("statics") for recipe in recipes],
        level_cell=points["cell"].where(points["is_level"], -1),
    )
    alike = [other_label, "horizon", "rounded_rho", "settings", "level_cell"]
    # A static parameter is part of a stamp. Only where those agree is another stamp other code.
    statics_agree = points.groupby(alike)["statics"].transform("nunique") == 1
    points["code"] = points["stamp"].where(statics_agree, "")
    at_one_x = points.groupby([*alike, "code", "x"], dropna=False)
    if len(rivals := points[at_one_x["stamp"].transform("nunique") > 1]):
        raise ValueError(
            f"{rivals[own_label].unique().tolist()} have the same parameters and other code, so "
            "it is not clear which cells form a line: select those of one version"
        )
    return _in_lines(points.assign(twin=at_one_x.cumcount()), by=[*alike, "code", "twin"])


def _relabelled(points: pd.DataFrame, parameter: Parameter) -> pd.DataFrame:
    """Label each line without the parameter, unless its cells have one label that was chosen."""
    own, other = _label_columns(parameter)

    def default_label(recipe: Recipe, leaving_out: str = "") -> str:
        described = recipe.description(parameter.role)
        if parameter.role == "environment":
            return labels.of_environment(described, leaving_out)
        return labels.of_policy(described, recipe.outline("policy"), leaving_out)

    def label(line: Any) -> str:
        is_chosen = line.first == line.last != default_label(line.recipe)
        keeps_it = line.is_level or is_chosen
        return line.first if keeps_it else default_label(line.recipe, parameter.path)

    lines = points.drop_duplicates("line").set_index("line")
    lines[["first", "last"]] = points.groupby("line")[own].agg(["first", "last"])
    lines["label"] = list(map(label, lines.itertuples()))
    # Lines that differ only in their code get the labels of their ends.
    clashes = lines.duplicated(["label", other, "horizon", "rounded_rho", "is_level"], keep=False)
    lines.loc[clashes, "label"] = lines["first"] + " to " + lines["last"]
    # A default of None is in no label, so `ucb_tp` may name a line and a level one too.
    is_taken = lines["x"].isna() & lines["label"].isin(lines["label"][~lines["is_level"]])
    lines.loc[is_taken, "label"] += f", {parameter.path.rpartition('.')[-1]}=None"
    return points.assign(**{own: points["line"].map(lines["label"])})


def for_drawing(points: pd.DataFrame, fixed: list[str], per_pull: bool) -> pd.DataFrame:
    """Add each point's mean and interval, and as its `conditions`, those of `fixed` that vary."""
    rho = tables.distinct_texts(points["rho"], digits=6)
    written: dict[str, Any] = {"horizon": "{:,}".format, "rule": str, "rho": rho.get}
    varying = [name for name in fixed if points[name].nunique() > 1]
    rows = points[["line", *varying]].to_dict("records")
    points = tables.with_estimates(points).assign(
        conditions=[tuple((name, written[name](row[name])) for name in varying) for row in rows],
        divisor=points["pulls"] if per_pull else 1,
    )
    return points.assign(**{x: points[x] / points["divisor"] for x in ("mean", "low", "high")})


def with_baselines(points: pd.DataFrame, gaps: dict[str, Gaps], shows_env: bool) -> pd.DataFrame:
    """Add the `lowest` regret at each point of `for_drawing`, and that of `always_fresh`."""
    problems = {}
    for env, recipe in points.drop_duplicates("own_env")[["own_env", "recipe"]].to_numpy():
        needs = f"the baselines of env {env!r} need" if shows_env else "baselines need"
        described = recipe.description("environment")
        parts = {name: rebuild(part) or part["name"] for name, part in described.items()}
        stopping.check_parts(needs, parts["rotting"], parts["noise"])
        is_own = isinstance(parts["reservoir"], str)  # not built in, so only its name is known
        if is_own and env not in gaps:
            raise ValueError(
                f"{needs} the gaps of the reservoir {parts['reservoir']}, which a sweep records "
                "as it ends if they are finite: run the same sweep again"
            )
        problems[env] = gaps[env] if is_own else Gaps.of(parts["reservoir"]), parts["noise"]
    if points["rho"].min() < stopping.LEAST_RHO:
        warn(f"λ* is not drawn where rho is below {stopping.MIN_RHO:g}, the solver's limit")

    def lowest_rate(env: str, rho: float) -> float:
        if rho < stopping.LEAST_RHO:
            return np.nan
        return stopping.solve(max(rho, stopping.MIN_RHO), *problems[env]).rate

    factor = points["pulls"] / points["divisor"]
    return points.assign(
        lowest=factor * list(map(lowest_rate, points["own_env"], points["rho"])),
        always_fresh=factor * [problems[env][0].mean for env in points["own_env"]],
    )
