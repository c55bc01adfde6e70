"""Self-contained HTML pages. Every function escapes the text that it is given, and returns HTML."""

import base64
import io
import threading
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from functools import wraps
from html import escape
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Plot = TypeVar("Plot", bound=Callable[..., Any])
NARROW = 4.4  # Inches.
_is_for_pyplot = ContextVar("is_for_pyplot", default=False)
# Every rule stays inside the class, so that a fragment leaves its notebook as it is.
_STYLE = """
.risk-rl { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
           max-width: 66rem; margin: 0 auto; padding: .5rem 1rem; overflow-wrap: anywhere }
.risk-rl h1 { font-size: clamp(1.3rem, 4vw, 2rem); line-height: 1.2 }
.risk-rl h2 { margin-top: 2.2rem; font-size: clamp(1.15rem, 3vw, 1.5rem) }
.risk-rl img { max-width: 100%; height: auto } .risk-rl .scroll { overflow-x: auto }
.risk-rl .callout { background: #f1f6fc; border-left: 5px solid #1f66b0; padding: .1rem 1rem }
.risk-rl table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums;
                 table-layout: auto; color: inherit }
.risk-rl th, .risk-rl td { padding: .3rem .6rem; text-align: right; white-space: nowrap;
                           background: #fff }
.risk-rl tr { border-bottom: 1px solid #dde }
.risk-rl tr > :first-child { text-align: left; position: sticky; left: 0; white-space: normal;
                             min-width: min(11rem, 28vw) }
.risk-rl .group th { background: #eceff4 } .risk-rl .group span { position: sticky; left: .6rem }
.risk-rl .marked td { background: #fff6d6; font-weight: 600 }
.risk-rl .words th, .risk-rl .words td { text-align: left; white-space: normal;
                                         overflow-wrap: normal }
.risk-rl summary { cursor: pointer; font-weight: 600; font-size: 1.1rem; padding: .6rem 0;
                   border-top: 1px solid #dde }
@media (max-width: 640px) {
  .risk-rl { font-size: 14px; line-height: 1.4; padding: 0 .7rem } .risk-rl p { margin: .55rem 0 }
  .risk-rl .callout { padding: .1rem .6rem }
  .risk-rl table { font-size: 12px } .risk-rl th, .risk-rl td { padding: .3rem }
}
"""


class Row(NamedTuple):
    """A row of one cell is the heading of those below it."""

    cells: Sequence[str]
    colour: str = ""  # Of its line in the charts.
    is_marked: bool = False


def page(title: str, parts: Iterable[str], format_version: int = 1) -> str:
    """A whole page around `parts`, each of which comes from a function below."""
    body = "\n".join(parts)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta name="format_version" content="{format_version}"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body class='risk-rl'><h1>{escape(title)}</h1>\n{body}\n</body></html>\n"
    )


def fragment(parts: Iterable[str]) -> str:
    """The same, to stand inside another page."""
    return f'<style>{_STYLE}</style><div class="risk-rl">{"".join(parts)}</div>'


def callout(lead: str, *paragraphs: str) -> str:
    return f'<div class="callout"><p><b>{escape(lead)}</b></p>{_each("p", paragraphs)}</div>'


def folded(title: str, parts: Iterable[str]) -> str:
    return f"<details><summary>{escape(title)}</summary>{''.join(parts)}</details>"


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{_each('li', items)}</ul>"


def table(header: Sequence[str], rows: Iterable[Row], of_words: bool = False) -> str:
    body = "".join(_row(row, len(header)) for row in rows)
    kind = "scroll words" if of_words else "scroll"
    return f'<div class="{kind}"><table><tr>{_each("th", header)}</tr>{body}</table></div>'


def panels(n: int, width: float, height: float, narrow: bool) -> tuple["Figure", Any]:
    """A figure with n axes side by side, or for a phone one above the other."""
    figure = new_figure(NARROW, 0.8 + 2.8 * n) if narrow else new_figure(width, height)
    return figure, figure.subplots(*((n, 1) if narrow else (1, n)), squeeze=False).ravel()


def new_figure(width: float, height: float) -> "Figure":
    """pyplot knows nothing of it, except within `for_pyplot`. matplotlib is imported only now."""
    from risk_rl.support.figures import Figure

    if not _is_for_pyplot.get():
        return Figure(figsize=(width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained", FigureClass=Figure)


def for_pyplot(plot: Plot) -> Plot:
    """The same plot for a user, whose `plt.show()` shows it. Only the main thread has windows."""

    @wraps(plot)
    def shown(*arguments: Any, **options: Any) -> Any:
        token = _is_for_pyplot.set(threading.current_thread() is threading.main_thread())
        try:
            return plot(*arguments, **options)
        finally:
            _is_for_pyplot.reset(token)

    return cast(Plot, shown)


def picture(figure: "Figure", description: str, narrow: "Figure") -> str:
    """A phone gets the `narrow` one."""
    return (
        f'<p><picture><source media="(max-width: 640px)" srcset="{_address(narrow, 150)}">'
        f'<img alt="{escape(description)}" src="{_address(figure, 120)}"></picture></p>'
    )


def png(figure: "Figure", dpi: int = 120) -> bytes:
    """`savefig` would lay the figure out twice, and draw it twice."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure.set_dpi(dpi)
    FigureCanvasAgg(figure).print_png(buffer := io.BytesIO(), metadata={"Software": None})
    return buffer.getvalue()


def import_plotting() -> None:
    """For a thread, while this one waits for a kernel."""
    import_module("risk_rl.support.figures"), import_module("matplotlib.backends.backend_agg")


def literal(text: str) -> str:
    """Text for a figure, where matplotlib would take dollar signs for mathematics."""
    return text.replace("$", r"\$")


def _row(row: Row, width: int) -> str:
    first, *rest = row.cells
    if not rest:
        return f'<tr class="group"><th colspan="{width}"><span>{escape(first)}</span></th></tr>'
    dot = f'<span style="color: {escape(row.colour)}">&#9679;</span>&nbsp;' * bool(row.colour)
    kind = ' class="marked"' * row.is_marked
    return f"<tr{kind}><td>{dot}{escape(first)}</td>{_each('td', rest)}</tr>"


def _address(figure: "Figure", dpi: int) -> str:
    return f"data:image/png;base64,{base64.b64encode(png(figure, dpi)).decode()}"


def _each(tag: str, items: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(str(item))}</{tag}>" for item in items)
