"""The figures that plots return. Importing this imports matplotlib."""

import io

import matplotlib.figure


class Figure(matplotlib.figure.Figure):
    """A notebook shows it, though pyplot knows nothing of it."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=100)
        return buffer.getvalue()
