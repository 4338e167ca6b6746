"""What the pictures share."""

from typing import Any

import numpy as np

from parric.arrays import Array

# Told apart with the common kinds of colour blindness too.
BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#808080"
FREQUENCY = "frequency (rad per unit of time)"


def label(axes: Any, title: str, x: str, y: str) -> None:
    axes.set_title(title, loc="left", fontsize="medium", fontweight="bold")
    axes.set(xlabel=x, ylabel=y)
    axes.grid(color="0.92")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small", framealpha=0.85, edgecolor="0.75")


def counting(axes: Any, last: int) -> None:
    """An x axis of whole numbers from 1 to `last`."""
    axes.set_xlim(1 - max(0.03 * last, 0.5), last + max(0.03 * last, 0.5))
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def positive(values: Array) -> Array:
    """For a logarithmic axis, with gaps for what it cannot show."""
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def logarithmic_y(axes: Any, values: Array, nothing: str = "all zero") -> None:
    """Without a positive value, a note stands in for the curves."""
    if np.isfinite(positive(np.asarray(values, float))).any():
        axes.set_yscale("log")
    else:
        axes.set_yticks([])
        axes.text(0.5, 0.6, nothing, transform=axes.transAxes, ha="center", color=GREY)
