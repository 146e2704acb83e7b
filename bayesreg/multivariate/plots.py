"""Plots of a fitted `SparseMultivariateRegression`. Each returns its Matplotlib axes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.stats import t
from sklearn.utils.validation import check_is_fitted

from bayesreg.core import check_choice, check_number, listed
from bayesreg.core.plotting import COLORS, GREY, axes, heat_map, name_ticks, objective_plot, plain
from bayesreg.multivariate import effects
from bayesreg.multivariate.summary import correlation, partial_correlation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesreg.multivariate.estimator import SparseMultivariateRegression

__all__ = [
    "plot_coefficients",
    "plot_convergence",
    "plot_correlation",
    "plot_effects",
    "plot_missing",
    "plot_partial_correlation",
    "plot_path",
    "plot_response_paths",
]

_STAGES = {"coef": "from X alone", "covariance": "given the row's other responses"}


def plot_missing(model: "SparseMultivariateRegression", ax: "Axes | None" = None) -> "Axes":
    """Draw the share of rows in which each response is missing.

    Parameters
    ----------
    model : SparseMultivariateRegression
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    table = model.response_summary()
    ax = axes(ax, (6.4, float(np.clip(0.22 * len(table) + 1.2, 2.4, 11))))
    bars = ax.barh(np.arange(len(table)), table["missing_ratio"], color=COLORS[0])
    if len(table) <= 40:
        labels = [f"{count} measured" for count in table["measured"]]
        ax.bar_label(bars, labels, padding=3, fontsize="small", color=GREY)
    name_ticks(ax.yaxis, list(table.index))
    ax.set(xlim=(0, 1.15), xticks=np.linspace(0, 1, 6), ylim=(len(table) - 0.4, -0.6))
    ax.set_xlabel(f"share of the {model._n_rows_:,.0f} rows missing")
    return ax


def _candidates(model: "SparseMultivariateRegression") -> Any:
    check_is_fitted(model)
    if model.cv_results_.empty:
        raise ValueError("This model has no penalty path: fit it with a penalty set to 'cv'.")
    return model.cv_results_.sort_values("precision_scale")


def _named(wanted: Any, names: tuple[str, ...], kind: str) -> list[str]:
    wanted = np.atleast_1d(wanted).astype(str).tolist()
    if unknown := [name for name in wanted if name not in names]:
        raise ValueError(f"There is no {kind} {listed(unknown)}; they are {listed(names)}.")
    return wanted


def _label_path(ax: "Axes", results: Any, title: str | None = None) -> "Axes":
    ax.axhline(1, color=GREY, linewidth=0.8, linestyle=":")
    scales = results["precision_scale"]
    if (scales > 0).all():
        ax.set_xscale("log")
    elif scales.any():
        ax.set_xscale("symlog", linthresh=scales[scales > 0].min())
    ax.set(xlabel="precision penalty", ylabel="held-out squared error / lasso's")
    ax.legend(title=title, fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def plot_path(model: "SparseMultivariateRegression", ax: "Axes | None" = None) -> "Axes":
    """Draw the cross-validated error, relative to the lasso's, along the precision penalty.

    There is one line for each scale of the coefficient penalty, and one for predictions given the
    row's other responses. Rings mark the chosen penalties.

    Parameters
    ----------
    model : SparseMultivariateRegression
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    results = _candidates(model)
    ax = axes(ax, (7.6, 4.0))
    for i, ((stage, scale), path) in enumerate(results.groupby(["stage", "coef_scale"])):
        label = f"from X, coef penalty \N{MULTIPLICATION SIGN} {scale:.3g}"
        ax.plot(
            path["precision_scale"],
            path["relative_error"],
            marker="o" if len(path) < 30 else "",
            markersize=4,
            linestyle="-" if i < len(COLORS) else "--",
            color=COLORS[i % len(COLORS)],
            label=label if stage == "coef" else "given other responses",
        )
    chosen = results[results["selected"]]
    points = chosen["precision_scale"], chosen["relative_error"]
    ax.scatter(*points, s=130, facecolors="none", edgecolors="black", label="chosen", zorder=3)
    return _label_path(ax, results)


def plot_response_paths(
    model: "SparseMultivariateRegression",
    ax: "Axes | None" = None,
    *,
    stage: str = "coef",
    responses: Any = None,
) -> "Axes":
    """Draw each response's cross-validated error, relative to its lasso's, along the path.

    Parameters
    ----------
    model : SparseMultivariateRegression
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.
    stage : {"coef", "covariance"}
        Predictions from X alone, or given the row's other responses.
    responses : name or list of names, optional
        The responses to draw; by default all.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    check_choice("stage", stage, tuple(_STAGES))
    results = _candidates(model)
    results = results[results["stage"] == stage]
    if results.empty:
        raise ValueError("This model has no covariance path: fit it with refit_covariance=True.")
    names = model.responses_.names
    responses = names if responses is None else _named(responses, names, "response")
    chosen = results[results["selected"]].iloc[0]
    # The search walks the path at one scale only: take the longest, and among those the best.
    scale = max(
        results.groupby("coef_scale"), key=lambda item: (len(item[1]), item[1]["selected"].any())
    )[0]
    path = results[results["coef_scale"] == scale]
    ax = axes(ax, (7.6, float(np.clip(0.19 * len(responses) + 0.8, 4, 11))))
    for i, name in enumerate(responses):
        ax.plot(
            path["precision_scale"],
            model.cv_response_errors_.loc[path.index, name],
            marker="o" if len(path) < 30 else "",
            markersize=3,
            color=COLORS[i % len(COLORS)],
            linestyle=("-", "--", ":", "-.")[i // len(COLORS) % 4],
            label=plain(name),
        )
    ax.axvline(chosen["precision_scale"], color=GREY, linewidth=0.8, label="chosen penalty")
    ax.set_title(f"Predictions {_STAGES[stage]}", fontsize="medium")
    return _label_path(ax, path)


def plot_correlation(model: "SparseMultivariateRegression", ax: "Axes | None" = None) -> "Axes":
    """Draw the correlations of the responses' errors.

    Parameters
    ----------
    model : SparseMultivariateRegression
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    check_is_fitted(model)
    names, values = model.responses_.names, correlation(model.covariance_)
    return heat_map(values, names, names, ax, label="correlation of errors", limit=1)


def plot_partial_correlation(
    model: "SparseMultivariateRegression", ax: "Axes | None" = None
) -> "Axes":
    """Draw the correlation of each pair of errors given all the others: the direct links.

    Parameters
    ----------
    model : SparseMultivariateRegression
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    check_is_fitted(model)
    names, values = model.responses_.names, partial_correlation(model.precision_)
    return heat_map(values, names, names, ax, label="partial correlation of errors", limit=1)


def plot_coefficients(model: "SparseMultivariateRegression", ax: "Axes | None" = None) -> "Axes":
    """Draw the standardised coefficients of every predictor that some response uses.

    Parameters
    ----------
    model : SparseMultivariateRegression
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    check_is_fitted(model)
    values = model.coef_ / model._units_.coef
    used = values.any(axis=0) | ~values.any()
    columns = np.array(model.design_.columns)[used].tolist()
    label = "standardised coefficient"
    return heat_map(values[:, used], model.responses_.names, columns, ax, label=label)


def plot_effects(
    model: "SparseMultivariateRegression",
    ax: "Axes | None" = None,
    *,
    predictor: str | None = None,
    responses: Any = None,
    level: float = 0.95,
) -> "Axes":
    """Draw how the responses change with one predictor, with bands for the uncertainty.

    A curve is the partial dependence: the average change in a response's mean, over that response's
    rows, when the predictor is set to each value and the other columns stay as they are.

    Parameters
    ----------
    model : SparseMultivariateRegression
        A fitted model, linear or not.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.
    predictor : str, optional
        A column of X; by default the one that matters most to the responses.
    responses : name or list of names, optional
        By default the four that the predictor matters most to. Several are drawn in their standard
        deviations, and one alone on the model's scale.
    level : float
        The probability of the bands.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    check_is_fitted(model)
    check_number("level", level, minimum=0, maximum=1, strict=True)
    if model._error_bars_ is None:
        raise ValueError("This model was saved without what the bands need: fit it again.")
    names, variables = model.responses_.names, model.design_.variables
    chosen = np.arange(len(names))
    if responses is not None:
        chosen = np.array([names.index(name) for name in _named(responses, names, "response")])
    if predictor is not None:
        variable = variables.index(_named([predictor], variables, "predictor")[0])
    if predictor is None or responses is None:
        importance = effects.importance(model)
        if predictor is None:
            variable = int(importance[chosen].sum(axis=0).argmax())
        if responses is None:
            chosen = np.argsort(-importance[:, variable], kind="stable")[:4]

    ax, levels = axes(ax, (7.2, 4.2)), model.design_.levels[variable]
    ax.axhline(0, color=GREY, linewidth=0.8, linestyle=":")
    for i, response in enumerate(chosen):
        values, mean, sd = effects.effect(model, variable, int(response))
        unit = model._units_.y.scale[response] if len(chosen) == 1 else 1
        quantile = t.ppf((1 + level) / 2, model._error_bars_.degrees_of_freedom[response])
        mean, half, color = unit * mean, unit * quantile * sd, COLORS[i % len(COLORS)]
        label = "log " * bool(model.log_responses_[response]) + plain(names[response])
        if levels is None:
            ax.plot(values, mean, color=color, label=label)
            ax.fill_between(values, mean - half, mean + half, color=color, alpha=0.18, linewidth=0)
        else:
            positions = np.arange(len(levels)) + 0.5 * ((i + 0.5) / len(chosen) - 0.5)
            ax.errorbar(positions, mean, half, fmt="o", markersize=4, color=color, label=label)
    if levels is not None:
        name_ticks(ax.xaxis, levels, rotation=30, ha="right", rotation_mode="anchor")
    change = f"change in {label}" if len(chosen) == 1 else "change, in standard deviations"
    ax.set(xlabel=plain(variables[variable]), ylabel=f"{change} ({100 * level:g}% band)")
    if len(chosen) > 1:
        ax.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def plot_convergence(model: "SparseMultivariateRegression", ax: "Axes | None" = None) -> "Axes":
    """Draw the objective's distance from its final value, at each EM iteration.

    Parameters
    ----------
    model : SparseMultivariateRegression
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes drawn on.
    """
    check_is_fitted(model)
    return objective_plot(model.objective_trace_, model.converged_, ax)
