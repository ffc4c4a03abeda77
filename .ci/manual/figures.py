"""Small PNG files that carry a fingerprint of their figure, so that no check needs the pixels."""

import io
import json

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import FixedLocator
from PIL import Image, PngImagePlugin

from manual import text

DPI = 110
COLOURS = 128


def png(figure: Figure) -> bytes:
    """Draw the figure, and put its fingerprint into the file's metadata."""
    drawn, small = io.BytesIO(), io.BytesIO()
    figure.savefig(drawn, format="png", dpi=DPI, bbox_inches="tight", facecolor="white")
    fingerprint = {"words": words(figure), "sums": [sums(ax) for ax in figure.axes]}
    metadata = PngImagePlugin.PngInfo()
    metadata.add_text("fingerprint", json.dumps(fingerprint))
    image = Image.open(drawn).convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
    image.save(small, "png", pnginfo=metadata, optimize=True)
    return small.getvalue()


def difference(stored: bytes, new: bytes) -> str | None:
    """Describe how the figures in two files differ, if they do."""
    was, now = (Image.open(io.BytesIO(file)).info.get("fingerprint") for file in (stored, new))
    if was is None or now is None:
        return "it has no fingerprint"
    was, now = json.loads(was), json.loads(now)
    if change := text.difference(was["words"], now["words"]):
        return change
    if len(was["sums"]) != len(now["sums"]):
        return "its number of panels has changed"
    if not np.allclose(was["sums"], now["sums"], rtol=1e-4, atol=1e-8):
        return "its data have changed"
    return None


def description(figure: Figure) -> str:
    """Say what the figure shows, for readers who cannot see it."""
    ax = figure.axes[0]
    labels = ax.get_ylabel() or figure.get_supylabel(), ax.get_xlabel() or figure.get_supxlabel()
    said = " against ".join(label for label in labels if label) or ax.get_title() or "Figure"
    return " ".join(said.replace("[", "(").replace("]", ")").split())


def words(figure: Figure) -> str:
    """Gather the titles, labels, legends and notes. Ticks count only if the plot sets them."""
    texts, legends = list(figure.texts), list(figure.legends)
    titles = []
    for ax in figure.axes:
        titles += [ax.get_title(side) for side in ("left", "center", "right")]
        texts += [ax.xaxis.label, ax.yaxis.label, *ax.texts]
        for axis in (ax.xaxis, ax.yaxis):
            if isinstance(axis.get_major_locator(), FixedLocator):
                texts += axis.get_ticklabels()
        if ax.get_legend() is not None:
            legends.append(ax.get_legend())
    for legend in legends:
        texts += legend.get_texts()
    return " ".join(" ".join([*titles, *(item.get_text() for item in texts)]).split())


def points(ax: Axes) -> np.ndarray:
    """Gather the coordinates of the lines, bars, markers and bands."""
    parts = [np.empty((0, 2)), *(line.get_xydata() for line in ax.lines)]
    for patch in ax.patches:
        if isinstance(patch, Rectangle) and patch.get_data_transform() == ax.transData:
            parts.append(patch.get_bbox().get_points())
    for collection in ax.collections:
        if isinstance(collection, PathCollection):
            parts.append(np.ma.filled(collection.get_offsets(), np.nan))
        else:
            parts += [path.vertices for path in collection.get_paths()]
    found = np.vstack(parts).astype(float)
    return found[np.isfinite(found).all(axis=1)]


def sums(ax: Axes) -> list[float]:
    """Reduce a panel's data to a few sums. Their terms are positive, so that none cancel."""
    x, y = points(ax).T
    along = x - x.min(initial=np.inf)
    # Two fits of one series have nearly the same sums, but differ in their steps.
    steps = np.hstack([[], *(np.diff(line.get_xydata()[:, 1]) for line in ax.lines)])
    steps = steps[np.isfinite(steps)]
    terms = (along, abs(x), x.clip(0), abs(y), y.clip(0), y**2, along * abs(y), abs(steps))
    return [float(f"{term.sum():.6g}") for term in terms]
