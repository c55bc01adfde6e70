"""Planning and acting on a model with a `Grid`. Only planning knows the points.

    noise          A stage's draws, condensed to a few that stand for all.
    interpolation  The nested recursion's step, which interpolates before the measure.
    acting         A policy that was planned at the points, at any real state.
    smoothness     Whether the actions of neighbouring points may be blended.
    choosers       Any policy of a user's, on arrays of real states.
    edges          What episodes show of a grid that is too narrow.
    coarser        What a coarser grid shows of one that has too few points.

The static recursion on a grid is in `planning.static`. `model.mesh` defines a state's corners, and
`model.coordinates` its row.
"""
