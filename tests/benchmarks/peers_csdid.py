"""Compare csdid with the PyPI packages csdid and diff-diff, option by option.

Run ``python tests/benchmarks/peers_csdid.py`` after ``pip install csdid diff-diff``. It prints the
largest difference over the group-time effects and the four summaries, and over their standard
errors, both in units of our standard error.
"""

import contextlib
import io
import itertools
import warnings

import numpy as np
import pandas as pd
from coverage_csdid import staggered
from csdid.att_gt import ATTgt
from diff_diff import CallawaySantAnna

import synthdid_py as sd

KINDS = ("simple", "dynamic", "group", "calendar")


def ours(data, cross, weights, **options):
    formula = "y ~ adopted(first) + x | unit + time"
    fit = sd.csdid(formula, data, weights=weights, **options)
    cells = fit.group_time().dropna().iloc[:, :2]
    return cells, np.array([fit.aggregate(kind).iloc[0, :2] for kind in KINDS])


def by_csdid(data, cross, weights, method, control_group, base_period, anticipation):
    model = ATTgt(
        "y", "time", "row" if cross else "unit", "first",
        data.assign(row=np.arange(len(data))),
        control_group={"never": "nevertreated", "not_yet": "notyettreated"}[control_group],
        xformla="y ~ x", panel=not cross, weights_name=weights, anticipation=anticipation,
        clustervar="unit" if cross else None,
    ).fit(method, base_period, bstrap=False)  # fmt: skip
    table = pd.DataFrame({key: model.results[key] for key in ("group", "year", "att", "se")})
    summaries = []
    for kind in KINDS:
        model.aggte(kind, bstrap=False)
        summaries.append([np.ravel(model.atte[key])[0] for key in ("overall_att", "overall_se")])
    return table.set_index(["group", "year"]), np.array(summaries)


def by_diff_diff(data, cross, weights, method, control_group, base_period, anticipation):
    model = CallawaySantAnna(
        f"{control_group}_treated", anticipation, method, base_period=base_period, pscore_trim=1e-9
    )
    fit = model.fit(data, "y", "unit", "time", "first", covariates=["x"])
    cells = {key: [cell["effect"], cell["se"]] for key, cell in fit.group_time_effects.items()}
    # Its overall effect counts the periods of anticipation as treated; R's and ours do not.
    overall = [] if anticipation else [fit.overall_att, fit.overall_se]
    return pd.DataFrame(cells).T, np.reshape(overall, (-1, 2))


def main():
    warnings.simplefilter("ignore")
    rows = []
    for cross, method, (control_group, base_period, anticipation, weights) in itertools.product(
        (False, True),
        ("dr", "reg", "ipw"),
        [
            ("never", "universal", 0, None),
            ("not_yet", "varying", 0, "w"),
            ("not_yet", "universal", 1, None),
            ("never", "varying", 1, "w"),
        ],
    ):
        data = staggered(np.random.default_rng(0), 300, size=4 if cross else 1, cross=cross)
        options = {
            "cross": cross, "weights": weights, "method": method, "control_group": control_group,
            "base_period": base_period, "anticipation": anticipation,
        }  # fmt: skip
        cells, summaries = ours(data, **options)
        for peer in [by_csdid] + [by_diff_diff] * (not cross and not weights):
            with contextlib.redirect_stdout(io.StringIO()):
                their_cells, theirs = peer(data, **options)
            own = np.vstack([cells, summaries[: len(theirs)]])
            other = np.vstack([their_cells.loc[list(cells.index)], theirs])
            gaps = np.abs((own - other) / own[:, 1:]).max(axis=0)
            rows.append(options | {"peer": peer.__name__[3:], "effects": gaps[0], "se": gaps[1]})
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.0e}".format))


if __name__ == "__main__":
    main()
