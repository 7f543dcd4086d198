"""The work on one bond of a strip: a Metropolis move, the hops of a projection, or the ratios of a local energy."""

from agpeps.arrays.backend import Array, Backend, dtype_for, dtype_name, is_complex
from agpeps.kernels.portable.codes import period
from agpeps.kernels.portable.step import Jobs, advance, nonzero, normalised, overlap
from agpeps.kernels.portable.strip import Bond, try_states
from agpeps.kernels.row import Changed, hop_chance


def move(
    backend: Backend,
    N: int,
    size: int,
    proposals: Changed,
    bond: Bond,
    codes: Array,
    second: Array,
    choice: Array,
    chance: Array,
    tally: Array,
) -> tuple[Array, ...]:
    """Return the environment and the codes at the next site, the two new states, and the tally."""
    xp, take, walkers = backend.xp, backend.take, codes.shape[0]
    firsts, seconds, exists = (table.reshape(-1) for table in proposals)
    entry = (codes // period(N) * size + second) * proposals.first.shape[1] + choice
    moves = take(exists, entry)
    walker, place = backend.select(moves)
    tried = take(entry, walker)
    present, new, lefts, all_codes = try_states(
        backend, N, bond, codes, walker, take(firsts, tried), take(seconds, tried)
    )
    # A walker at zero amplitude accepts everything, and so finds its way to a configuration with weight.
    accepted = moves & (chance * xp.abs(present) <= xp.abs(take(new, place)))
    kept = xp.where(accepted, walkers + place, backend.arange(walkers))
    codes, second = take(all_codes, kept), xp.where(accepted, take(seconds, entry), second)
    tally = tally + backend.astype(xp.stack([moves, accepted]), dtype_name(tally))
    left = normalised(backend, take(lefts, kept))[0]
    return left, second * period(N) + take(bond.after, codes), codes // period(N), second, tally


def hop(
    backend: Backend,
    N: int,
    size: int,
    partners: Changed,
    elements: Array,
    bond: Bond,
    codes: Array,
    second: Array,
    chance: Array,
    tally: Array,
) -> tuple[Array, ...]:
    """Return what `move` does."""
    xp, take, wide = backend.xp, backend.take, dtype_name(elements)
    left = advance(backend, *bond.left, Jobs(backend.arange(codes.shape[0]), codes))
    present = backend.astype(overlap(left, bond.right_now), wide)
    for k in range(elements.shape[1]):
        pair = codes // period(N) * size + second
        new_first, new_second, exists, element = (take(table[:, k], pair) for table in (*partners, elements))
        walker, place = backend.select(exists)
        if not walker.shape[0]:
            continue
        new_codes = new_first * period(N) + codes % period(N)
        next_codes = new_second * period(N) + take(bond.after, new_codes)
        lefts = advance(backend, *bond.left, Jobs(walker, take(new_codes, walker)))
        rights = advance(backend, *bond.right, Jobs(walker, take(next_codes, walker)))
        tried = backend.astype(take(overlap(lefts, rights), place), wide)
        taken = exists & (chance[k] < hop_chance(xp, element, present, tried))
        left = xp.where(taken.reshape(-1, 1, 1, 1, 1), take(lefts, place), left)
        codes, second = xp.where(taken, new_codes, codes), xp.where(taken, new_second, second)
        present = xp.where(taken, tried, present)
        tally = tally + backend.astype(xp.stack([exists, taken]), dtype_name(tally))
    return normalised(backend, left)[0], second * period(N) + take(bond.after, codes), codes // period(N), second, tally


def ratios(
    backend: Backend, N: int, size: int, hops: Changed, bond: Bond, codes: Array, second: Array
) -> tuple[Array, Array, Array]:
    """Return the ratios [walker, hop], and the environment at the next site, as it comes and with norm 1."""
    take, walkers, width = backend.take, codes.shape[0], hops.first.shape[1]
    pair = codes // period(N) * size + second
    job, place = backend.select(take(hops.exists, pair).reshape(-1))
    tried = (take(take(table, pair).reshape(-1), job) for table in (hops.first, hops.second))
    present, new, lefts, _ = try_states(backend, N, bond, codes, job // width, *tried)
    present, new = (backend.astype(values, dtype_for(complex_=is_complex(values))) for values in (present, new))
    found = take(new, place).reshape(walkers, width) * ((present != 0) / nonzero(present))[:, None]
    return found, lefts[:walkers], normalised(backend, lefts[:walkers])[0]
