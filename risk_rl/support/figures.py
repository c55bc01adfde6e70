"""The figures that plots return. Importing this imports matplotlib."""

import io
import sys

import matplotlib.figure


class Figure(matplotlib.figure.Figure):
    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=100)
        return buffer.getvalue()

    def _ipython_display_(self) -> None:
        """At the end of a notebook's cell. It leaves pyplot, which would show it a second time."""
        shown = {"image/png": self._repr_png_(), "text/plain": repr(self)}
        sys.modules["IPython.display"].display(shown, raw=True)
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close(self)
