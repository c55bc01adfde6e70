"""How Python becomes machine code here.

A kernel is compiled once, for every model and measure (`kernels`), and kept on disk (`cache`). A
model's functions are compiled apart (`functions`), and a kernel calls them by address (`native`).
"""

from risk_rl.compiling.kernels import helper, inline, jit, spliced, variant
from risk_rl.compiling.native import borrow

__all__ = ["borrow", "helper", "inline", "jit", "spliced", "variant"]
