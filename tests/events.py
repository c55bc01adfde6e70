"""Reading a log back with TensorBoard's own loader."""

from collections import defaultdict

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader


def values_in(folder):
    """(step, value) in the order in which TensorBoard reads them."""
    for path in sorted(folder.glob("events.out.tfevents.*")):
        for event in LegacyEventFileLoader(str(path)).Load():
            yield from ((event.step, value) for value in event.summary.value)


def curves_in(folder):
    curves = defaultdict(list)
    for step, value in values_in(folder):
        if value.HasField("simple_value"):
            curves[value.tag].append((step, value.simple_value))
    return dict(curves)
