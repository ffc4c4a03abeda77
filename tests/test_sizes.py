"""The correction of placebos for cluster sizes, on plain arrays and as an option of `Placebos`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import FORMULA

import synthdid_py as sd
from synthdid_py.inference.sizes import effective_sizes, error_scales, pooled_size, variance_ratios


def rescale(errors, sizes, target):
    return errors * error_scales(errors, sizes, target)


def test_effective_sizes_give_the_variance_of_a_weighted_mean():
    rng = np.random.default_rng(0)
    weight, group = rng.lognormal(size=30), np.arange(30) % 2
    noise = rng.normal(size=(20_000, 15))
    variances = [np.average(noise, 1, weight[group == g]).var() for g in (0, 1)]
    sizes = effective_sizes(weight, group, 3)
    np.testing.assert_allclose(1 / sizes[:2], variances, rtol=0.04)
    assert sizes[2] == 0
    assert pooled_size(np.array([4.0, 100.0]), np.array([0.2, 0.8])) == pytest.approx(0.68 / 0.0164)


@pytest.mark.parametrize(("a", "b"), [(1, 0), (0, 1), (1, 30)])
def test_many_donors_reveal_the_variance_at_any_size(a, b):
    rng = np.random.default_rng(0)
    sizes, targets = np.geomspace(1, 1000, 20_000), np.array([2.0, 300.0])
    errors = rng.normal(size=(len(sizes), 2)) * np.sqrt(a + b / sizes)[:, None]
    scaled = rescale(errors, sizes, targets)
    for half in np.split(scaled, 2):  # the small donors, and the large
        np.testing.assert_allclose(half.var(axis=0), a + b / targets, rtol=0.15)


def test_the_errors_choose_among_measures_of_size():
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(0, 1.5, (2, 2000))
    squares = rng.normal(size=2000) ** 2 / sizes[1]
    ratios = variance_ratios(squares, sizes, np.array([[50.0], [0.5]]))
    assert (ratios * squares).mean() == pytest.approx(2, rel=0.1)


def test_equal_sizes_and_untested_columns_are_left_alone():
    errors = np.column_stack([np.arange(5.0), np.full(5, np.nan), np.zeros(5)])
    np.testing.assert_array_equal(rescale(errors, np.full(5, 7.0), np.array(7.0)), errors)
    np.testing.assert_array_equal(
        rescale(errors, np.arange(1.0, 6), np.array(7.0))[:, 1:], errors[:, 1:]
    )


def test_a_donor_does_not_enter_its_own_correction():
    sizes, squares = np.geomspace(1, 100, 10), np.ones(10)
    before = variance_ratios(squares, sizes, np.array([3.0]))[0]
    after = variance_ratios(np.r_[50.0, squares[1:]], sizes, np.array([3.0]))[0]
    assert after[0] == pytest.approx(before[0])
    assert after[-1] > 2 * before[-1]  # a noisy small donor says that size matters


def test_ranks_hold_their_level_for_the_smallest_cluster():
    rng, plain, corrected = np.random.default_rng(0), [], []
    for _ in range(1000):
        sizes = np.sort(rng.lognormal(0, 1.3, 20))
        own, *others = rng.normal(size=20) * np.sqrt(0.3 + 1 / sizes)
        plain.append(abs(own) > np.abs(others).max())
        scaled = rescale(np.array(others)[:, None], sizes[1:], sizes[0])
        corrected.append(abs(own) > np.abs(scaled).max())
    assert np.mean(plain) > 0.25
    assert 0.025 < np.mean(corrected) < 0.075


@pytest.mark.parametrize("n_treated", [1, 3])
def test_placebos_take_sizes(n_treated):
    """The treated have a size of 1, and the donors of 10 to 1,000."""
    rng = np.random.default_rng(0)
    sizes = np.r_[np.ones(n_treated), np.geomspace(10, 1000, 60)]
    unit, group, time = (a.ravel() for a in np.indices((len(sizes), 2, 4)))
    data = pd.DataFrame({"state": unit, "unit": 2 * unit + group, "g": group, "time": time})
    data["y"] = rng.normal(size=len(unit)) / np.sqrt(sizes[unit])
    data["treat"] = (unit < n_treated) & (time >= 2)
    fit = sd.sdid(FORMULA, data, cluster="state", by="g", inference="placebo", reps=100)
    plain = [each.tables.inference for each in fit._subgroups.fits]
    first, second = (replace(each, sizes=sizes[each.units.labels]) for each in plain)
    overall, zero = first.grid.overall, np.zeros(1)

    # A mean of two periods less that of two others has the variance of one period.
    truth = 1 / np.sqrt(n_treated)
    assert plain[0].test(overall, zero).se[0] < truth / 3
    assert first.test(overall, zero).se[0] == pytest.approx(truth, rel=0.3)
    difference = first.contrast(second, overall, second.grid.overall, zero)
    assert difference.se[0] == pytest.approx(truth * np.sqrt(2), rel=0.3)
    assert "corrected for cluster sizes" in first.describe()
