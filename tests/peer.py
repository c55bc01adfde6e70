"""QuantEcon, with a cache for each worker.

It compiles as it is imported. Two processes that do so at once can spoil a shared cache for good.
"""

import os
from pathlib import Path
from unittest import mock

import numba

_CACHE = Path(__file__).with_name("__pycache__") / os.environ.get("PYTEST_XDIST_WORKER", "alone")

with mock.patch.object(numba.config, "CACHE_DIR", str(_CACHE)):
    from quantecon.markov import DiscreteDP, backward_induction, random_discrete_dp

__all__ = ["DiscreteDP", "backward_induction", "random_discrete_dp"]
