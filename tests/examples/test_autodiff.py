import numpy as np
from autodiff import influential_rows, neural_mean, tune_penalties


def test_tuned_penalties_beat_the_best_common_one_on_new_rows():
    result = tune_penalties.main()
    relevant, penalty = tune_penalties.RELEVANT, result["penalty"]
    assert result["tuned"] < 0.98 * result["common"]
    assert penalty[relevant <= 2].min() > 2 * penalty[relevant == 30].max()


def test_network_beats_the_linear_mean_and_recovers_the_error_covariance():
    result = neural_mean.main()
    assert result["network"] > result["linear"] + 1
    np.testing.assert_allclose(result["covariance"], neural_mean.COVARIANCE, atol=0.02)


def test_influence_finds_the_mistyped_row_and_predicts_the_refits():
    result = influential_rows.main()
    assert result["rows"][0] == influential_rows.MISTYPED
    np.testing.assert_allclose(result["predicted"], result["refitted"], rtol=0.2)
