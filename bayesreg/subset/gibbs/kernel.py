"""A Gibbs sampler over the subsets of all sizes, whose every step weighs every candidate.

A sweep puts each of the subset's k variables in a slot, adds a Poisson(v) number of empty slots,
and shuffles them. The joint probability of such an arrangement is that of its subset times
``v**empty / slots!``. So, given the others, a slot is empty with weight ``v p(rest)`` and holds
candidate j with weight ``p(rest + j)``. The sweep draws each slot in turn from these weights.

One step can thus add, drop or swap a variable, and a near copy takes its twin's place at once.
Summed over a sweep, the slots' probabilities of holding j estimate its inclusion probability.

Before a sweep, a subset that is one of the `landmarks` jumps to another, a variable at a time.

A step that changes nothing costs p operations, and any other an `exchange` too. The kernel is a
pure function of the random numbers it is given.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bayesreg.core import quick_jit
from bayesreg.subset.gibbs.candidates import Candidates
from bayesreg.subset.gibbs.exchange import drop, exchange, n_rows_of
from bayesreg.subset.gibbs.landmarks import Jumps, signature
from bayesreg.subset.gibbs.tableau import (
    Tableau,
    energies_with_one_less,
    leave_out,
    reduced,
    rough_energies,
    stored,
)

__all__ = ["MOST_EMPTY", "SweepRecord", "SweepTarget", "run"]

MOST_EMPTY = 64  # slots in a sweep


class SweepTarget(NamedTuple):
    """The distribution that is sampled, beyond the data."""

    log_prior: Any  # (rows + 2,): of one subset, by its number of variables that are not forced
    scale: Any  # g or s
    vacancy: Any  # v, the mean number of empty slots
    n_forced: Any  # leading rows of the tableau that never leave


class SweepRecord(NamedTuple):
    """Each sweep's estimates, and the subset at its end."""

    inclusion: Float[Array, "sweeps 2 candidates"]  # by the slots, and by single flips
    owners: Int[Array, "sweeps rows"]
    energies: Float[Array, " sweeps"]
    n_steps: Int[Array, ""]
    full: Bool[Array, ""]  # the tableau ran out of rows, so the sweeps are void


def _draw(weights: Array, uniform: Array) -> Array:
    """Invert the cumulative weights, by rows of a square first: XLA's running sums are slow."""
    side = math.isqrt(len(weights) - 1) + 1
    square = jnp.pad(weights, (0, side**2 - len(weights))).reshape(side, side)

    def locate(part: Array, share: Array) -> tuple[Array, Array]:
        ends = jnp.tri(side, dtype=part.dtype) @ part
        goal = share * ends[-1]
        index = jnp.argmax((ends >= goal) & (part > 0))
        return index, jnp.clip(1 - (ends[index] - goal) / part[index], 0, 1)

    row, rest = locate(square.sum(axis=1), uniform)
    return row * side + locate(square[row], rest)[0]


class _Walk(NamedTuple):
    tableau: Tableau
    size: Int[Array, ""]  # variables that are not forced
    inclusion: Float[Array, " candidates"]
    full: Bool[Array, ""]


def _step(
    candidates: Candidates,
    target: SweepTarget,
    walk: _Walk,
    held: Array,
    given: Array,
    uniform: Array,
) -> _Walk:
    """Draw anew the slot that holds ``held``. The padding's place stands for an empty slot.

    As part of a jump, the slot gets ``given`` instead. That is -1 otherwise. A variable that a
    jump failed to bring in leaves its slot empty.
    """
    tableau, padding = walk.tableau, candidates.padding
    held = before = jnp.where(n_rows_of(candidates, tableau, held), held, padding)
    size = walk.size - (held != padding)
    if candidates.blocks.size:  # several columns cannot be left out without an update
        tableau = drop(candidates, tableau, jnp.where(held > padding, held, padding), target.scale)
        held = jnp.minimum(held, padding)
    left = leave_out(candidates, tableau, jnp.argmax(tableau.owner == held))
    alone, base, excess = rough_energies(candidates, left, target.scale)
    least = reduced(jnp.minimum, excess)
    best = target.log_prior[size + 1] - base - least
    empty = jnp.log(target.vacancy) + target.log_prior[size] - alone
    top = jnp.maximum(best, empty)
    shift = jnp.where(best > -jnp.inf, best - top + least, -jnp.inf)
    # The empty slot's weight is joined on, since XLA does not vectorise a loop that works in place.
    (shifts,) = stored(jnp.stack([shift, empty - top]).astype(excess.dtype))
    single, several = (
        jnp.exp(shifts[0] - own) for own in (excess[:padding], excess[padding + 1 :])
    )
    weights = jnp.concatenate([single, jnp.exp(shifts[1:]), several])
    total = reduced(jnp.add, weights)
    beyond = uniform * total - weights[held]

    def move(state: tuple[Tableau, Array, Array, Array]) -> tuple[Tableau, Array, Array, Array]:
        tableau, leaving, entering, _ = state
        drawn = _draw(weights.at[held].set(0), beyond / (total - weights[held]))
        entering = jnp.where(entering < 0, drawn, entering)
        tableau, done = exchange(candidates, tableau, leaving, entering, target.scale)
        done |= tableau.left.n_columns >= len(tableau.owner)
        # As in a Metropolis step, a refusal brings back what the slot held; or at last nothing.
        instead = jnp.where(entering == before, padding, before)
        return tableau, entering, jnp.where(done, entering, instead), ~done

    # A loop updates the tableau in place, where a branch would copy it.
    moves = (beyond > 0) | (given >= 0)
    start = tableau, held, jnp.where(moves, given, held), moves
    tableau, _, chosen, _ = jax.lax.while_loop(lambda state: state[3], move, start)
    return _Walk(
        tableau=tableau,
        size=size + (chosen != padding),
        inclusion=walk.inclusion + jnp.where(given < 0, weights * (1 / total), 0),
        full=walk.full | (tableau.left.n_columns >= len(tableau.owner)),
    )


def _jump(jumps: Jumps, held: Array, padding: int, uniform: Array) -> tuple[Array, Array, Array]:
    """Return the subset after a jump, and the variables that leave and enter; padded.

    It stays as it is unless it is a landmark, and ``uniform`` is not negative.
    """
    known = (jumps.signatures == signature(held, padding)).any() & (uniform >= 0)
    goal = jnp.where(known, jumps.subsets[(jumps.cumulative < uniform).sum()], held)
    same = held[:, None] == goal
    return goal, jnp.where(same.any(1), padding, held), jnp.where(same.any(0), padding, goal)


def _slots(candidates: Candidates, target: SweepTarget, tableau: Tableau) -> Array:
    """Return each variable that is not forced in its first row, and the padding in the others."""
    first = candidates.columns[tableau.owner, 0] == tableau.column
    free = jnp.arange(len(first)) >= target.n_forced
    return jnp.where(first & free, tableau.owner, candidates.padding)


def _conditional(candidates: Candidates, target: SweepTarget, walk: _Walk) -> tuple[Array, Array]:
    """Return the free energy, and each column's probability given all the others.

    A variable of several columns gets 1 or 0 instead, which has the same mean.
    """
    tableau, left, prior = walk.tableau, walk.tableau.left, target.log_prior
    alone, base, excess = rough_energies(
        candidates, left._replace(blocks=left.blocks[:0]), target.scale
    )
    log_odds = prior[walk.size + 1] - prior[walk.size] + alone - base
    outside = jax.nn.sigmoid(stored(log_odds[None].astype(excess.dtype))[0] - excess)
    less = energies_with_one_less(candidates, tableau, target.scale)
    inside = jax.nn.sigmoid(prior[walk.size] - prior[walk.size - 1] + less - alone)
    inside = jnp.where((tableau.owner == tableau.column) & (walk.size > 0), inside, 1)
    return alone, outside.at[tableau.owner].set(inside.astype(outside.dtype))


@partial(quick_jit, one_thread=True, wide=True)
def run(
    candidates: Candidates,
    target: SweepTarget,
    jumps: Jumps,
    tableau: Tableau,
    n_empty: Int[Array, " sweeps"],
    uniforms: Float[Array, "sweeps 3 rows+most_empty"],
    n_sweeps: int,
) -> tuple[Tableau, SweepRecord]:
    """Make the first ``n_sweeps`` sweeps."""
    padding, nothing = candidates.padding, jnp.zeros(len(candidates.columns), jnp.float32)

    def one_sweep(k: Array, state: tuple[Tableau, SweepRecord]) -> tuple[Tableau, SweepRecord]:
        tableau, record = state
        held = _slots(candidates, target, tableau)
        walk = _Walk(tableau, (held != padding).sum(), nothing, record.full)
        # The first subset may have just been made a landmark, and a jump from it would be biased.
        goal, leaving, entering = _jump(jumps, held, padding, uniforms[k, 2, 0] - (k == 0))
        used = jnp.concatenate([goal != padding, jnp.arange(MOST_EMPTY) < n_empty[k]])
        # Those that leave have the first turns, those that enter the next, and then the slots.
        turns = jnp.concatenate(
            [-3 * (leaving != padding), -2 * (entering != padding), used * (uniforms[k, 0] - 1)]
        )
        # A turn's last digits are its slot, since a minimum is much quicker to find than its place.
        turns = (turns * 2**40).astype(int) * len(turns) + jnp.arange(len(turns))
        none = jnp.full_like(held, padding)
        slots = jnp.concatenate([leaving, none, goal, jnp.full(MOST_EMPTY, padding)])
        given = jnp.concatenate([none, entering, jnp.full(len(used), -1)])

        def step(_: Array, state: tuple[_Walk, Array]) -> tuple[_Walk, Array]:
            walk, turns = state
            slot = reduced(jnp.minimum, turns) % len(turns)
            uniform = uniforms[k, 1, slot - 2 * len(held)]
            walk = _step(candidates, target, walk, slots[slot], given[slot], uniform)
            return walk, turns.at[slot].set(0)

        walk = jax.lax.fori_loop(0, (turns < 0).sum(), step, (walk, turns))[0]
        energy, flips = _conditional(candidates, target, walk)
        return walk.tableau, SweepRecord(
            inclusion=record.inclusion.at[k, 0].set(walk.inclusion).at[k, 1].set(flips),
            owners=record.owners.at[k].set(_slots(candidates, target, walk.tableau)),
            energies=record.energies.at[k].set(energy),
            n_steps=record.n_steps + used.sum(),
            full=walk.full,
        )

    record = SweepRecord(
        inclusion=jnp.zeros((len(n_empty), 2, len(nothing)), nothing.dtype),
        owners=jnp.zeros((len(n_empty), len(tableau.owner)), int),
        energies=jnp.zeros(len(n_empty)),
        n_steps=jnp.zeros((), int),
        full=jnp.bool_(False),
    )
    return jax.lax.fori_loop(0, n_sweeps, one_sweep, (tableau, record))
