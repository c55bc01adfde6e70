"""Self-contained HTML pages. Every function escapes the text that it is given, and returns HTML."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 66rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem } img { max-width: 100%; height: auto } .scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .6rem; text-align: right; white-space: nowrap }
tr { border-bottom: 1px solid #dde }
th:first-child, td:first-child { text-align: left }
"""


def page(title: str, parts: Iterable[str], format_version: int = 1) -> str:
    """A whole page around `parts`, each of which comes from a function below."""
    body = "\n".join(parts)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta name="format_version" content="{format_version}"><link rel="icon" href="data:,">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{body}\n</body></html>\n"
    )


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{_each('li', items)}</ul>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    body = "".join(f"<tr>{_each('td', row)}</tr>" for row in rows)
    return f'<div class="scroll"><table><tr>{_each("th", header)}</tr>{body}</table></div>'


def new_figure(width: float, height: float) -> "Figure":
    """A figure that pyplot knows nothing of. matplotlib is imported only now."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def picture(figure: "Figure", description: str) -> str:
    data = base64.b64encode(png(figure)).decode()
    return f'<p><img alt="{escape(description)}" src="data:image/png;base64,{data}"></p>'


def png(figure: "Figure", dpi: int = 120) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def literal(text: str) -> str:
    """Text for a figure, where matplotlib would take dollar signs for mathematics."""
    return text.replace("$", r"\$")


def _each(tag: str, items: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(str(item))}</{tag}>" for item in items)
