"""The plug-in interface of maketables, for its own tables. A set has no place in its layout."""

from abc import ABC, abstractmethod

import pandas as pd

from synthdid_py.report.view import FitView
from synthdid_py.results.sample import Sample


class ForMaketables(ABC):
    """The members of a `Result` that maketables looks for."""

    sample: Sample

    @abstractmethod
    def confint(self, alpha: float | None = None) -> pd.DataFrame:
        """Return the confidence intervals."""

    @abstractmethod
    def _view(self) -> FitView:
        """Describe the fit."""

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        view = self._view()
        if view.is_set:
            raise AttributeError("maketables cannot show bounds. Use etable for this result.")
        interval = self.confint(0.05).set_axis(["ci95l", "ci95u"], axis=1)
        table = view.tidy.iloc[:, :4].set_axis(["b", "se", "t", "p"], axis=1).join(interval)
        # maketables takes its stars from the p-values, so those that are in doubt are left out.
        return table.assign(p=table["p"].where([view.allows_stars(row) for row in table.index]))

    @property
    def __maketables_depvar__(self) -> str:
        return self.sample.names.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        effects = (self.sample.unit, self.sample.time, *self.sample.further_effects)
        return "+".join(effects) if self._view().name == "TWFE" else None

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        return dict(self.sample.names.labels)

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        return {"vcov_type": self._view().inference, "clustervar": self.sample.cluster}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        labels = {"method": "Method", "n_clusters": "Clusters", "se_type": "Inference"}
        return labels | ({"Caveats": "Caveats"} if self._view().caveats(False) else {})

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", *self.__maketables_stat_labels__]

    def __maketables_stat__(self, key: str) -> object:
        view = self._view()
        caveats = view.caveats(event_study=False)
        if not all(view.allows_stars(row) for row in view.tidy.index):
            caveats.append("Stars are left off where the p-value is unreliable.")
        return {
            "Caveats": " ".join(text[0].upper() + text[1:] for text in caveats) or None,
            "N": view.nobs,
            "method": view.name,
            "n_clusters": view.clusters,
            "se_type": ", ".join(view.inferences(view.tidy.index)),
        }.get(key)
