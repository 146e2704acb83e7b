"""The lasso and the graphical lasso: compiled, warm-startable and differentiable.

`lasso` and `graphical_lasso` are the public faces. `implicit` makes any other solver
differentiable. `proximal` and `sparse_precision` are the kernels for use inside compiled loops.
"""

from bayesreg.solvers import implicit
from bayesreg.solvers.covariance import GraphicalLassoResult, graphical_lasso
from bayesreg.solvers.regression import LassoResult, lasso

__all__ = ["GraphicalLassoResult", "LassoResult", "graphical_lasso", "implicit", "lasso"]
