"""A digest of any argument of an env, which is the same for equal ones in any process."""

import hashlib
import os
import sys
from collections.abc import Mapping, Set
from enum import Enum
from functools import partial
from numbers import Real
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_DEEPEST = 12  # Levels of nesting. It also ends any circle of references.
_UNSEEDED = 2**64  # A generator with a larger seed has drawn it from the system.
_CODE = f"code of Python {sys.version_info.major}.{sys.version_info.minor}"


def digest_of(value: object) -> str:
    """One that rests on bytecode says so, since another version of Python compiles otherwise."""
    text = _spelled(value, ())
    return f"{_CODE if _CODE in text else 'data'}: {_hashed(text.encode())}"


def may_be_equal(one: str, other: str) -> bool:
    kinds = {digest.partition(":")[0] for digest in (one, other)}
    return one == other or (len(kinds) == 2 and "data" not in kinds)


def _spelled(value: Any, owners: tuple[int, ...]) -> str:
    if id(value) in owners or len(owners) > _DEEPEST:
        return "..."
    spelled = partial(_spelled, owners=(*owners, id(value)))
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
        value = value.item()
    if isinstance(value, Real):
        return repr(int(value) if isinstance(value, int) else float(value)).removesuffix(".0")
    if isinstance(value, str | bytes | complex | Enum | None):
        return repr(value)
    if isinstance(value, Mapping):
        return f"{{{sorted(f'{spelled(key)}: {spelled(item)}' for key, item in value.items())}}}"
    if isinstance(value, Set):
        return f"{{{sorted(map(spelled, value))}}}"
    if isinstance(value, list | tuple | range | np.ndarray):
        return _sequence(value, spelled)
    if isinstance(value, type | ModuleType):
        return value.__name__
    if isinstance(value, CodeType):
        return f"{_CODE}({value.co_code.hex()}, {spelled([value.co_consts, value.co_names])})"
    return f"{type(value).__name__}({spelled(_contents(value))})"


def _sequence(value: Any, spelled: Any) -> str:
    if isinstance(value, range):
        return repr(value)
    try:
        numbers = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        numbers = np.empty(0, object)
    if numbers.dtype.kind not in "biuf":
        return f"[{', '.join(map(spelled, value))}]"
    return f"{numbers.shape}{_hashed((numbers.astype('<f8') + 0.0).tobytes())}"


def _contents(value: Any) -> object:
    """What makes an object what it is. A generator's position is no part of the problem."""
    if isinstance(value, FunctionType):
        captured = [cell.cell_contents for cell in value.__closure__ or () if _is_filled(cell)]
        return value.__code__, value.__defaults__, captured
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, np.random.Generator):
        seed = getattr(value.bit_generator.seed_seq, "entropy", None)
        return seed if isinstance(seed, int) and seed < _UNSEEDED else None
    if isinstance(value, np.random.RandomState):
        return None
    if hasattr(value, "__array__") and hasattr(value, "axes"):  # A DataFrame or a Series.
        return [axis.to_numpy() for axis in value.axes], value.to_numpy()
    slots = [name for kind in type(value).__mro__ for name in getattr(kind, "__slots__", ())]
    fields = getattr(value, "__dict__", {}) | {name: getattr(value, name, None) for name in slots}
    fields = {name: x for name, x in fields.items() if name != "_np_random"}
    text = getattr(value, "__name__", None) or repr(value)
    return (
        text if " at 0x" not in text and (not fields or isinstance(value, os.PathLike)) else fields
    )


def _is_filled(cell: Any) -> bool:
    return cell != CellType()


def _hashed(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
