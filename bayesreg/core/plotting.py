"""What the methods' plots share. Matplotlib loads with the first plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["COLORS", "GREY", "axes", "heat_map", "interval_plot", "name_ticks", "plain"]

# The Okabe-Ito colours, which stay distinct under colour blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
GREY = "#808080"

_MOST_TICKS = 60


def axes(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.2)) -> "Axes":
    """The user's axes, or those of a new figure of `size` inches."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    _, new = plt.subplots(figsize=size, layout="constrained")
    new.spines[["top", "right"]].set_visible(False)
    return new


def plain(name: Any) -> str:
    """A name that Matplotlib shows as it is: no mathematics, and not hidden from a legend."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def name_ticks(axis: Any, names: Sequence[Any], **text: Any) -> None:
    """Label positions 0, 1, ... with names, leaving some out if there are too many to read."""
    ticks = range(0, len(names), -(-len(names) // _MOST_TICKS) or 1)
    size = "small" if len(ticks) <= 30 else "x-small"
    axis.set_ticks(ticks, [plain(names[i]) for i in ticks], **{"fontsize": size, **text})


def heat_map(
    values: np.ndarray,
    rows: Sequence[Any],
    columns: Sequence[Any],
    ax: "Axes | None" = None,
    *,
    label: str = "",
    limit: float | None = None,
) -> "Axes":
    """Signed values in red and blue, white at zero, saturating at ±`limit`."""
    width, height = np.clip(0.2 * np.array([len(columns), len(rows)]) + (3.4, 2.4), 4.2, 12)
    ax = axes(ax, (width, height))
    limit = limit or float(np.nanmax(np.abs(values), initial=0)) or 1.0
    image = ax.imshow(
        values, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    name_ticks(ax.xaxis, list(columns), rotation=45, ha="right", rotation_mode="anchor")
    name_ticks(ax.yaxis, list(rows))
    ax.spines[:].set_visible(True)
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.85)
    return ax


def interval_plot(
    names: Sequence[Any],
    center: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    ax: "Axes | None" = None,
    *,
    label: str = "",
    highlight: np.ndarray | None = None,
    reference: float | None = None,
) -> "Axes":
    """One point and interval a name, from the top down; grey where `highlight` is false."""
    ax = axes(ax, (6.4, float(np.clip(0.18 * len(names) + 1.4, 2.6, 11))))
    positions = np.arange(len(names))
    colors = np.where(
        np.ones(len(names), bool) if highlight is None else highlight, COLORS[0], GREY
    )
    if reference is not None:
        ax.axvline(reference, color=GREY, linewidth=0.8, linestyle=":")
    ax.hlines(positions, lower, upper, colors=colors.tolist(), linewidth=1.4)
    ax.scatter(center, positions, c=colors.tolist(), s=18, zorder=3)
    name_ticks(ax.yaxis, list(names))
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.set_xlabel(label)
    return ax
