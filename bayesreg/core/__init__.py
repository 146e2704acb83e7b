"""What all methods share: tables in, precision, progress, parallel work and metrics.

The scorers, metrics and `DataWarning` are public through `bayesreg`; the rest serves the method
folders.
"""

from bayesreg.core.base import Regressor, fit_method
from bayesreg.core.checks import (
    DataWarning,
    check_choice,
    check_number,
    check_prior_type,
    check_seed,
    warn,
)
from bayesreg.core.compiling import quick_jit
from bayesreg.core.design import Design
from bayesreg.core.folds import make_folds
from bayesreg.core.frames import fill_like
from bayesreg.core.labels import LabelTable, read_label_table, read_labels
from bayesreg.core.memory import padded_size, require_memory
from bayesreg.core.metrics import (
    nan_mean_squared_error,
    nan_mse_scorer,
    nan_r2_score,
    nan_r2_scorer,
)
from bayesreg.core.parallel import parallel_imap, parallel_map
from bayesreg.core.precision import float64
from bayesreg.core.progress import Progress, run_in_slices
from bayesreg.core.scaling import Scaling, fit_scaling, warn_degenerate
from bayesreg.core.tables import (
    Responses,
    Table,
    read_predictors,
    read_responses,
    read_row_values,
    read_table,
    rows_of,
)

__all__ = [
    "DataWarning",
    "Design",
    "LabelTable",
    "Progress",
    "Regressor",
    "Responses",
    "Scaling",
    "Table",
    "check_choice",
    "check_number",
    "check_prior_type",
    "check_seed",
    "fill_like",
    "fit_method",
    "fit_scaling",
    "float64",
    "make_folds",
    "nan_mean_squared_error",
    "nan_mse_scorer",
    "nan_r2_score",
    "nan_r2_scorer",
    "padded_size",
    "parallel_imap",
    "parallel_map",
    "quick_jit",
    "read_label_table",
    "read_labels",
    "read_predictors",
    "read_responses",
    "read_row_values",
    "read_table",
    "require_memory",
    "rows_of",
    "run_in_slices",
    "warn",
    "warn_degenerate",
]
