"""Draws the README's chart, from the times that batches.py measured."""

from matplotlib import rc_context, ticker
from matplotlib.figure import Figure

MARKERS = "osD^v"


def draw(rows, on_all_cores, path):
    """`rows` has, for each batch, the seconds of jaxqp and of each peer that solved all of it,
    on one core. `on_all_cores` has jaxqp's."""
    figure = Figure(figsize=(8, 1.3 + 0.28 * len(rows)), layout="constrained")
    ax = figure.add_subplot()
    names = sorted({name for times in rows.values() for name in times} - {"jaxqp"}, key=str.lower)
    for name, marker in zip(names, MARKERS, strict=False):
        ratios = [times.get(name, float("nan")) / times["jaxqp"] for times in rows.values()]
        ax.plot(ratios, list(rows), marker, label=name, markersize=5.5)
    ax.axvline(1, color="black", linewidth=1.5, label="jaxqp")
    ratios = [on_all_cores[label] / times["jaxqp"] for label, times in rows.items()]
    ax.plot(ratios, list(rows), "|", color="black", label="jaxqp on two cores")
    ax.set(xscale="log", ylim=(len(rows) - 0.4, -0.6))
    ax.set_xlabel("Time as a multiple of jaxqp's, in float64 at 1e-8 on one CPU core each")
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.grid(color="0.9")
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=len(names) + 2, frameon=False)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxqp"}):
        figure.savefig(path, metadata={"Date": None} if str(path).endswith(".svg") else None)
