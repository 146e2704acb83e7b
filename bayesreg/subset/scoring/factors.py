"""Triangular factors and CV errors of listed subsets, from the rows.

The search squares the condition number by working on Gram matrices. Here that is left to subsets
which are well conditioned, and the others get a QR. Nothing is compiled, so any subset of any size
can be factored at once.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from bayesreg.core import parallel_imap
from bayesreg.subset.scoring.normal_equations import fit_together
from bayesreg.subset.scoring.problem import RANK_TOLERANCE, SubsetData

__all__ = ["Factors", "factorize"]

_BATCH_CELLS, _SHARED_CELLS = 2**17, 2**19  # of the subsets' rows, and of their cross-products
_WORTH_THREADS = 2**23  # cells of the subsets' rows
_WORTH_SHARING, _MOST_FOLDS = 8, 20  # subsets, and folds beyond which a QR is the quicker
_POOLED = 32  # subsets of several widths in one batch
_NUDGE = 2.0**-44  # keeps a fold's system from being exactly singular
_DOUBTFUL = 1e4  # a system that magnifies this much is not relied on

_Group = tuple[np.ndarray, np.ndarray]  # positions and columns of equally wide subsets


class Factors(NamedTuple):
    """QR factors of the whitened rows of some subsets that have equally many columns."""

    positions: Int[np.ndarray, " subsets"]  # in the list that was asked for
    columns: Int[np.ndarray, "subsets width"]
    triangle: Float[np.ndarray, "subsets width width"]
    projection: Float[np.ndarray, "subsets width"]  # of the response
    remainder: Float[np.ndarray, " subsets"]  # the rest of its sum of squares
    full_rank: Bool[np.ndarray, " subsets"]
    cv_error: Any


class _Rows(NamedTuple):
    """The whitened rows: the intercept's column, those that are ``used``, and the response."""

    vectors: Float[np.ndarray, "used+2 padded_rows"]
    used: Int[np.ndarray, " used"]
    n_rows: int
    blocks: list[tuple[np.ndarray, np.ndarray]]  # from `_fold_blocks`
    lead: int  # 1 with an intercept


def factorize(
    data: SubsetData, subsets: Sequence[Any], *, with_cv: bool = False, n_jobs: int | None = 1
) -> Iterator[Factors]:
    """Yield the factors of all ``subsets``, in batches."""
    groups, folds = list(_by_width(data, subsets)), data.folds if with_cv else data.folds[:0]
    rows = _gather(data, groups, folds)
    factor, batches = partial(_factor, rows), _batches(groups, len(folds), rows.vectors.shape[1])
    if n_jobs == 1 or rows.n_rows * sum(own.size for _, own in groups) < _WORTH_THREADS:
        return itertools.chain.from_iterable(map(factor, batches))
    return itertools.chain.from_iterable(parallel_imap(factor, batches, n_jobs=n_jobs, local=True))


def _gather(data: SubsetData, groups: list[_Group], folds: np.ndarray) -> _Rows:
    used = np.unique(np.concatenate([np.zeros(0, int), *(own.ravel() for _, own in groups)]))
    rows = np.column_stack([np.ones(len(data.y)), data.X[:, used], data.y]) / data.noise[:, None]
    rows, folds = _compress(rows, folds)
    # Zero rows pad the folds, and make every subset's matrix tall.
    widest = max((own.shape[1] for _, own in groups), default=0)
    vectors = np.zeros((rows.shape[1], max(len(rows) + 1, widest + 2)))
    vectors[:, : len(rows)] = rows.T
    return _Rows(vectors, used, len(rows), _fold_blocks(folds, rows[:, 0]), int(data.fit_intercept))


def _compress(rows: np.ndarray, folds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace rows that share their folds by their triangular factor: no fit changes."""
    if len(rows) <= 2 * rows.shape[1] * max(1, len(folds)):
        return rows, folds
    if not len(folds):
        triangle = np.asarray(np.linalg.qr(rows, mode="r"))
        return triangle, folds[:, : len(triangle)]
    packed = np.ascontiguousarray(np.packbits(folds, axis=0).T)
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    parts = [np.linalg.qr(rows[group == index], mode="r") for index in range(len(first))]
    return np.vstack(parts), folds[:, first].repeat([len(part) for part in parts], axis=1)


def _factor(rows: _Rows, batch: list[_Group]) -> list[Factors]:
    """Factor a batch's subsets together if they share many columns, and the doubtful ones apart."""
    vectors, used, n_rows, blocks, lead = rows
    width, found = lead + batch[-1][1].shape[1] + 1, []
    ends = np.cumsum([len(own) for _, own in batch])
    index = np.full((ends[-1], width), -1)  # narrower subsets are padded in front
    for end, (_, own) in zip(ends, batch, strict=True):
        part = index[end - len(own) : end, width - lead - own.shape[1] - 1 :]
        part[:, :lead], part[:, lead:-1] = 0, np.searchsorted(used, own) + 1
    index[:, -1] = len(vectors) - 1
    shared, fine = np.unique(index[index >= 0]), np.zeros(len(index), bool)
    alike, n_folds = len(shared) ** 2 <= 4 * index.size * width, sum(len(b) for b, _ in blocks)
    if alike and len(index) >= _WORTH_SHARING and n_folds <= _MOST_FOLDS:
        within = np.where(index < 0, -1, np.searchsorted(shared, index))
        triangle, cv_error, fine = fit_together(vectors[shared], within, blocks)
    step = max(1, _BATCH_CELLS // (vectors.shape[1] * width))
    for end, (positions, own) in zip(ends, batch, strict=True):
        mine, skip = np.arange(end - len(own), end), width - lead - own.shape[1] - 1
        if (done := fine[mine]).any():
            fit = triangle[mine[done], skip:, skip:], cv_error[mine[done]]
            found.append(_read(positions[done], own[done], *fit, lead))
        left = np.flatnonzero(~done)
        for some in (left[start : start + step] for start in range(0, len(left), step)):
            fit = _fit_apart(vectors[index[mine[some], skip:]].mT, n_rows, blocks, lead)
            found.append(_read(positions[some], own[some], *fit, lead))
    return found


def _read(
    positions: np.ndarray, columns: np.ndarray, triangle: np.ndarray, cv_error: Any, lead: int
) -> Factors:
    inner, projection = triangle[:, lead:-1, lead:-1], triangle[:, lead:-1, -1]
    remainder, full_rank = triangle[:, -1, -1] ** 2, _full_rank(inner)
    return Factors(positions, columns, inner, projection, remainder, full_rank, cv_error)


def _batches(groups: list[_Group], n_folds: int, n_rows: int) -> list[list[_Group]]:
    """Cut the groups that are large, and pool neighbours that have only a few subsets."""
    batches: list[list[_Group]] = []
    for positions, columns in groups:
        step = max(1, _SHARED_CELLS // max((n_folds + 1) * (columns.shape[1] + 2) ** 2, n_rows))
        pooled = sum(len(own) for own, _ in batches[-1]) if batches else np.inf
        if pooled + len(positions) <= min(step, _POOLED):
            batches[-1].append((positions, columns))
        else:
            batches += [
                [(positions[start : start + step], columns[start : start + step])]
                for start in range(0, len(positions), step)
            ]
    return batches


def _full_rank(triangle: np.ndarray) -> np.ndarray:
    pivots = np.diagonal(triangle, axis1=1, axis2=2) ** 2
    return (pivots > RANK_TOLERANCE * (triangle**2).sum(axis=1)).all(axis=1)


def _fit_apart(
    stack: np.ndarray, n_rows: int, blocks: list[tuple[np.ndarray, np.ndarray]], lead: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each subset's triangular factor and CV error, from a QR of its own."""
    if not blocks:
        return np.asarray(np.linalg.qr(stack, "r")), np.full(len(stack), np.inf)
    basis, triangle = np.linalg.qr(stack)
    full_rank = _full_rank(triangle[:, lead:-1, lead:-1])
    basis[..., -1] *= triangle[:, -1:, -1]
    basis[:, n_rows:] = basis[~full_rank] = 0
    return triangle, np.where(full_rank, _cv_error(basis, stack, blocks, lead), np.inf)


def _by_width(data: SubsetData, subsets: Sequence[Any]) -> Iterator[_Group]:
    """Yield the positions and the columns of the subsets that have each number of columns."""
    variables = np.fromiter(itertools.chain.from_iterable(subsets), int)
    owner, columns = (
        np.arange(len(subsets)).repeat(list(map(len, subsets))),
        data.columns[variables],
    )
    owner, columns = owner[(columns >= 0).nonzero()[0]], columns[columns >= 0]
    widths = np.bincount(owner, minlength=len(subsets))
    for width in np.unique(widths):
        positions = np.flatnonzero(widths == width)
        yield positions, columns[widths[owner] == width].reshape(len(positions), width)


def _fold_blocks(folds: np.ndarray, root: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Group folds of like size: their rows, padded with -1, and their weights in the CV error."""
    counts, blocks = folds.sum(axis=1), []
    octave = np.log2(counts.max(initial=1) / counts).astype(int)
    for alike in (octave == each for each in np.unique(octave)):
        held_out = np.full((alike.sum(), counts[alike].max()), -1)
        held_out[np.arange(held_out.shape[1]) < counts[alike, None]] = folds[alike].nonzero()[1]
        blocks.append((held_out, 1 / (len(folds) * folds[alike] @ root**2)))
    return blocks


def _cv_error(
    basis: np.ndarray, stack: np.ndarray, blocks: list[tuple[np.ndarray, np.ndarray]], lead: int
) -> np.ndarray:
    """Held-out residuals are ``(I - QQ')^-1 e``, in the held-out rows of the full fit.

    That is also ``e + Q (I - Q'Q)^-1 Q'e``, and the smaller system is solved. A second right-hand
    side finds those that are nearly singular, whose folds are refitted outright.
    """
    error = np.zeros(len(basis))
    for held_out, weights in blocks:
        part = basis.take(held_out, axis=1)
        q, residual = part[..., :-1], part[..., -1:]
        by_rows = q.shape[2] <= q.shape[3]
        own, right = (q @ q.mT, residual) if by_rows else (q.mT @ q, q.mT @ residual)
        probe = np.broadcast_to(np.cos(np.arange(right.shape[2]))[:, None], right.shape)
        system = (1 + _NUDGE) * np.eye(right.shape[2]) - own
        solved = np.linalg.solve(system, np.concatenate([right, probe], axis=3))
        residual = solved[..., :1] if by_rows else residual + q @ solved[..., :1]
        squares = (residual**2).sum(axis=(2, 3))
        for subset, fold in np.argwhere((np.abs(solved[..., 1]) > _DOUBTFUL).any(axis=2)):
            mask = np.isin(np.arange(stack.shape[1]), held_out[fold])
            squares[subset, fold] = _held_out_squares(stack[subset], mask, lead)
        error += squares @ weights
    return error


def _held_out_squares(rows: np.ndarray, held_out: np.ndarray, lead: int) -> float:
    """Refit one fold outright. A column that is constant in training gets coefficient 0."""
    norms = (rows**2).sum(axis=0)
    if lead:
        ones = rows[~held_out, 0]
        rows = (rows - np.outer(rows[:, 0], ones @ rows[~held_out] / (ones @ ones)))[:, 1:]
    squares = (rows[~held_out, :-1] ** 2).sum(axis=0)
    active = np.flatnonzero(squares > 1e-24 * norms[lead:-1])
    basis, triangle = np.linalg.qr(rows[~held_out][:, active])
    if len(triangle) < len(active):
        return np.inf
    if (np.diag(triangle) ** 2 <= RANK_TOLERANCE * squares[active]).any():
        return np.inf
    coef = np.linalg.solve(triangle, basis.T @ rows[~held_out, -1])
    return float(np.sum((rows[held_out, -1] - rows[held_out][:, active] @ coef) ** 2))
