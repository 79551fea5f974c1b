"""One style for each policy: Okabe and Ito's and Tol's colour-blind-safe colours, with markers."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import to_hex, to_rgb
from matplotlib.lines import Line2D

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
    "#AA4499",
    "#117733",
]
_LIGHTER = {"#882255": "#EE99AA", "#332288": "#9988EE"}  # for a dark background
_MARKERS = "os^vDP.*X<>phd"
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
    "ss_thompson",
    "forager",
]
DASHES = ["-", "--", "-.", ":"]
LEVEL_MARKER = "_"  # of a baseline that has one point, and of an error bar's ends

Styles = dict[str, dict[str, Any]]  # by label, the keywords for `Axes.plot`


def new_figure(**options: Any) -> Any:
    """Make a figure that pyplot can show."""
    from matplotlib import pyplot  # which picks a back end

    return pyplot.figure(layout="constrained", **options)


def ink() -> str:
    """The colour that stands for black under the present `rcParams`."""
    return to_hex(matplotlib.rcParams["text.color"])


def _colours() -> list[str]:
    is_dark_background = sum(to_rgb(ink())) / 3 > 0.5
    swaps = {"#000000": ink(), **(_LIGHTER if is_dark_background else {})}
    return [swaps.get(colour, colour) for colour in _COLOURS]


def marked_lines(ax: Axes) -> list[Line2D]:
    """List the lines that have markers, as a policy's do."""
    return [line for line in ax.lines if line.get_marker() not in ("None", "", LEVEL_MARKER)]


def _style(place: int, colours: list[str]) -> dict[str, Any]:
    """Once the colours run out, they come again with other markers."""
    turn, i = divmod(place, len(colours))
    return {"color": colours[i], "marker": _MARKERS[(i + turn) % len(_MARKERS)]}


def _places_on(ax: Axes, colours: list[str]) -> set[int]:
    """Find the styles that the axes already use. In the first turn, a colour alone counts."""
    looks = [(to_hex(line.get_color()), line.get_marker()) for line in marked_lines(ax)]
    drawn = {colour for colour, _ in looks} | {to_hex(image.cmap(1.0)) for image in ax.images}
    taken = {place for place, colour in enumerate(colours) if to_hex(colour) in drawn}
    for place in range(len(colours), len(colours) * len(_MARKERS)):
        style = _style(place, colours)
        if (to_hex(style["color"]), style["marker"]) in looks:
            taken.add(place)
    return taken


def _usual_places(labels: Iterable[str]) -> dict[str, int]:
    """Give a built-in policy its own style, and each other label the first one that is left."""
    labels = list(dict.fromkeys(labels))
    places: dict[str, int] = {}
    for label in sorted(labels, key=lambda label: label not in _BUILT_IN):
        name = label.partition("(")[0]
        if name in _BUILT_IN and _BUILT_IN.index(name) not in places.values():
            places[label] = _BUILT_IN.index(name)
    free = (place for place in itertools.count() if place not in places.values())
    return places | {label: next(free) for label in labels if label not in places}


def assign(labels: Iterable[str], *axes: Axes, among: Iterable[str] = ()) -> Styles:
    """Give each label the style that it has `among` all labels, or another if the axes use that."""
    labels, colours = list(dict.fromkeys(labels)), _colours()
    usual = _usual_places([*among, *labels])
    taken = {place for ax in axes for place in _places_on(ax, colours)}
    places = {label: usual[label] for label in labels if usual[label] not in taken}
    taken.update(places.values())
    free = (place for place in itertools.count() if place not in taken)
    places |= {label: next(free) for label in labels if label not in places}
    return {label: _style(place, colours) for label, place in places.items()}


def checked(given: Any, labels: Iterable[str]) -> Styles:
    """Check the user's `styles`, and spell out short names such as `ls`."""
    known = list(dict.fromkeys(labels))
    if not isinstance(given, Mapping) or not all(isinstance(x, Mapping) for x in given.values()):
        raise TypeError(f'styles must look like {{{known[0]!r}: {{"color": "red"}}}}, got {given}')
    for label in given:
        if label not in known:
            raise ValueError(f"styles has {label!r}, which is no policy's label: there are {known}")
    return {label: normalize_kwargs(dict(style), Line2D) for label, style in given.items()}
