"""The ways to deal items out to roles, all of them or a random sample."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from synthdid_py.arrays import Ints


def count_assignments(sizes: Sequence[int]) -> int:
    """Count the ways to split ``sum(sizes)`` items among roles of these sizes."""
    left = itertools.accumulate(sizes)
    return math.prod(math.comb(n, size) for n, size in zip(left, sizes, strict=True))


def lists_all(sizes: Sequence[int], reps: int) -> bool:
    """Say whether all splits are tried: they are no more than the draws, or than the items."""
    return count_assignments(sizes) <= max(reps + 1, sum(sizes))


def assignments(sizes: Sequence[int], reps: int, seed: int) -> tuple[Ints, bool]:
    """Return orders of the items, to be cut into roles of these sizes, and whether that is all.

    The first order is 0, 1, 2, ..., and `reps` random ones follow. All splits are listed instead if
    they are no more than that, or no more than the items, as when one item has a role of its own.
    """
    n = sum(sizes)
    if lists_all(sizes, reps):
        roles = np.split(np.array(list(_splits(tuple(range(n)), sizes))), np.cumsum(sizes), axis=1)
        return np.hstack([*map(rotated, roles[:-2]), roles[-2]]), True
    orders = np.tile(np.arange(n), (reps + 1, 1))
    orders[1:] = np.random.default_rng(seed).permuted(orders[1:], axis=1)
    return orders, False


def rotated(items: Ints) -> Ints:
    """Turn each row by one more step, since the places within a role may differ in weight."""
    rows, places = np.indices(items.shape)
    return items[rows, (rows + places) % items.shape[1]]


def _splits(items: tuple[int, ...], sizes: Sequence[int]) -> Iterator[tuple[int, ...]]:
    if len(sizes) == 1:
        yield items
        return
    for chosen in itertools.combinations(items, sizes[0]):
        rest = tuple(itertools.filterfalse(set(chosen).__contains__, items))
        yield from (chosen + others for others in _splits(rest, sizes[1:]))
