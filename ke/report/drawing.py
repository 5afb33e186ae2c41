"""What all plots share."""

import base64
import contextlib
import io
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from PIL import Image

from ke.report.cells import ORDER

WIDTH = 10.0
# Okabe and Ito's colours, which stay apart for colour-blind readers. They follow `ORDER`.
_COLOURS = (
    "#999999",
    "#56b4e9",
    "#0072b2",
    "#6699cc",
    "#44aa99",
    "#332288",
    "#b8a680",
    "#7a5c1e",
    "#cc79a7",
    "#009e73",
    "#e69f00",
    "#d55e00",
)
_OTHERS = ("#882255", "#117733", "#999933", "#aa4499")
_STYLE: Any = {
    "text.parse_math": False,  # a user's name may hold dollar signs
    "svg.fonttype": "none",
    "svg.hashsalt": "ke",  # the same runs give the same page
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#ececec",
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
}


@dataclass(frozen=True, eq=False)
class Plot:
    name: str
    caption: str
    figure: Figure

    def address(self) -> str:
        """The plot as an SVG data URL for an img element, in which no script can run."""
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
        self.figure.set_layout_engine("none")  # a second format need not lay it out again
        return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"

    def picture(self) -> Image.Image:
        buffer = io.BytesIO()
        with style():
            self.figure.savefig(buffer, format="png", dpi=110)
        return Image.open(buffer)


@contextlib.contextmanager
def style() -> Iterator[None]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text
        yield


def panels(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, Any]:
    figure = Figure((WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def colour(method: str) -> str:
    return _COLOURS[ORDER.index(method)] if method in ORDER else _OTHERS[sum(map(ord, method)) % len(_OTHERS)]


def text(name: str) -> str:
    """A name as a plot can show it. An underscore in front would hide it from a legend."""
    shown = "".join(letter if letter.isprintable() else "?" for letter in name)
    return " " * shown.startswith("_") + (shown if len(shown) <= 40 else f"{shown[:18]}…{shown[-21:]}")


def legend(figure: Figure) -> None:
    """Adds one legend for all panels."""
    handles = {
        label: line for axes in figure.axes for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    columns = max(1, min(len(handles), 130 // (max(map(len, handles), default=1) + 8)))
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=columns)


def logarithmic(axes: Axes, which: str) -> None:
    """Makes an axis logarithmic, with plain numbers as its labels."""
    axes.set(**{f"{which}scale": "log"})
    axis, (low, high) = (axes.xaxis, axes.get_xlim()) if which == "x" else (axes.yaxis, axes.get_ylim())
    axis.set_major_locator(LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
