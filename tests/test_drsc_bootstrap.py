"""Every table of `drsc`'s bootstrap, against the same draws worked through by hand."""

from types import SimpleNamespace
from unittest import mock

import literal_drsc as literal
import numpy as np
import pytest
from scipy import stats
from support import FORMULA
from test_drsc import design, group_starts, run

from synthdid_py.estimators.drsc import bootstrap, micro

REPS, BATCH, SEED = 39, 13, 5


@pytest.fixture(scope="module")
def drawn():
    """Fit two cohorts in two subgroups, and redo the estimate and its draws from weighted means.

    The arrays have the axes (1 + draws, subgroups, cohorts), and then donors and periods.
    """
    data = design("parallel", staggered=True, size=60)
    data = data.assign(y=data["y"] + 4 * data["treat"] * (data["state"] == 4))
    data["y"] += 0.2 * (data["state"] == 0) * (data["time"] - 4).clip(0)  # a donor drifts off
    with (
        mock.patch.object(micro, "fit_parts", wraps=micro.fit_parts) as spy,
        mock.patch.object(bootstrap, "batches", lambda moments, reps: [BATCH] * 3),
    ):
        fit = run(data, FORMULA, by="d", reps=REPS, seed=SEED)
    starts, sizes = group_starts(data), np.zeros((1 + REPS, 2, 2))
    effects, alone = np.zeros((1 + REPS, 2, 2, 6)), np.zeros((1 + REPS, 2, 2, 3, 6))
    for s, parts in enumerate(spy.call_args.args[0]):
        units = parts[0].stratum
        draws = [bootstrap.multipliers(len(units.y), BATCH, SEED, s, b) for b in range(3)]
        for r, weight in enumerate(np.column_stack([np.ones(len(units.y)), *draws]).T):
            member = weight * (units.group == np.arange(5)[:, None])
            means = member @ units.y / member.sum(axis=1, keepdims=True)
            for c, start in enumerate((4, 5)):
                table = np.vstack([means[starts == start], means[starts == 6]])
                gaps, at = table[0] - table[1:], (r, units.subgroup, c)
                alone[at] = gaps - gaps[:, [start - 1]]
                effects[at] = literal.synthetic(table[:, :start]) @ alone[at]
                sizes[at] = member[starts == start].sum()
    return SimpleNamespace(fit=fit, effects=effects, alone=alone, sizes=sizes)


def average(drawn, cells, subgroups=slice(None)):
    """Average some (cohort, period) cells by the cohorts' sizes, in the estimate and each draw."""
    cohort, period = np.transpose(cells)
    effects, sizes = drawn.effects[:, subgroups, cohort, period], drawn.sizes[:, subgroups, cohort]
    return (effects * sizes).sum(axis=(1, 2)) / sizes.sum(axis=(1, 2))


def spread(draws):
    return stats.iqr(draws, axis=0, scale="normal")


def assert_tested(table, values):
    """With 39 draws, a 95% interval reaches as far as the second largest error."""
    values = values.reshape(1 + REPS, -1)
    errors = np.abs(values[1:] - values[0])
    pvalue = (1 + (errors >= np.abs(values[0])).sum(axis=0)) / (1 + REPS)
    expected = [values[0], spread(values[1:]), pvalue, values[0] + np.sort(errors, axis=0)[-2]]
    columns = ["Estimate", "Std. Error", "Pr(>|t|)", "97.5%"]
    np.testing.assert_allclose(table[columns].to_numpy(float).T, expected, rtol=1e-6)


TREATED = [(0, 4), (0, 5), (1, 5)]


def test_the_overall_effect_subgroups_and_their_contrast(drawn):
    first, second = (average(drawn, TREATED, slice(s, s + 1)) for s in (0, 1))
    assert_tested(drawn.fit.tidy(), np.column_stack([average(drawn, TREATED), first, second]))
    assert_tested(drawn.fit.contrast(0, 1), first - second)


def test_the_event_study_with_its_band_and_covariance(drawn):
    cells = {e: [(c, 4 + c + e) for c in (0, 1) if 0 <= 4 + c + e < 6] for e in range(-5, 2)}
    del cells[-1]
    events = np.column_stack([average(drawn, own) for own in cells.values()])
    assert_tested(drawn.fit.event_study().drop(-1), events)
    se = spread(events[1:])
    critical = np.sort(np.abs((events[1:] - events[0]) / se).max(axis=1))[-2]
    band = drawn.fit.event_study(simultaneous=True).drop(-1)
    np.testing.assert_allclose(band["97.5%"], events[0] + critical * se)
    scores = stats.norm.ppf(stats.rankdata(events[1:], axis=0) / (1 + REPS))
    np.testing.assert_allclose(drawn.fit.vcov(), np.corrcoef(scores.T) * np.outer(se, se))


def test_each_donor_alone_and_the_trend_test(drawn):
    shares = drawn.sizes / drawn.sizes.sum(axis=1, keepdims=True)
    alone = np.einsum("rscgt,rsc->rcgt", drawn.alone, shares)
    means = np.hstack([alone[:, 0, :, 4:].mean(axis=2), alone[:, 1, :, 5]])
    table = drawn.fit.by_donor().sort_values("Estimate")
    assert_tested(table, means[:, np.argsort(means[0])])

    apart = alone - alone.mean(axis=2, keepdims=True)
    apart = np.hstack([apart[:, c, :, t] for c, t in TREATED])
    se = spread(apart[1:])
    statistic, largest = (
        np.abs(apart[0] / se).max(),
        np.abs((apart[1:] - apart[0]) / se).max(axis=1),
    )
    assert drawn.fit.trend_test().statistic == pytest.approx(statistic)
    assert drawn.fit.trend_test().pvalue == (1 + (largest >= statistic).sum()) / (1 + REPS)


def test_all_draws_are_made_however_many_batches_they_take(monkeypatch):
    monkeypatch.setattr(bootstrap, "MULTIPLIERS", 160 * 70)
    assert "500 draws" in " ".join(str(run(design(size=40), FORMULA, reps=None)).split())
