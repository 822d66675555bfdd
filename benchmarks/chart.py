"""A chart of each result that has a target, and one of what buckets hide."""

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from benchmarks.report import ratio

MET, MISSED = "#2b7bba", "#d95f02"
FINE_TICKS = (1 / 4, 1 / 3, 1 / 2, 1, 1.5, 2, 3, 5)
COARSE_TICKS = (1 / 100, 1 / 30, 1 / 10, 1 / 3, 1, 3, 10)


def draw(sections, path):
    # The share of rows that a search decrypts is so small that it would squash the other bars.
    judged = {
        name: [r for r in results if r.target and r.unit != "rows"]
        for name, results in sections.items()
    }
    judged = {name: results for name, results in judged.items() if results}
    heights = [len(results) + 1 for results in judged.values()]
    figure = Figure(figsize=(12, 1.2 + 0.27 * sum(heights)), layout="constrained")
    panels = figure.subplots(len(judged), height_ratios=heights, squeeze=False)[:, 0]
    for panel, (name, results) in zip(panels, judged.items(), strict=True):
        _draw_panel(panel, name, results)

    panels[-1].set_xlabel("This package's cost ÷ the other's (further left is better)")
    legend = [
        Patch(color=MET, label="met"),
        Patch(color=MISSED, label="missed"),
        Line2D([], [], color="black", marker="|", markersize=12, linestyle="", label="target"),
    ]
    figure.legend(handles=legend, loc="outside upper right", ncols=3, frameon=False)
    _save(figure, path)


def _draw_panel(panel, name, results):
    places = range(len(results))
    colours = [MET if result.met else MISSED for result in results]
    panel.set_xscale("log")
    panel.barh(places, [r.ratio - 1 for r in results], left=1, height=0.6, color=colours)
    panel.scatter([r.target.most for r in results], places, marker="|", s=150, c="black", zorder=3)
    panel.axvline(1, color="grey", linewidth=0.6)
    labels = [f"{r.job} ÷ {r.beside}".replace("`", "") for r in results]
    panel.set_yticks(places, labels, fontsize=9)
    for place, result, colour in zip(places, results, colours, strict=True):
        beside_the_panel = panel.get_yaxis_transform()
        panel.text(1.01, place, ratio(result), transform=beside_the_panel, va="center", c=colour)
    marks = [1, *(r.ratio for r in results), *(r.target.most for r in results)]
    least, most = min(marks) / 1.2, max(marks) * 1.2
    ticks = FINE_TICKS if most / least < 15 else COARSE_TICKS
    panel.set_xticks(ticks, [f"{t:g}" if t >= 1 else f"1/{1 / t:.0f}" for t in ticks])
    panel.set_xticks([], minor=True)
    panel.set_xlim(least, most)
    panel.set_ylim(len(results) - 0.5, -0.5)
    panel.set_title(name, loc="left", fontsize=11, fontweight="bold")
    panel.tick_params(which="both", length=0)
    panel.spines[["top", "right", "left"]].set_visible(False)


def draw_leaks(results, path):
    """Exposed bits against query time, for results that have a `leak`."""
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    panel = figure.subplots()
    bits, times = [r.leak[1] for r in results], [r.ours * 1000 for r in results]
    panel.plot(bits, times, marker="o", color=MET)
    for result, *place in zip(results, bits, times, strict=True):
        panel.annotate(result.leak[0], place, xytext=(6, 6), textcoords="offset points", fontsize=9)
    plain = results[0].theirs * 1000
    panel.axhline(plain, color="grey", linewidth=0.8, linestyle="--", label="plaintext")
    panel.set(xlim=(0, max(bits) * 1.25), ylim=(0, max(*times, plain) * 1.15))
    panel.set_xlabel("Bits of a flight's distance that a dump exposes, on average")
    panel.set_ylabel("Milliseconds to count a range")
    panel.legend(frameon=False)
    panel.spines[["top", "right"]].set_visible(False)
    _save(figure, path)


def _save(figure, path):
    # Text stays text, and nothing random or dated goes in, so that a new chart is a small diff.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "chart"}):
        figure.savefig(path, metadata={"Date": None})
