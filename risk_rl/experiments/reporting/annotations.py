"""Placing a label at every point of a chart, so that none hides another."""

from itertools import product
from typing import Any

import numpy as np

_DISTANCES = (6, 14, 26, 42, 62, 86, 115, 150)  # In typographic points.
_ANGLES = np.linspace(0, 2 * np.pi, 16, endpoint=False)


def label_points(axes: Any, points: np.ndarray, labels: list[tuple[str, dict[str, Any]]]) -> None:
    """Each (text, style) takes the nearest free place, with a line to its point if that is far."""
    figure = axes.figure
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # The labels must not move the axes that they were fitted to.
    unit = figure.dpi / 72
    spots, frame = axes.transData.transform(points) / unit, axes.bbox.get_points() / unit
    lines = [axes.transData.transform(line.get_xydata()) / unit for line in axes.lines]
    trodden = [np.linspace(x[:-1], x[1:], 20).reshape(-1, 2) for x in lines if len(x) > 1]
    taken = [np.array([spot - 4, spot + 4]) for spot in spots]
    for point, spot, (text, style) in zip(points, spots, labels, strict=True):
        options: dict[str, Any]
        options = {"textcoords": "offset points", "ha": "center", "va": "center", "fontsize": 9}
        options["bbox"] = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.5}
        note = axes.annotate(text, point, (0, 0), annotation_clip=False, **options | style)
        half = note.get_window_extent().size / unit / 2 + 1
        distances, angles = np.array([*product(_DISTANCES, _ANGLES)]).T
        ways = np.column_stack([np.cos(angles), np.sin(angles)])
        shifts = ways * distances[:, None] + half * np.clip(2 * ways, -1, 1)
        low, high, boxes = spot + shifts - half, spot + shifts + half, np.array(taken)
        overlap = np.minimum(high[:, None], boxes[:, 1]) - np.maximum(low[:, None], boxes[:, 0])
        outside = np.maximum(frame[0] - low, 0) + np.maximum(high - frame[1], 0)
        dots = np.concatenate([spots, *trodden])
        crossed = ((dots > low[:, None]) & (dots < high[:, None])).all(axis=2).any(axis=1)
        way = np.linspace(spot, spot + ways * distances[:, None], 12)[2:, :, None]
        passed = (way > boxes[len(spots) :, 0]) & (way < boxes[len(spots) :, 1])
        hidden = np.maximum(overlap, 0).prod(axis=2).sum(axis=1) + 30 * outside.sum(axis=1)
        clutter = crossed + np.any(passed.all(axis=3), axis=(0, 2))
        best = np.argmin(10 * hidden + 70 * clutter + distances)
        note.xyann = tuple(shifts[best])
        taken.append(np.array([low[best], high[best]]))
        if distances[best] > _DISTANCES[0]:
            tip = ways[best] * distances[best]
            arrow = {"arrowstyle": "-", "lw": 0.6, "color": style["color"], "shrinkA": 0}
            axes.annotate("", point, tip, textcoords="offset points", arrowprops=arrow)
            trodden.append(np.linspace(spot, spot + tip, 20))
