"""Lasso and graphical lasso: speed.

The graphical lasso runs on the eye data's singular 200 × 200 correlations. In the first table, it
and R's `glasso` are set to come just within 1e-3 of the optimum; in the second, both have their
defaults. The lassos share a relative duality gap of 1e-10. The last table is simulated.
"""

import warnings
from functools import partial

import numpy as np
from harness import QUICK, first_and_warm, in_fresh_process, reference_data, run_r, table, timed
from sklearn.covariance import graphical_lasso as sklearn_graphical_lasso
from sklearn.linear_model import Lasso

from bayesreg.solvers import graphical_lasso, lasso

ACCURACY = 1e-3
# R's glasso cannot stop at a duality gap, so it gets the loosest threshold on a 1-2-5 ladder whose
# result turns out to be within ACCURACY.
GLASSO = """
S <- as.matrix(S); penalty <- setting[1, 1]; optimum <- setting[2, 1]; accuracy <- setting[3, 1]
run <- function(thr) {
  time <- seconds(fit <- glasso(S, penalty, thr = thr, penalize.diagonal = FALSE))
  K <- (fit$wi + t(fit$wi)) / 2
  log_det <- tryCatch(2 * sum(log(diag(chol(K)))), error = function(e) -Inf)
  c(time, sum(S * K) - log_det + penalty * (sum(abs(K)) - sum(diag(K))) - optimum, thr)
}
steady <- function(result) {
  if (result[1] < 1) result[1] <- median(c(result[1], replicate(4, run(result[3])[1])))
  result
}
default <- matched <- run(1e-4)
while (matched[2] > accuracy && matched[3] > 1e-9) matched <- run(matched[3] / 2)
misses <- 0
for (thr in c(outer(c(2, 5, 10), 10^(-4:-2)))) {
  result <- run(thr)
  if (result[2] <= accuracy) matched <- result else misses <- misses + 1
  if (misses == 2) break
}
report("matched", steady(matched))
report("default", steady(default))
"""


def objective(precision: np.ndarray, covariance: np.ndarray, penalty: float) -> float:
    off_diagonal = np.abs(precision).sum() - np.trace(precision)
    return np.sum(covariance * precision) - np.linalg.slogdet(precision)[1] + penalty * off_diagonal


def simulate(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 5)) @ rng.normal(size=(5, columns)) / 3
    X += rng.normal(size=(rows, columns))
    return X, X[:, :20] @ rng.normal(size=20) + rng.normal(size=rows)


def scikit_learn_outcome(covariance: np.ndarray, penalty: float, optimum: float) -> str:
    try:
        with warnings.catch_warnings(action="ignore"):
            precision = sklearn_graphical_lasso(covariance, penalty)[1]
    except FloatingPointError:
        return "fails: too ill-conditioned"
    return f"excess {objective(precision, covariance, penalty) - optimum:.0e}"


def compare_graphical_lasso(covariance: np.ndarray) -> None:
    matched, defaults = [], []
    for penalty in (0.5, 0.1, 0.02):
        tight = graphical_lasso(covariance, penalty, tol=1e-14)
        optimum = objective(tight.precision, covariance, penalty)
        peer = run_r("glasso", GLASSO, S=covariance, setting=[penalty, optimum, ACCURACY])
        solve = partial(graphical_lasso, covariance, penalty)
        loose = first_and_warm(partial(solve, tol=ACCURACY), repeats=5)
        runs = [timed(solve) for _ in range(5)]
        seconds = float(np.median([run[1] for run in runs]))
        ours, usual = (
            f"{objective(result.precision, covariance, penalty) - optimum:.0e}"
            for result in (loose.result, runs[0][0])
        )
        matched.append([f"{penalty:g}", f"{optimum:.6f}", loose.first, loose.warm, ours])
        defaults.append([f"{penalty:g}", seconds, usual])
        if peer is None:
            matched[-1] += ["not installed", "", "", ""]
            defaults[-1] += ["not installed", "", ""]
        else:
            time, excess, threshold = peer["matched"]
            matched[-1] += [time, f"{excess:.0e}", f"{threshold:g}", time / loose.warm]
            time, excess, _ = peer["default"]
            defaults[-1] += [time, f"{excess:.0e}", time / seconds]
        defaults[-1].append(scikit_learn_outcome(covariance, penalty, optimum))
    ours_and_peer = ["Warm (s)", "Excess objective", "glasso (s)", "Its excess"]
    header = ["Penalty", "Optimum", "First call (s)", *ours_and_peer, "Its threshold"]
    print(table([*header, "Speed-up"], matched))
    print(table(["Penalty", *ours_and_peer, "Speed-up", "scikit-learn"], defaults))


def compare_lasso(problems: list[tuple[str, np.ndarray, np.ndarray, float]]) -> None:
    rows = []
    for name, X, y, penalty in problems:
        ours = first_and_warm(partial(lasso, X, y, penalty))
        # scikit-learn measures its gap against twice the objective at zero.
        peer = Lasso(penalty, tol=1e-10 / 2, max_iter=10**6)
        seconds = float(np.median([timed(peer.fit, X, y)[1] for _ in range(3)]))
        support, difference = np.count_nonzero(peer.coef_), np.abs(ours.result.coef - peer.coef_)
        times = [ours.first, ours.warm, seconds, seconds / ours.warm]
        rows.append([name, f"{penalty:g}", support, *times, f"{difference.max():.0e}"])
    header = ["Lasso on", "Penalty", "Non-zero", "First call (s)", "Warm (s)", "scikit-learn (s)"]
    print(table([*header, "Speed-up", "Largest difference"], rows))


def solve_simulated(solver: str, rows: int, columns: int) -> int:
    X, y = simulate(rows, columns)
    if solver == "lasso":
        result = lasso(X, y, 0.05)
    else:
        result = graphical_lasso(np.corrcoef(X.T), 0.3, tol=ACCURACY)
    assert result.converged
    return result.n_iter


def main() -> None:
    eyes = reference_data("eyedata")
    rows, columns = (12, 20) if QUICK else (120, 200)
    if eyes is None:
        print("The eye data were not found, so simulated data stand in for them.\n")
        name, (X, y) = "simulated", simulate(rows, columns)
    else:
        X, y = (
            eyes.drop(columns="trim32").to_numpy()[:rows, :columns],
            eyes.trim32.to_numpy()[:rows],
        )
        name = "eye data"
    compare_graphical_lasso(np.corrcoef(X.T))
    name += f", {rows} × {columns}"
    large = (f"simulated, {10 * rows} × {10 * columns}", *simulate(10 * rows, 10 * columns), 0.05)
    compare_lasso([(name, X, y, 1e-3), (name, X, y, 1e-4), large])

    sizes = []
    for solver, larger in (("lasso", 10), ("graphical lasso", 3)):
        for scale in (1, larger):
            run = in_fresh_process(solve_simulated, solver, scale * rows, scale * columns)
            sizes.append([solver, scale * rows, scale * columns, *run])
    print(table(["Solver", "Rows", "Columns", "Steps", "First call (s)", "Peak (GB)"], sizes))


if __name__ == "__main__":
    main()
