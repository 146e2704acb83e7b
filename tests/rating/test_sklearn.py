"""scikit-learn's checks, whose matrices of measurements are read as two labels and covariates."""

import numpy as np
import pytest
import sklearn
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.utils.estimator_checks import parametrize_with_checks

from bayesreg.rating import RatingRegression, simulate

pytestmark = pytest.mark.filterwarnings("ignore::bayesreg.core.DataWarning")

CANNOT_APPLY = {
    "check_estimators_nan_inf": "at predict, a missing label stands for a new evaluator or object",
}
if sklearn.__version__.startswith(("1.6.", "1.7.")):
    CANNOT_APPLY["check_positive_only_tag_during_fit"] = "the check itself fails on integer labels"


@parametrize_with_checks([RatingRegression()], expected_failed_checks=lambda _: CANNOT_APPLY)
def test_check(estimator, check):
    check(estimator)


def test_grid_search_finds_the_evaluator_effects_with_ratings_missing():
    X, Y = simulate(100, 10, 6, 2, missing=0.2)[:2]
    grid = {"evaluator_effects": [False, True]}
    search = GridSearchCV(RatingRegression(), grid, cv=KFold(3, shuffle=True, random_state=0)).fit(
        X, Y
    )
    assert search.best_params_ == {"evaluator_effects": True}
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
