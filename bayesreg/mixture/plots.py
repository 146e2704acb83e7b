"""Pictures of a fitted mixture."""

from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from bayesreg.core import position_of
from bayesreg.core.plotting import COLORS, axes, coefficient_plot, objective_plot, plain
from bayesreg.mixture import conditional

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesreg.mixture.estimator import MixtureRegression

__all__ = ["plot_coefficients", "plot_components", "plot_convergence", "plot_selection"]

_MOST_POINTS = 5000
_MOST_NAMED = 20


def plot_components(
    model: "MixtureRegression", ax: "Axes | None" = None, *, predictor: str | int | None = None
) -> "Axes":
    """The training rows, coloured by responsibility, and each component's line.

    A line is the component's mean of y given this predictor alone, and spans the rows that the
    component holds. Rows that lack one of the two values are ticks along the other's axis.
    Outliers are crosses; one that is far off the scale is a triangle on the edge. A point's
    area follows its `sample_weight`.

    Parameters
    ----------
    model : MixtureRegression
        A fitted model.
    ax : Axes, optional
        Where to draw. By default a new figure.
    predictor : str or int, optional
        A name or position in `model.design_.columns`. By default the one with most effect.

    Returns
    -------
    Axes
    """
    from matplotlib.colors import to_rgb

    check_is_fitted(model)
    sample, params = model._sample_, model._solution_.params
    j = _predictor(model, predictor)
    split = conditional.shares(params, *sample.rows)
    rng, aside = np.random.default_rng(0), split.outlier > 0.5
    rows = np.flatnonzero(~aside)
    if len(rows) > _MOST_POINTS:
        rows = rng.choice(rows, _MOST_POINTS, replace=False)
    cells, shares = sample.cells[rows], split.regime[:, rows]
    palette = np.array([to_rgb(_color(k)) for k in range(len(shares))])
    colors = np.clip(shares.T @ palette, 0, 1)
    x, y = sample.scaling.invert(cells)[:, [j, -1]].T
    has_x, has_y = ~np.isnan(x), ~np.isnan(y)

    ax = axes(ax)
    both = has_x & has_y
    counts = sample.counts[rows]
    size = np.clip(4000 / len(cells), 4, 18) * np.clip(counts / counts.mean(), 0.1, 10)[both]
    ax.scatter(x[both], y[both], c=colors[both], s=size, alpha=0.55, linewidths=0)
    for k in range(len(shares)):
        ends, heights = _line(model, k, j, cells, split.core[k, rows] * counts)
        label = f"component {k} ({model.weights_[k]:.0%})"
        ax.plot(ends, heights, color="white", linewidth=3.6)
        ax.plot(ends, heights, color=_color(k), linewidth=2, label=label)
    rug: dict[str, Any] = {"s": 40, "linewidths": 0.6, "alpha": 0.6}
    if (only := has_x & ~has_y).any():
        edge, where = np.full(only.sum(), 0.015), ax.get_xaxis_transform()
        ax.scatter(x[only], edge, c=colors[only], marker="|", transform=where, **rug)
    if (only := has_y & ~has_x).any():
        edge, where = np.full(only.sum(), 0.01), ax.get_yaxis_transform()
        ax.scatter(edge, y[only], c=colors[only], marker="_", transform=where, **rug)
    if aside.any():
        _mark_outliers(
            ax, sample.scaling.invert(sample.cells[aside])[:, [j, -1]], model.outlier_rows_
        )
    ax.set(xlabel=plain(model.design_.columns[j]), ylabel=plain(model.responses_.names[0]))
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, fontsize="small")
    return ax


def plot_selection(model: "MixtureRegression", ax: "Axes | None" = None) -> "Axes":
    """The criterion against the number of components, one line a gating, with the choice ringed.

    Parameters
    ----------
    model : MixtureRegression
        A fitted model.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
    """
    check_is_fitted(model)
    table, ax = model.selection_, axes(ax)
    by_fitness = model.n_components == "fitness"
    criterion = "fitness" if by_fitness else "bic"
    for k, gating in enumerate(table["gating"].unique()):
        line = table[(table["gating"] == gating) | (table["n_components"] == 1)]
        label = f"{gating} gating"
        ax.plot(line["n_components"], line[criterion], "o-", color=_color(k), label=label)
    if not by_fitness and len(out := table[table["remark"] != ""]):
        ax.plot(out["n_components"], out[criterion], "x", color="k", ms=10, label="ruled out")
    chosen = table[table["selected"]]
    ring: dict[str, Any] = {"ms": 14, "mfc": "none", "color": "k", "label": "chosen"}
    ax.plot(chosen["n_components"], chosen[criterion], "o", **ring)
    ax.set_xticks(np.unique(table["n_components"]))
    ax.set_xlabel("components")
    ax.set_ylabel(
        "fitness (higher is better)" if by_fitness else "BIC of y given x (lower is better)"
    )
    ax.legend(frameon=False)
    return ax


def plot_convergence(model: "MixtureRegression", ax: "Axes | None" = None) -> "Axes":
    """The objective's distance from its final value, at each iteration of the chosen start.

    Parameters
    ----------
    model : MixtureRegression
        A fitted model.
    ax : Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    Axes
    """
    check_is_fitted(model)
    return objective_plot(model.objective_trace_, model.converged_, ax)


def plot_coefficients(
    model: "MixtureRegression", ax: "Axes | None" = None, *, level: float = 0.95
) -> "Axes":
    """Each predictor's coefficient in each component, with its interval from `summary`.

    Parameters
    ----------
    model : MixtureRegression
        A fitted model.
    ax : Axes, optional
        Where to draw. By default a new figure.
    level : float
        The intervals' coverage.

    Returns
    -------
    Axes
    """
    table = model.summary(level)
    size, names = model.n_components_, model.design_.columns
    rows = np.arange(len(table)).reshape(size, -1)[:, 1:-2].T.ravel()
    labels = [f"{name}, component {k}" for name in names for k in range(size)]
    table = table.iloc[rows]
    if (free := np.isinf(table.get("std_error", 0 * table["coef"])).to_numpy()).any():
        labels = [
            f"{label} (undetermined)" if f else label for label, f in zip(labels, free, strict=True)
        ]
        table = table.mask(np.broadcast_to(free[:, None], table.shape))
    ax = coefficient_plot(table.set_axis(labels), ax, level)
    for marks in ax.collections[-2:]:
        marks.set_color([_color(k) for k in range(size)] * len(names))
    return ax


def _mark_outliers(ax: "Axes", points: np.ndarray, labels: Any) -> None:
    """Draw and name them, widening the view by no more than a quarter on each side."""
    low, high = np.transpose([ax.get_xlim(), ax.get_ylim()])
    span = high - low
    shown = np.clip(np.where(np.isnan(points), low, points), low - span / 4, high + span / 4)
    beyond = np.sign(np.nan_to_num(points - shown)).astype(int)
    style: dict[str, Any] = {"c": "0.15", "s": 26, "linewidths": 1, "zorder": 3}
    marks = np.array(["x", ">", "<", "^", "^", "^", "v", "v", "v"])[beyond % 3 @ (1, 3)]
    for number, mark in enumerate(np.unique(marks)[::-1]):
        label = None if number else f"set aside ({len(points):,})"
        ax.scatter(*shown[marks == mark].T, marker=mark, label=label, **style)
    # Name the farthest first, and none so near another that they would overlap.
    named: list[np.ndarray] = []
    for i in np.argsort(-np.abs((shown - (low + high) / 2) / span).max(axis=1))[:_MOST_NAMED]:
        if all((np.abs(shown[i] - other) > span * (0.12, 0.06)).any() for other in named):
            value = f" ({points[i, np.flatnonzero(beyond[i])[-1]]:.4g})" if beyond[i].any() else ""
            side = -1 if shown[i, 0] > (low[0] + high[0]) / 2 else 1
            ax.annotate(
                plain(f"row {labels[i]}{value}"),
                tuple(shown[i]),
                (5 * side, 0),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="center",
                fontsize="x-small",
            )
            named.append(shown[i])


def _color(k: int) -> str:
    return COLORS[k % len(COLORS)]


def _predictor(model: "MixtureRegression", predictor: str | int | None) -> int:
    names = model.design_.columns
    if predictor is None:
        params = model._solution_.params
        effect = params.weights @ np.abs(params.coef)
        return int(np.lexsort([-effect, model.design_.is_dummy])[0])
    return position_of(predictor, names, "predictor")


def _line(
    model: "MixtureRegression", k: int, j: int, cells: np.ndarray, share: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of component k's line against predictor j, in the data's units."""
    sample, params = model._sample_, model._solution_.params
    seen = ~np.isnan(cells[:, j])
    if not seen.any():
        return np.empty(0), np.empty(0)
    weights = share[seen] + 1e-12
    ends = np.quantile(cells[seen, j], [0.002, 0.998], weights=weights, method="inverted_cdf")
    points = np.tile(np.average(np.nan_to_num(cells[:, :-1]), 0, share + 1e-12), (2, 1))
    points[:, sample.columns] = np.nan
    points[:, j] = ends
    center, scale, _ = sample.scaling
    heights = conditional.forecast(params, points).mean[k]
    return center[j] + scale[j] * ends, center[-1] + scale[-1] * heights
