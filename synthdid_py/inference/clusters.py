"""The doubts that attach to any standard error that treats clusters as the sample."""

from synthdid_py.errors import count
from synthdid_py.notes import Note, doubt

FEW_CLUSTERS = 5  # clustered errors over-reject with this many on one side, or fewer
ADVICE = "spt, and sdid with placebo inference, apply to few treated clusters."


def few_treated_clusters(
    n_treated: int, errors: str = "clustered standard errors", advice: str = ADVICE
) -> Note:
    """Say that all errors are unreliable."""
    treated = count(n_treated, "treated cluster")
    return doubt(
        "few_treated_clusters",
        f"With {treated}, {errors} are unreliable and often far too small.",
        advice,
        sentence=f"with {treated}, the standard errors are unreliable.",
    )


def small_cohorts(cohorts: str) -> Note:
    """Say that the errors of some event times and cohorts are unreliable."""
    return doubt(
        "small_cohorts",
        f"There are {FEW_CLUSTERS} or fewer treated clusters in {cohorts}. Standard errors are "
        "unreliable, and often far too small, for the cohorts, event times and periods that rest "
        "on so few.",
        ADVICE,
        sentence=f"errors that rest on {cohorts} are unreliable, for want of treated clusters.",
        scope="event study",
    )


def few_control_clusters(n_controls: int, kind: str = "control") -> Note:
    """Say that the other side of the comparison is too small."""
    controls = count(n_controls, f"{kind} cluster")
    return doubt(
        "few_control_clusters",
        f"Some effects have only {controls}, so their standard errors are unreliable.",
        sentence=f"some effects have only {controls}, so their standard errors are unreliable.",
    )
