"""What a saved subset model holds, and how earlier files are read."""

from bayesreg.core import declare_estimator, declare_record
from bayesreg.subset.analysis.averaging import Moments
from bayesreg.subset.estimator import SubsetRegression
from bayesreg.subset.gibbs import Gibbs, GibbsRun
from bayesreg.subset.gibbs.chain import GibbsChain
from bayesreg.subset.replica_exchange.chains import Chains, ReplicaExchange, Trace
from bayesreg.subset.scoring.problem import SubsetData
from bayesreg.subset.search import SizeResult

__all__: list[str] = []

declare_record("subset moments", Moments, format_1="bayesreg.subset.averaging.Moments")
declare_record("subset chains", Chains, format_1="bayesreg.subset.diagnostics.Chains")
declare_record("subset trace", Trace, format_1="bayesreg.subset.diagnostics.Trace")
declare_record("subset data", SubsetData, format_1="bayesreg.subset.problem.Data")
declare_record("subset size result", SizeResult, format_1="bayesreg.subset.results.SizeResult")
declare_record(
    "subset replica exchange",
    ReplicaExchange,
    format_1="bayesreg.subset.sampler.ReplicaExchange",
)
declare_record("subset gibbs", Gibbs)
declare_record("subset gibbs chain", GibbsChain)
declare_record("subset gibbs run", GibbsRun)
declare_estimator(
    "subset",
    SubsetRegression,
    (
        "best_",
        "chains_",
        "coef_",
        "coef_covariance_",
        "inclusion_error_",
        "inclusion_probability_",
        "intercept_",
        "n_evaluated_",
        "n_spared_",
        "noise_factor_",
        "noise_variance_",
        "params_",
        "prior_",
        "prior_scale_",
        "ranking_",
        "size_probability_",
        "support_",
        "_data_",
        "_gibbs_",
        "_moments_",
        "_results_",
        "_sklearn_output_config",
    ),
    format_1="bayesreg.subset.estimator.SubsetRegression",
    added={"_gibbs_": lambda fields: {}},
)
