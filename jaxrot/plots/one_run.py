"""Draw single runs: the true mean of the arm pulled at each step."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrot.engine.rollout import Steps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 20_000
_COLUMNS, _ROWS = 700, 150


def plot_trace(steps: Steps | Mapping[str, Steps], ax: Any = None) -> Any:
    """Draw the pulled arm's true mean against t: the saw-tooth of arms found, worn and left.

    Up to 20,000 steps, each pull is a dot, and a line joins successive pulls of one arm. A longer
    run is shaded by how many pulls fall at each place.

    Args:
        steps: what `trace` returned, or a dictionary from labels to those, for one panel each.
        ax: Matplotlib axes, or for a dictionary a list of them. By default new ones.

    Returns:
        The axes, or for a dictionary a list of them.

    Examples:
        >>> import jax, jaxrot
        >>> key, env = jax.random.key(0), jaxrot.Env(rho=1e-3)
        >>> policies = jaxrot.UCBTP(), jaxrot.MarginalValue()
        >>> panels = jaxrot.plot_trace({p.name: jaxrot.trace(key, p, env, 1e4) for p in policies})
        >>> panels[0].figure.savefig("trace.png")
    """
    # Matplotlib loads only when it is needed.
    from jaxrot.plots import lettering, styles

    runs = dict(steps) if isinstance(steps, Mapping) else {"": steps}
    if not runs:
        raise ValueError("steps must have at least one run, got an empty dictionary")
    for run in runs.values():
        if not isinstance(run, Steps):
            raise TypeError(f"steps must come from jaxrot.trace, got a {type(run).__name__}")
        if np.ndim(run.mean) != 1:
            raise ValueError(f"steps must be of one run, got a batch of shape {run.mean.shape}")
    if ax is None:
        figure = styles.new_figure(figsize=(9, 0.8 + 1.7 * len(runs)))
        ax = figure.subplots(len(runs), sharex=True, sharey=True)
    if len(axes := list(np.ravel(ax))) != len(runs):
        raise ValueError(f"ax must have one axes for each of {len(runs)} runs, got {len(axes)}")

    by_label = styles.assign(map(str, runs), *axes)
    for panel, (label, run) in zip(axes, runs.items(), strict=True):
        mean, colour = np.asarray(run.mean), by_label[str(label)]["color"]
        if len(mean) <= _MOST_DOTS:
            _draw_dots(panel, np.asarray(run.arm), mean, colour)
        else:
            _draw_shades(panel, mean, colour)
        panel.set_ylabel("arm's mean")
        if label != "":
            title = f"{label}: {np.max(run.arm) + 1:,} arms, average mean {np.mean(run.mean):.3f}"
            panel.set_title("", loc="left", fontsize="medium").set(**lettering.typeset((title,)))
    axes[-1].set_xlabel("step $t$")
    return axes if isinstance(steps, Mapping) else axes[0]


def _draw_dots(ax: "Axes", arm: np.ndarray, mean: np.ndarray, colour: str) -> None:
    changes = np.flatnonzero(np.diff(arm)) + 1
    t, mean = (np.insert(x.astype(float), changes, np.nan) for x in (np.arange(len(arm)) + 1, mean))
    size = np.clip(100 / len(arm) ** 0.5, 1.2, 6)
    ax.plot(t, mean, ".-", color=colour, linewidth=1.2, markersize=size, markeredgewidth=0)
    ax.margins(x=0.01)


def _draw_shades(ax: "Axes", mean: np.ndarray, colour: str) -> None:
    from matplotlib.colors import LinearSegmentedColormap, PowerNorm, to_rgba

    if not len(finite := mean[np.isfinite(mean)]):
        return
    low, high = float(finite.min()), float(finite.max())
    margin = (high - low) / 20 or 0.05
    limits = low - margin, high + margin
    counts = np.array([np.histogram(x, _ROWS, limits)[0] for x in np.array_split(mean, _COLUMNS)])
    # The median pull's place gets the full colour, so that arms show however fast they rot.
    full = np.quantile(counts, 0.5, weights=counts, method="inverted_cdf")
    ax.imshow(
        counts.T,
        LinearSegmentedColormap.from_list("", [to_rgba(colour, alpha=0), to_rgba(colour)]),
        PowerNorm(0.6, 0, full),
        aspect="auto",
        origin="lower",
        extent=(0.5, len(mean) + 0.5, *limits),
    )
    ax.autoscale_view()  # to all panels that share these scales
