"""How figures look: their width on a page, and what each estimator is called and drawn as."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from unfolded_mm.errors import InputError, check_choice, check_number

# In inches, as in IEEE's journals.
_WIDTHS = {"single": 3.5, "double": 7.16}
_NARROWEST_PANEL = 1.7
# Okabe and Ito's colours, which survive colour blindness; the markers survive printing in grey.
_STYLES = {
    "unfolded_plus": ("#D55E00", "o", "-"),
    "unfolded": ("#E69F00", "s", "-"),
    "mm": ("#0072B2", "D", "-"),
    "mm_same_grid": ("#332288", "<", "--"),
    "mm_same_depth": ("#882255", ">", ":"),
    "mm_paper": ("#56B4E9", "d", "-"),
    "angular_gamp": ("#117733", "X", "--"),
    "nomp": ("#999933", "v", "--"),
    "amp": ("#44AA99", "^", "--"),
    "hygamp": ("#CC79A7", "P", "--"),
    "gturbo": ("#7B3294", "x", "--"),
    "covariance": ("#8C6D31", "+", "--"),
    "oracle": ("#000000", ".", ":"),
    "genie": ("#777777", "*", ":"),
}


@dataclass(frozen=True, kw_only=True)
class Look:
    """See ``figure`` in conf/evaluate.yaml for each key."""

    width: str = "auto"
    font_size: float = 8
    names: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("figure.width", self.width, ("auto", *_WIDTHS))
        check_number("figure.font_size", self.font_size, 4, 14)
        if not isinstance(self.names, Mapping):
            raise InputError(f"figure.names is {self.names!r}: give keys and values, as in +figure.names.mm=Proposed")

    def title(self, name: str) -> str:
        return drawable(str(self.names.get(name, name)))

    def panels(self, count: int, room: int = 1, share: bool = True) -> tuple[Figure, list[Axes]]:
        """``count`` panels, each ``room`` times as wide as the narrowest if the page allows."""
        width = _WIDTHS.get(self.width) or _WIDTHS["single" if count == 1 and room <= 2 else "double"]
        rows = math.ceil(count / max(int(width / (room * _NARROWEST_PANEL)), 1))
        columns = math.ceil(count / rows)
        height = min(max(0.7 * width / columns, 1.75), 2.4) * rows + 0.6
        figure = Figure(figsize=(width, height), dpi=150, layout="constrained")
        grid = list(figure.subplots(rows, columns, sharey=share, squeeze=False).flat)
        while len(grid) > count:
            grid.pop().remove()
        for axes in grid:
            axes.grid(alpha=0.3)
            axes.tick_params(which="both", labelsize=self.font_size - 1)
            axes.xaxis.label.set_fontsize(self.font_size)
        return figure, grid

    def set_title(self, axes: Axes, text: str) -> None:
        axes.set_title(in_lines(text, 26), fontsize=self.font_size)


def style(name: str, names: Sequence[str]) -> dict[str, Any]:
    """An estimator looks the same in every figure."""
    # Others start late in the colour map, because its first colours are close to those that are taken.
    others = [other for other in names if other not in _STYLES]
    colour, marker, line = _STYLES.get(name) or (colormaps["tab20"]((others.index(name) + 16) % 20), "h", "-.")
    return {"color": colour, "marker": marker, "linestyle": line, "markersize": 3.5, "linewidth": 1.0}


def in_lines(text: str, width: int) -> str:
    """``text`` in lines of about ``width`` characters, broken only between its phrases."""
    lines: list[str] = []
    for phrase in text.split(", "):
        if lines and (len(lines[-1]) + len(phrase) + 2 <= width or lines[-1].count("$") % 2):
            lines[-1] += f", {phrase}"
        else:
            lines.append(phrase)
    return drawable("\n".join(lines))


def drawable(text: str) -> str:
    """``text``, with its dollar signs made literal unless they enclose mathematics that matplotlib can set."""
    try:
        for line in text.splitlines() if "$" in text else ():
            MathTextParser("path").parse(line)
    except ValueError:
        return text.replace("$", r"\$")
    return text
