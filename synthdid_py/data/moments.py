"""The panel builder for methods that weight donors and need only cell moments."""

from collections.abc import Callable, Iterable
from typing import Any

from synthdid_py.data.build import build_panel
from synthdid_py.data.panel import Panel
from synthdid_py.data.sources import lazy_frame
from synthdid_py.errors import SynthdidError

MOST_CLUSTERS = 10_000
MOST_PERIODS = 5_000


def build_for_cells(
    formula: str,
    data: Any,
    cluster: str | None,
    weights: str | None,
    drop: bool,
    *,
    extra: Iterable[str] = (),
    treatment: bool = True,
    noise: bool = False,
    trim: Callable[[Panel], Panel] = lambda panel: panel,
) -> Panel:
    """Build a panel as `build_panel` does, but leave a lazy frame's rows in its engine.

    `drop` says that the caller will drop incomplete units, which an engine must know this early.
    `noise` asks the engine for the cells' covariances too. `trim` leaves out whole periods or
    clusters, which must happen before an engine chains the trends.
    """
    frame = lazy_frame(data)
    if frame is None:
        panel = build_panel(
            formula, data, cluster, weights, extra=extra, treatment=treatment, chained=not drop
        )
        panel = trim(panel)
    else:
        from synthdid_py.data.engine.collapse import collapse

        panel = collapse(
            formula, frame, cluster, weights, list(extra),
            treatment=treatment, complete=drop, noise=noise, trim=trim,
        )  # fmt: skip
    check_size(panel)
    return panel


def check_size(panel: Panel) -> None:
    """Refuse more donors or periods than weights can sensibly be fitted to."""
    treated = panel.n_treated_clusters
    if max(treated, len(panel.clusters) - treated) > MOST_CLUSTERS:
        other_method = ", or use csdid" if treated else ""
        raise SynthdidError(
            f"{panel.clusters.name!r} has {len(panel.clusters):,} values, and the limit is "
            f"{MOST_CLUSTERS:,} donors and as many treated. Name the level at which treatment is "
            f"assigned with cluster=, such as the state and not the person{other_method}."
        )
    if panel.n_periods > MOST_PERIODS:
        raise SynthdidError(
            f"{panel.periods.name!r} has {panel.n_periods:,} values, and the limit for periods is "
            f"{MOST_PERIODS:,}. Use coarser periods."
        )
