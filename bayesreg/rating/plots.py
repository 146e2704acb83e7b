"""Plots of a fitted `RatingRegression`."""

from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from bayesreg.core import check_number, position_of
from bayesreg.core.plotting import COLORS, GREY, axes, count_on_x, heat_map, interval_plot, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesreg.rating.estimator import RatingRegression

__all__ = ["plot_convergence", "plot_cp", "plot_evaluators", "plot_interactions", "plot_ranking"]


def plot_ranking(
    model: "RatingRegression",
    ax: "Axes | None" = None,
    *,
    item: Any = None,
    level: float = 0.95,
    top: int | None = 60,
) -> "Axes":
    """The objects' scores and intervals in rank order, beside the mean of all objects.

    Parameters
    ----------
    model : RatingRegression
        A fitted estimator.
    ax : Axes, optional
        Where to draw; a new figure by default.
    item : str or int, optional
        One item's name or position, or None for the mean of the items.
    level : float
        The intervals' probability. An object is grey unless its rank interval lies wholly in the
        upper or the lower half.
    top : int or None
        How many objects to show; None for all.

    Returns
    -------
    Axes
    """
    check_number("top", top, minimum=1, integer=True, words=(None,))
    ranking = model.ranking(item, level)
    shown, mean = ranking.iloc[:top], ranking["score"].mean()
    score, lower, upper = shown[["score", "lower", "upper"]].to_numpy().T
    middle = (len(ranking) + 1) / 2
    what, items = "Overall score", list(model.scores_.columns)
    if item is not None:
        what = f"Score on {plain(items[position_of(item, items, 'item')])}"
    ax = interval_plot(
        list(shown.index),
        score,
        lower,
        upper,
        ax,
        label=f"{what}, with {100 * level:g}% interval",
        highlight=((shown["rank_upper"] < middle) | (shown["rank_lower"] > middle)).to_numpy(),
        reference=mean,
    )
    ax.set_ylabel(plain(ranking.index.name) + _part(len(shown), len(ranking)))
    ax.set_title("Blue: the rank's interval lies in one half. Dotted: the mean.", fontsize="small")
    return ax


def plot_interactions(
    model: "RatingRegression", ax: "Axes | None" = None, *, top: int | None = 60
) -> "Axes":
    """Where an object does better (red) or worse (blue) than its overall score implies.

    Parameters
    ----------
    model : RatingRegression
        A fitted estimator.
    ax : Axes, optional
        Where to draw; a new figure by default.
    top : int or None
        How many objects to show, from the highest overall score down; None for all.

    Returns
    -------
    Axes
    """
    check_is_fitted(model)
    check_number("top", top, minimum=1, integer=True, words=(None,))
    shown = model.interactions_.iloc[np.argsort(-model.object_effects_.to_numpy())[:top]]
    ax = heat_map(shown.to_numpy(), list(shown.index), list(shown.columns), ax, label="Interaction")
    ax.set_ylabel(f"{plain(shown.index.name)}, by rank{_part(len(shown), len(model.scores_))}")
    return ax


def plot_evaluators(
    model: "RatingRegression", ax: "Axes | None" = None, *, top: int | None = 10
) -> "Axes":
    """Each evaluator's leniency and weight, with the careless marked.

    Parameters
    ----------
    model : RatingRegression
        A fitted estimator.
    ax : Axes, optional
        Where to draw; a new figure by default.
    top : int or None
        How many evaluators to name: the harshest, the most lenient, and then those of least weight.
        None names all.

    Returns
    -------
    Axes
    """
    check_number("top", top, minimum=0, integer=True, words=(None,))
    table, ax = model.evaluator_summary(), axes(ax)
    marker: Any
    size = float(np.clip(3000 / len(table), 4, 36))
    for careless, group in table.groupby("careless"):
        kind, color, marker = (
            ("careless", COLORS[1], "X") if careless else ("others", COLORS[0], "o")
        )
        label = f"{kind} ({len(group):,})"
        ax.scatter(group["leniency"], group["weight"], size, color, marker=marker, label=label)
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    ax.axhline(1, color=GREY, linewidth=0.8, linestyle=":")
    ax.margins(x=0.12)
    ax.set_ylim(np.array([-0.05, 1.15]) * table["weight"].max())
    ax.set_xlabel("Leniency: points above the average evaluator")
    ax.set_ylabel("Weight of a rating (median evaluator: 1)")
    if table["careless"].any():
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    elif not model.evaluator_noise_:
        ax.set_title("One noise level for all evaluators", fontsize="small")

    extremes = table["leniency"].argmin(), table["leniency"].argmax()
    order = list(dict.fromkeys([*extremes, *np.argsort(table["weight"].to_numpy(), kind="stable")]))
    named = table.iloc[order[:top]]
    points = named[["leniency", "weight"]].to_numpy()
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    places = (points - low) / (high - low)
    taken: list[np.ndarray] = []
    for name, point, place in zip(named.index, points, places, strict=True):
        # A name moves up, on a line, until it is clear of those already written.
        width, lift = 0.014 * len(str(name)) + 0.02, np.array([0, 0.025])
        while any((np.abs(place + lift - other) < (width, 0.045)).all() for other in taken):
            lift[1] += 0.05
        taken.append(place + lift)
        line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5} if lift[1] > 0.05 else None
        style: dict[str, Any] = {"ha": "center", "fontsize": "small", "arrowprops": line}
        ax.annotate(plain(name), point, tuple(taken[-1]), textcoords="axes fraction", **style)
    return ax


def plot_cp(
    model: "RatingRegression", ax: "Axes | None" = None, *, decades: float = 1.5, points: int = 21
) -> "Axes":
    """Cp over the two penalties, above its least value, with the chosen pair marked.

    Parameters
    ----------
    model : RatingRegression
        A fitted estimator.
    ax : Axes, optional
        Where to draw; a new figure by default.
    decades : float
        How many powers of ten to show on either side of the chosen penalties.
    points : int
        The side of the grid. For "exchangeable", each point solves for all the scores.

    Returns
    -------
    Axes
    """
    check_is_fitted(model)
    check_number("decades", decades, minimum=0, maximum=6, strict=True)
    check_number("points", points, minimum=3, integer=True)
    from matplotlib.colors import BoundaryNorm

    is_ridge = hasattr(model, "statistics_")
    center = np.clip([penalty or 1.0 for penalty in model.penalty_], 1e-300, 1e12 / 10**decades)
    lower, upper = center / 10**decades, center * 10**decades
    for axis in np.eye(2, dtype=bool):  # a penalty of next to nothing: reach to where it matters
        while upper[axis] < 1 and model.cp(np.where(axis, upper, center)) < model.cp_ + 2:
            upper[axis] *= 10
    first, second = np.geomspace(lower, upper, points).T
    ax = axes(ax, (6.0, 4.4))
    ax.set_xscale("log")
    ax.set_xlabel("λ, on the objects" if is_ridge else "Penalty on the object effects")
    chosen = "Chosen: ({:.3g}, {:.3g})".format(*model.penalty_)
    mark: dict[str, Any] = {"marker": "*", "s": 160, "c": COLORS[1], "zorder": 3, "label": chosen}
    if model.scores_.shape[1] == 1 and not is_ridge:
        ax.plot(first, model.cp(np.c_[first, first]), color=COLORS[0])
        ax.scatter(np.clip(model.penalty_[0], first[0], None), model.cp_, **mark)
        ax.set_ylabel("Cp")
    else:
        surface = model.cp(np.stack(np.meshgrid(first, second), axis=-1))
        excess = surface - surface.min()
        steps = np.outer(10.0 ** np.arange(-9, 16), [1, 2, 5]).ravel()
        levels = np.r_[0, steps[: np.searchsorted(steps, max(excess.max(), 1e-3)) + 1][-8:]]
        filled = ax.contourf(
            first, second, excess, levels, norm=BoundaryNorm(levels, 256), cmap="Blues"
        )
        ax.figure.colorbar(
            filled, ax=ax, label="Cp above its least value", ticks=levels, format="%g"
        )
        row, column = np.unravel_index(surface.argmin(), surface.shape)
        if surface.min() < model.cp_ - 0.01:
            ax.scatter(first[column], second[row], marker="+", c="black", label="Least Cp")
        ax.scatter(*np.maximum(model.penalty_, [first[0], second[0]]), **mark)
        ax.set_yscale("log")
        ax.set_ylabel("μ, on the items" if is_ridge else "Penalty on the interactions")
    ax.legend(loc="upper left")
    return ax


def plot_convergence(model: "RatingRegression", ax: "Axes | None" = None) -> "Axes":
    """`change_trace_` by iteration.

    Parameters
    ----------
    model : RatingRegression
        A fitted estimator.
    ax : Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    Axes
    """
    check_is_fitted(model)
    ax = axes(ax)
    ax.plot(
        np.arange(1, model.n_iter_ + 1), model.change_trace_, "o-", color=COLORS[0], markersize=4
    )
    if (model.change_trace_ > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    is_ridge = hasattr(model, "statistics_")
    count_on_x(ax, "iteration")
    ax.set_ylabel("fall in the criterion" if is_ridge else "largest relative change in a variance")
    return ax


def _part(shown: int, total: int) -> str:
    return f" (top {shown} of {total:,})" if shown < total else ""
