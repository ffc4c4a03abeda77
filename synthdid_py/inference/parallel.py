"""Run independent tasks, with a progress bar once they take more than two seconds."""

from collections.abc import Callable, Sequence
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def run(
    task: Callable[[T], R],
    items: Sequence[T],
    n_jobs: int,
    progress: bool,
    what: str,
    prefer: str = "threads",
) -> list[R]:
    """Return ``[task(item) for item in items]``.

    Tasks run on joblib's threads, since numpy and the kernel release the interpreter's lock. Whole
    fits hold it, and `prefer` "processes". A ``joblib.parallel_config`` can choose another backend.
    For the same numbers at any `n_jobs`, give each item its own seed and never let `n_jobs` decide
    how the work is split.
    """
    from tqdm import tqdm

    if n_jobs == 1:
        results = map(task, items)
    else:
        from joblib import Parallel, delayed

        pool = Parallel(n_jobs, prefer=prefer, return_as="generator")
        results = pool(delayed(task)(item) for item in items)
    return list(tqdm(results, what, len(items), leave=False, delay=2, disable=not progress))
