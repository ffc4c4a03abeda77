"""The simplex kernel against OSQP and against its own optimality conditions."""

import numpy as np
import osqp
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from synthdid_py.errors import SolverError
from synthdid_py.solvers.ridge import ridge_weights
from synthdid_py.solvers.simplex import (
    capped_least_squares,
    shared_least_squares,
    simplex_least_squares,
)

KINDS = ["random", "inside", "low rank", "duplicates", "scaled rows", "scaled points", "integers"]


def problem(kind, rng, k, dim):
    points, target = rng.normal(size=(k, dim)), rng.normal(size=dim)
    if kind == "low rank":
        points = rng.normal(size=(k, 2)) @ rng.normal(size=(2, dim))
    elif kind == "duplicates":
        points = points[rng.integers(k // 2 + 1, size=k)]
    elif kind == "scaled rows":
        scale = 10 ** rng.uniform(-4, 4, dim)
        points, target = points * scale, target * scale
    elif kind == "scaled points":
        points *= 10 ** rng.uniform(-3, 3, (k, 1))
    elif kind == "integers":
        points, target = points.round(), target.round()
    if kind == "inside" or rng.random() < 0.25:
        target = rng.dirichlet(np.ones(k)) @ points
    return points, target


def by_osqp(points, target, ridge=0.0, linear=0.0, upper=np.inf, block=None):
    """The residual is a variable of its own, so OSQP never sees a squared condition number."""
    k, dim = points.shape
    block = np.zeros(k, int) if block is None else block
    sums = (np.arange(block.max() + 1)[:, None] == block).astype(float)
    scale = np.median(np.abs(points - target).max(axis=1)) or 1.0
    rows = sparse.bmat([[points.T / scale, -sparse.eye(dim)], [sums, None], [sparse.eye(k), None]])
    fixed = np.r_[target / scale, np.ones(len(sums))]
    solver = osqp.OSQP()
    solver.setup(
        sparse.diags(2 * np.r_[np.full(k, ridge / scale**2), np.ones(dim)], format="csc"),
        np.r_[np.full(k, linear / scale**2), np.zeros(dim)],
        sparse.csc_matrix(rows),
        np.r_[fixed, np.zeros(k)],
        np.r_[fixed, np.full(k, upper)],
        eps_abs=1e-11, eps_rel=1e-11, max_iter=400_000, verbose=False,
    )  # fmt: skip
    answer = solver.solve(raise_error=False)
    return answer.x[:k], answer.info.obj_val * scale**2, answer.info.status == "solved", scale


@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_osqp(kind):
    rng, compared = np.random.default_rng(KINDS.index(kind)), 0
    for _ in range(30):
        points, target = problem(kind, rng, rng.integers(1, 50), rng.integers(1, 40))
        weights, value = simplex_least_squares(points, target)
        theirs, optimum, solved, scale = by_osqp(points, target)
        assert weights.min() >= 0 and weights.sum() == pytest.approx(1, abs=1e-12)
        theirs = theirs.clip(0) / theirs.clip(0).sum()
        assert value <= np.sum((theirs @ points - target) ** 2) * (1 + 1e-9) + 1e-11 * scale**2
        if solved:  # on badly scaled problems OSQP may stop short; then only the line above holds
            compared += 1
            assert value == pytest.approx(optimum, rel=1e-7, abs=1e-9 * scale**2)
    assert compared >= 20


@pytest.mark.parametrize("kind", ["random", "low rank", "duplicates", "integers"])
@pytest.mark.parametrize("extra", ["ridge", "linear", "caps", "blocks", "all"])
def test_penalties_bounds_and_blocks_agree_with_osqp(kind, extra):
    rng = np.random.default_rng(1)
    for _ in range(8):
        k = rng.integers(16, 30)
        points, target = problem(kind, rng, k, rng.integers(1, 30))
        choices = {
            "ridge": {"ridge": rng.exponential()},
            "linear": {"linear": rng.normal(size=k)},
            "caps": {"upper": rng.choice([0.25, 0.3, 0.5])},
            "blocks": {"block": np.arange(k) % 4 - 1, "upper": 1.0},
        }
        choices["all"] = choices["blocks"] | choices["ridge"] | choices["linear"] | choices["caps"]
        options = choices[extra]
        _, optimum, solved, _ = by_osqp(points, target, **options)
        assert solved
        for start in (0.0, rng.random(k)):
            value = simplex_least_squares(points, target, start=start, **options).value
            assert value == pytest.approx(optimum, rel=1e-7, abs=1e-8)


@pytest.mark.parametrize("kind", ["random", "low rank", "duplicates", "integers"])
def test_affine_weights_agree_with_ordinary_least_squares(kind):
    rng = np.random.default_rng(2)
    for _ in range(20):
        points, target = problem(kind, rng, rng.integers(2, 30), rng.integers(1, 30))
        edges, goal = (points[1:] - points[0]).T, target - points[0]
        optimum = np.sum((edges @ np.linalg.lstsq(edges, goal, rcond=1e-10)[0] - goal) ** 2)
        value = simplex_least_squares(points, target, lower=-np.inf).value
        assert value == pytest.approx(optimum, rel=1e-9, abs=1e-10)


def test_affine_weights_stay_accurate_when_warm_started_from_afar():
    # In about one problem in 5,000, the first points are nearly dependent by chance.
    draws = [np.random.default_rng(seed).normal(size=(200, 20, 7)) for seed in range(100)]
    points, weights = np.concatenate(draws), 0.0
    for distance in (1e4, -1e4, 1.0, 1e4, 0.0):
        target = distance * np.eye(7)[-1]
        weights, value = simplex_least_squares(points, target, lower=-np.inf, start=weights)
        assert value.max() < 1e-9 and np.abs(weights.sum(axis=1) - 1).max() < 1e-6


@settings(max_examples=400, deadline=None, derandomize=True)
@given(st.sampled_from(KINDS), st.integers(1, 60), st.integers(1, 45), st.integers(0, 2**32))
def test_no_point_offers_a_descent(kind, k, dim, seed):
    rng = np.random.default_rng(seed)
    points, target = problem(kind, rng, k, dim)
    weights, value = simplex_least_squares(points, target, start=rng.random(k) * (seed % 2))
    centred = points - target
    lengths = np.linalg.norm(centred, axis=1)
    size = weights @ lengths
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1, abs=1e-12)
    assert np.all(centred @ (weights @ centred) - value >= -1e-11 * size * (lengths + size))


@pytest.mark.parametrize("scale, shift", [(1e6, 0), (1e-6, 0), (1e-100, 0), (1, 1e6)])
def test_weights_ignore_scale_and_shift(scale, shift):
    points, target = problem("random", np.random.default_rng(0), 12, 20)
    moved = simplex_least_squares(points * scale + shift, target * scale + shift).weights
    np.testing.assert_allclose(moved, simplex_least_squares(points, target).weights, atol=1e-9)


def test_a_batch_equals_its_problems_and_can_leave_points_out():
    points = np.random.default_rng(0).normal(size=(7, 9))
    batch = simplex_least_squares(points, points, upper=1 - np.eye(7))
    for i in range(7):
        alone = simplex_least_squares(np.delete(points, i, axis=0), points[i])
        np.testing.assert_allclose(batch.weights[i], np.insert(alone.weights, i, 0), atol=1e-12)


@pytest.mark.parametrize(
    "points, options, reason",
    [
        (np.eye(3), {"upper": 0.2}, "sum to one"),
        (np.ones((2, 2)), {"lower": -np.inf, "linear": [1.0, 0.0]}, "no minimum"),
        (np.full((2, 2), np.nan), {}, "not finite"),
    ],
)
def test_failures_raise(points, options, reason):
    with pytest.raises(SolverError, match=reason):
        simplex_least_squares(points, **options)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.sampled_from(KINDS[:4]), st.integers(8, 150), st.integers(1, 12), st.integers(0, 10**6))
def test_shared_points_give_the_optimum_of_each_problem_on_its_own(kind, k, dim, seed):
    rng = np.random.default_rng(seed)
    points = problem(kind, rng, 2 * k + 1, dim)[0]
    block, cap = np.repeat([0, 1, -1], [k, k, 1]), rng.choice([np.inf, 0.3, 1.5 / k])
    lower, upper = np.where(block < 0, -1.0, 0.0), np.where(block < 0, 1.0, cap)
    excluded = rng.integers([0, k], [k, 2 * k], (5, 2))
    targets, weights = points[excluded].sum(axis=1), 0.0
    for shift in (0.0, 1.0):  # from a cold start, then from a warm one
        weights, values = shared_least_squares(
            points, targets + shift, excluded, lower, upper, block, weights
        )
        for target, out, w, value in zip(targets + shift, excluded, weights, values, strict=True):
            most = np.where(np.isin(np.arange(len(block)), out), 0.0, upper)
            best = simplex_least_squares(points, target, lower=lower, upper=most, block=block)
            assert (w <= most).all() and value == pytest.approx(best.value, rel=1e-9, abs=1e-12)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from(KINDS), st.sampled_from([0.6, 0.9, 1.0]), st.integers(0, 10**6))
def test_tight_caps_give_the_kernels_optimum(kind, share, seed):
    rng, k = np.random.default_rng(seed), 600
    points, target = problem(kind, rng, 2 * k + 1, rng.integers(1, 8))
    block, sizes = np.repeat([0, 1, -1], [k, k, 1]), rng.uniform(0.5, 2, (2, k)) ** rng.integers(2)
    upper = np.append(sizes / sizes.sum(axis=1, keepdims=True) / share, 1.0)
    limits = {"lower": np.where(block < 0, -1.0, 0.0), "upper": upper, "block": block}
    linear = rng.integers(2) * rng.normal(size=len(block))
    ours = capped_least_squares(points, 2 * target, linear, **limits, start=0.0)
    best = simplex_least_squares(points, 2 * target, linear=linear, **limits)
    np.testing.assert_allclose(np.bincount(block + 1, ours.weights)[1:], 1)
    assert (limits["lower"] <= ours.weights).all() and (ours.weights <= upper).all()
    value = np.sum((ours.weights @ points - 2 * target) ** 2) + linear @ ours.weights
    assert [ours.value, value] == pytest.approx([best.value] * 2, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("k", [30, 700])
def test_shared_points_take_each_problems_own_caps(k):
    rng = np.random.default_rng(k)
    points, sizes = rng.normal(size=(k, 5)), rng.lognormal(size=k)
    excluded, limits = np.arange(4)[:, None], {"lower": np.zeros(k), "block": np.zeros(k, int)}
    caps = sizes / (sizes.sum() - sizes[excluded]) / 0.5
    fits = shared_least_squares(points, points[:4], excluded, upper=caps, **limits)
    best = simplex_least_squares(points, points[:4], upper=caps * (1 - np.eye(4, k)), **limits)
    np.testing.assert_allclose(fits.value, best.value, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("dim", [1, 4])
def test_the_most_even_of_very_many_exact_fits(dim):
    """The shortest exact weights are the positive part of a linear function of the points."""
    batch = np.random.default_rng(dim).normal(0.5, 1.0, (3, 200, dim))
    for points, weights in zip(batch, ridge_weights(batch), strict=True):
        np.testing.assert_allclose(weights @ points, 0, atol=1e-9)
        x, used = np.c_[np.ones(200), points], weights > 0
        linear = x @ np.linalg.lstsq(x[used], weights[used], rcond=None)[0]
        np.testing.assert_allclose(weights, linear.clip(0), atol=1e-9)
        assert weights.sum() == pytest.approx(1) and not used.all()
