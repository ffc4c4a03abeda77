"""Check the options of `gmmsc`, alone and against the data."""

from synthdid_py.errors import OptionError, SynthdidError, count, show
from synthdid_py.estimators.gmmsc.model import Model
from synthdid_py.estimators.gmmsc.moments import Spec
from synthdid_py.estimators.gmmsc.selection import procedure
from synthdid_py.options import check_choice, check_count, check_flag, refuse_unused


def make_spec(
    selection: str, weighting: str, constraint: str, standardize: bool, intercept: bool,
    trend: bool, lags: int, differences: bool,
) -> Spec:  # fmt: skip
    """Check the options that define the estimator, and gather them."""
    check_choice("selection", selection, "auto", "sequential", "two_step", "none")
    check_choice("weighting", weighting, "identity", "efficient")
    check_choice("constraint", constraint, "convex", "none", "uniform")
    check_count("lags", lags, 0)
    check_flag("standardize", standardize)
    check_flag("intercept", intercept)
    check_flag("trend", trend)
    check_flag("differences", differences)
    if constraint == "uniform":
        refuse_unused(
            "with constraint='uniform'",
            selection=None if selection in ("auto", "none") else selection,
            weighting=None if weighting == "identity" else weighting,
            standardize=None if standardize else False,
            lags=lags or None,
            differences=differences or None,
        )
    if constraint == "none" and selection == "two_step":
        raise OptionError(
            "selection='two_step' moves the donors without weight, and constraint='none' gives "
            "weight to all. Use selection='sequential' or 'none'."
        )
    terms, efficient = 2 if trend else int(intercept), weighting == "efficient"
    return Spec(
        selection, efficient, constraint, bool(standardize), terms, int(lags), bool(differences)
    )


def check_model(model: Model) -> None:
    """Refuse a fit without instruments, and efficient weighting of more moments than periods."""
    spec, roster = model.spec, model.roster
    if spec.constraint == "uniform":
        return
    for g in model.treated:
        outside = len(roster.serving(g, roster.until[g]))
        supplied = outside > spec.differences or spec.lags or model.predictors is not None
        if not supplied and (procedure(spec, outside) != "sequential" or len(model.pool) == 1):
            raise SynthdidError(
                f"{roster.labels.name} {show(roster.labels[g])} has "
                f"{count(outside, 'instrument')} outside a pool of {len(model.pool):,}, too few to "
                "fit. Name some in instruments=, or use selection='sequential' with a larger pool."
            )
    n = len(model.before(model.blocks.cohorts[0]))
    if n < model.least:
        raise SynthdidError(
            f"Efficient weighting of up to {model.most_moments:,} moments needs {model.least:,} "
            f"pre-periods to fit on, and there are {n:,}. Use weighting='identity', or fewer "
            "instruments with selection='none'."
        )
