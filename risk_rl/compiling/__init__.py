"""How Python becomes machine code here.

A kernel is compiled once, for every model and measure, and kept on disk (`cache`). A model's own
functions are compiled apart (`functions`), and a kernel calls them by address (`native`).
"""

from risk_rl.compiling.cache import inline, jit

__all__ = ["inline", "jit"]
