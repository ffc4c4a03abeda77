"""A paragraph on each method, and the paper to cite for it."""

from collections.abc import Iterable
from typing import NamedTuple

from synthdid_py.results.result import Result


class Method(NamedTuple):
    """What a method does and assumes, its citation in the text, and its full reference."""

    account: str
    citation: str
    reference: str


_FRY = (
    "Fry, J. (2024). A Method of Moments Approach to Asymptotically Unbiased Synthetic Controls. "
    "Journal of Econometrics 244(1), 105846."
)
OVER_TIME = (
    "here weights periods. It assumes that some weighting of the periods before adoption gives the "
    "later untreated outcome of every group. It reports the range of the effects of all weightings "
    "that fit the donors"
)
# By the name that heads a method's column.
METHODS = {
    "SPT": Method(
        "assumes that some weighting of the donors has the treated's untreated trend in every "
        "period. Many weightings may fit the trends before adoption, so it reports the range of "
        "their effects, and no single estimate",
        "Liu, 2025",
        "Liu, Y. (2025). Synthetic Parallel Trends. Working paper, Cornell University.",
    ),
    "DRSC": Method(
        "weights the donor groups as a synthetic control does, and takes differences over time, "
        "both given the covariates. It is consistent if trends are parallel, or if a synthetic "
        "control exists",
        "Sun, Xie and Zhang, 2025",
        "Sun, Y., H. Xie and Y. Zhang (2025). Difference-in-Differences Meets Synthetic Control: "
        "Doubly Robust Identification and Estimation. arXiv:2503.11375.",
    ),
    "GMM-SC": Method(
        "chooses donor weights so that the gap before adoption is uncorrelated with the outcomes "
        "of other untreated units, which serve as instruments. It assumes a factor model whose "
        "noise is unrelated across units",
        "Fry, 2024",
        _FRY,
    ),
    "Uniform SC": Method(
        "gives every donor the same weight, as a benchmark for fitted weights", "Fry, 2024", _FRY
    ),
    "SC design": Method(
        "chooses the treated units and the controls, with their weights, from data before the "
        "experiment. The effect is the gap between the two weighted means. It assumes a factor "
        "model",
        "Abadie and Zhao, 2021",
        "Abadie, A. and J. Zhao (2021). Synthetic Controls for Experimental Design. Working paper.",
    ),
    "SDID": Method(
        "weights the donors to match the treated's trend, and the periods before adoption to "
        "resemble those after it, and takes the weighted double difference. It assumes a factor "
        "model, and that these weights remove the factors",
        "Arkhangelsky et al., 2021",
        "Arkhangelsky, D., S. Athey, D. A. Hirshberg, G. W. Imbens and S. Wager (2021). Synthetic "
        "Difference-in-Differences. American Economic Review 111(12), 4088-4118.",
    ),
    "SC": Method(
        "compares the treated with the weighted mean of donors that matches them best before "
        "adoption. It assumes that these weights would have gone on matching",
        "Abadie, Diamond and Hainmueller, 2010",
        "Abadie, A., A. Diamond and J. Hainmueller (2010). Synthetic Control Methods for "
        "Comparative Case Studies: Estimating the Effect of California's Tobacco Control Program. "
        "Journal of the American Statistical Association 105(490), 493-505.",
    ),
    "ASCM": Method(
        "corrects a synthetic control for its misfit, by a ridge regression of later outcomes on "
        "earlier ones. Its weights may therefore be negative",
        "Ben-Michael, Feller and Rothstein, 2021",
        "Ben-Michael, E., A. Feller and J. Rothstein (2021). The Augmented Synthetic Control "
        "Method. Journal of the American Statistical Association 116(536), 1789-1803.",
    ),
    "Factor": Method(
        "estimates common factors from the donors, and the treated's loadings from the periods "
        "before adoption. Their product is the counterfactual. It assumes that a few factors "
        "drive the untreated outcomes",
        "Xu, 2017",
        "Xu, Y. (2017). Generalized Synthetic Control Method: Causal Inference with Interactive "
        "Fixed Effects Models. Political Analysis 25(1), 57-76.",
    ),
    "CSDID": Method(
        "compares each cohort's change in the outcome with that of untreated units, period by "
        "period, and averages these effects. It assumes parallel trends, given any covariates",
        "Callaway and Sant'Anna, 2021",
        "Callaway, B. and P. H. C. Sant'Anna (2021). Difference-in-Differences with Multiple Time "
        "Periods. Journal of Econometrics 225(2), 200-230.",
    ),
    "Imputation": Method(
        "fits unit and period effects on the untreated observations, and averages the treated "
        "ones' distance from that fit. It assumes parallel trends in all periods",
        "Borusyak, Jaravel and Spiess, 2024",
        "Borusyak, K., X. Jaravel and J. Spiess (2024). Revisiting Event-Study Designs: Robust and "
        "Efficient Estimation. Review of Economic Studies 91(6), 3253-3285.",
    ),
    "TWFE": Method(
        "regresses the outcome on the treatment, with effects for units and periods. It assumes "
        "parallel trends and, if adoption is staggered, one effect for all cohorts and periods",
        "see Goodman-Bacon, 2021",
        "Goodman-Bacon, A. (2021). Difference-in-Differences with Variation in Treatment Timing. "
        "Journal of Econometrics 225(2), 254-277.",
    ),
    "Honest": Method(
        "lets the trends of the treated and the controls part after adoption, within limits that "
        "their course before it sets, and bounds the effect over all such paths",
        "Rambachan and Roth, 2023",
        "Rambachan, A. and J. Roth (2023). A More Credible Approach to Parallel Trends. Review of "
        "Economic Studies 90(5), 2555-2591.",
    ),
}


def paragraph(fit: Result) -> str:
    """Describe a fit's method and inference, and where these go beyond the paper."""
    method = METHODS[fit.method]
    title = fit._title.partition(" (")[0]  # without any authors
    settings = {row: each.text for row, each in fit._view().settings.items() if not each.is_default}
    account = OVER_TIME if "Weights on" in settings else method.account
    sentences = [f"{fit.method}: {title} ({method.citation}). The method {account}."]
    if "Tolerance" in settings:
        sentences.append(f"Here each period's trend may miss by up to {settings.pop('Tolerance')}.")
    if share := settings.pop("Minimum share of controls", None):
        sentences.append(
            f"Here the weighting must draw on a share of at least {share} of the controls, which "
            "goes beyond the paper."
        )
    sentences += [f"{row}: {text}." for row, text in settings.items()]
    for name in ("Assumption", "Inference", "Null tested"):
        if name in fit._facts:
            sentences.append(f"{name}: {fit._facts[name].rstrip('.')}.")
    codes = ("beyond_paper", "subgroup_inference", "mixed_inference")
    sentences += [note.finding for note in fit.notes if note.code in codes]
    return " ".join(sentences)


def references(names: Iterable[str]) -> list[str]:
    """List the papers behind some methods, in alphabetical order."""
    return sorted({METHODS[name].reference for name in names})
