"""Fit many subsets that share their columns, and their folds, from one set of cross-products.

On a ranking that is several times faster than a QR of each. Only the coefficients come from the
cross-products: the residuals are taken from the rows. A fit whose rounding could show is flagged.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

__all__ = ["fit_together"]

_LEAST_PIVOT = 1e-3  # the share of a column's sum of squares that those before it must leave
_LEAST_RESIDUAL = 1e-6  # the same for the response


@np.errstate(all="ignore")  # a singular system gives NaN, and is flagged
def fit_together(
    vectors: Float[np.ndarray, "columns rows"],
    index: Int[np.ndarray, "subsets width"],
    blocks: list[tuple[np.ndarray, np.ndarray]],
) -> tuple[
    Float[np.ndarray, "subsets width width"],
    Float[np.ndarray, " subsets"],
    Bool[np.ndarray, " subsets"],
]:
    """Return each subset's triangular factor, its CV error, and whether they can be relied on.

    The response is last in ``index``, and -1 is padding, whose factor is 1. ``blocks`` hold some
    folds' rows, and their weights.
    """
    (n_subsets, width), each, padding = index.shape, np.arange(len(index)), (index < 0).T[..., None]
    vectors, index = np.vstack([np.zeros_like(vectors[0]), vectors]), index + 1
    parts = [vectors[None], *(vectors[:, held_out].swapaxes(0, 1) for held_out, _ in blocks)]
    grams = np.concatenate([part @ part.mT for part in parts])
    grams[1:] = grams[0] - grams[1:]
    squares = grams[0].diagonal()[index]
    grams = np.ascontiguousarray(grams.reshape(len(grams), -1).T)

    # The subsets and the folds are the last axes, so that each operation is long.
    factor = np.zeros((width, width, n_subsets, grams.shape[1]))
    cells = index.T[:, None] * len(vectors) + index.T
    for j in range(width - 1):
        row = grams.take(cells[j, j:], axis=0)
        row -= np.einsum("isf,ijsf->jsf", factor[:j, j], factor[:j, j:])
        row[0] += padding[j]
        np.multiply(row, 1 / np.sqrt(row[0]), out=factor[j, j:])
    coef = np.full(factor.shape[1:], -1.0)
    for j in reversed(range(width - 1)):
        coef[j] = np.einsum("isf,isf->sf", factor[j, j + 1 :], coef[j + 1 :]) / -factor[j, j]

    spread = np.zeros((coef.shape[2], n_subsets, len(vectors)))
    spread[:, each[:, None], index] = coef.T
    by_part = np.split(spread, np.cumsum([len(part) for part in parts[:-1]]))
    residuals = [own @ part for own, part in zip(by_part, parts, strict=True)]
    (rss,), *errors = (np.einsum("fsr,fsr->fs", own, own) for own in residuals)
    cv_error = np.zeros(n_subsets) if blocks else np.full(n_subsets, np.inf)
    for (_, weights), error in zip(blocks, errors, strict=True):
        cv_error += weights @ error
    triangle = np.moveaxis(factor[..., 0], 2, 0).copy()
    triangle[:, -1, -1] = np.sqrt(rss)
    firm = factor.diagonal()[..., :-1] ** 2 > _LEAST_PIVOT * squares[:, None, :-1]
    return triangle, cv_error, firm.all(axis=(1, 2)) & (rss > _LEAST_RESIDUAL * squares[:, -1])
