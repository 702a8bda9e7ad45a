"""How the labels formed during a flow, as a table and as a plot."""

import numpy as np

from saf_cli.flow.callbacks import Trace
from saf_cli.flow.steps import SETTLED
from saf_cli.render.figures import new_figure, pixels


def trace_csv(trace: Trace) -> str:
    """A row for each state. The shares are in the order of the flow's start, and include the labels that die out."""
    header = ["step", "entropy", "trace_b", *(f"share_{j + 1}" for j in range(trace.shares.shape[1]))]
    table = np.column_stack([trace.entropy, trace.confusion_trace, trace.shares])
    rows = ([str(step), *(f"{value:.6g}" for value in row)] for step, row in enumerate(table.tolist()))
    return "".join(",".join(row) + "\n" for row in (header, *rows))


def trace_plot(trace: Trace) -> np.ndarray:
    """The cluster shares, the entropy and tr B(W) over the steps, as an RGB picture."""
    steps, c = np.arange(len(trace.entropy)), trace.shares.shape[1]
    marker = "o" if len(steps) == 1 else ""
    with new_figure(640, 640) as figure:
        figure.subplots_adjust(left=0.14, right=0.97, bottom=0.08, top=0.98, hspace=0.1)
        shares, entropy, rank = figure.subplots(3, sharex=True)
        shares.plot(steps, 100 * trace.shares, linewidth=1.2, marker=marker)
        shares.set(ylabel="Cluster shares, %", ylim=(0, None))
        entropy.plot(steps, trace.entropy.clip(min=SETTLED / 10), marker=marker)
        entropy.axhline(SETTLED, color="grey", linestyle=":")
        entropy.set(ylabel="Entropy / log c", yscale="log", ylim=(SETTLED / 10, 1.5))
        entropy.yaxis.set_major_formatter("{x:g}")  # the default is mathtext
        rank.plot(steps, trace.confusion_trace, marker=marker)
        rank.set(xlabel="Step", ylabel="Labels in use, tr B(W)", ylim=(0, 1.05 * c), xlim=(0, max(steps[-1], 1)))
        rank.locator_params(integer=True)
        rank.text(0.98, 0.06, f"ends at {trace.confusion_trace[-1]:.2f}", ha="right", transform=rank.transAxes)
        for axes in figure.axes:
            axes.grid(alpha=0.3)
        return pixels(figure)
