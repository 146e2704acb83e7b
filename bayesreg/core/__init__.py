"""What all methods share: tables in, precision, progress, parallel work and metrics.

The scorers, metrics and `DataWarning` are public through `bayesreg`; the rest serves the method
folders.
"""

from bayesreg.core.archive import read_archive, write_archive
from bayesreg.core.base import Regressor, fit_method
from bayesreg.core.cells import clean_labels, find_labels, label_text, spelling
from bayesreg.core.checks import (
    DataWarning,
    check_choice,
    check_number,
    check_seed,
    listed,
    position_of,
    read_prior,
    warn,
)
from bayesreg.core.compiling import float64, inline_device, quick_jit
from bayesreg.core.design import Design
from bayesreg.core.folds import make_folds
from bayesreg.core.frames import as_frame, check_aligned, fill_like, numeric_matrix
from bayesreg.core.labels import LabelTable, read_label_table, read_labels
from bayesreg.core.memory import bounded_compilations, padded_size, require_memory
from bayesreg.core.metrics import (
    nan_mean_squared_error,
    nan_mse_scorer,
    nan_r2_score,
    nan_r2_scorer,
)
from bayesreg.core.parallel import one_blas_thread, parallel_imap, parallel_map
from bayesreg.core.progress import Progress, cancellation, run_in_slices
from bayesreg.core.scaling import Scaling, fit_scaling, warn_degenerate
from bayesreg.core.schema import declare_estimator, declare_record, retire_record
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
    "as_frame",
    "bounded_compilations",
    "cancellation",
    "check_aligned",
    "check_choice",
    "check_number",
    "check_seed",
    "clean_labels",
    "declare_estimator",
    "declare_record",
    "fill_like",
    "find_labels",
    "fit_method",
    "fit_scaling",
    "float64",
    "inline_device",
    "label_text",
    "listed",
    "make_folds",
    "nan_mean_squared_error",
    "nan_mse_scorer",
    "nan_r2_score",
    "nan_r2_scorer",
    "numeric_matrix",
    "one_blas_thread",
    "padded_size",
    "parallel_imap",
    "parallel_map",
    "position_of",
    "quick_jit",
    "read_archive",
    "read_label_table",
    "read_labels",
    "read_predictors",
    "read_prior",
    "read_responses",
    "read_row_values",
    "read_table",
    "require_memory",
    "retire_record",
    "rows_of",
    "run_in_slices",
    "spelling",
    "warn",
    "warn_degenerate",
    "write_archive",
]
