"""The learner of a static risk measure. It keeps what each cell has led to, and plans on that.

    agent        What a user holds.
    gathering    Steps, from a model or a black box, as rows for the `buffer`.
    draws        What it keeps in place of those, on a model with a `Grid`.
    experience   The buffer at one moment, as a table to plan on, and the policies that it gives.
    explorer     Gives each episode of a black box its role.
    guides       What its training episodes do.
    trials       Its other episodes, which choose among `candidates` and measure the winner.
    bootstrap    How sure so few episodes make a value.
    held_out     A value from the experience alone, for a plan that no episode has measured.

`planning.static` defines cell, atom and earned, and `agents.clocks` a hidden clock and a pair.
"""
