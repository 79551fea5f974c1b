"""One style for each policy: Okabe and Ito's and Tol's colour-blind-safe colours, with markers."""

import itertools
from collections.abc import Iterable
from typing import Any

_COLOURS = [
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#56B4E9",
    "#E69F00",
    "#CC79A7",
    "#777777",
    "#000000",
    "#882255",
    "#999933",
    "#332288",
    "#44AA99",
]
_MARKERS = "os^vDP.*X<>p"
_BUILT_IN = [
    "ucb_tp",
    "aucb_tp",
    "ssucb",
    "ucbt_asw",
    "aucbt_asw",
    "ss_greedy",
    "always_fresh",
    "optimal_stopping",
    "marginal_value",
    "cbt",
    "blackbox",
    "elimination",
]
DASHES = ["-", "--", "-.", ":"]

Styles = dict[str, dict[str, Any]]  # by label, the keywords for `Axes.plot`


def assign(labels: Iterable[str]) -> Styles:
    """A built-in policy always gets its own style. Other labels take the first that is free."""
    labels = list(dict.fromkeys(labels))
    places: dict[str, int] = {}
    for label in sorted(labels, key=lambda label: label not in _BUILT_IN):
        name = label.partition("(")[0]
        if name in _BUILT_IN and _BUILT_IN.index(name) not in places.values():
            places[label] = _BUILT_IN.index(name)
    free = (place for place in itertools.count() if place not in places.values())
    places |= {label: next(free) for label in labels if label not in places}
    count = len(_COLOURS)
    return {
        label: {"color": _COLOURS[i % count], "marker": _MARKERS[(i + i // count) % count]}
        for label, i in places.items()
    }
