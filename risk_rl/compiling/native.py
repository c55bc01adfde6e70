"""The few operations that numba lacks, written for LLVM. No other module goes this low."""

from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def caller(signature: Any) -> Any:
    """Make `call(address, arguments)`, which runs a compiled function and passes on its errors.

    The caller's type does not depend on the callee, so one cached kernel serves every model.
    """

    def generate(context: Any, builder: Any, call_type: Any, values: Any) -> Any:
        convention, result, wanted = context.call_conv, signature.return_type, signature.args
        given = zip(cgutils.unpack_tuple(builder, values[1]), call_type.args[1], strict=True)
        arguments = [context.cast(builder, *pair, to) for pair, to in zip(given, wanted, strict=True)]
        pointer_type = convention.get_function_type(result, wanted).as_pointer()
        function = builder.inttoptr(values[0], pointer_type)
        status, returned = convention.call_function(builder, function, result, wanted, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return returned

    @intrinsic
    def call(typing_context: Any, address: Any, arguments: Any) -> Any:
        return signature.return_type(types.intp, arguments), generate

    return call


def address_of(dispatcher: Any) -> int:
    """The address of a dispatcher's only compiled version, for `caller`."""
    (compiled,) = dispatcher.overloads.values()
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def _unowned(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        members = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        return context.make_tuple(builder, kind, [_unowned(context, builder, *m) for m in members])
    if isinstance(kind, types.Array | types.NumPyRandomGeneratorType):
        fields = context.make_helper(builder, kind, value)
        fields.meminfo = cgutils.get_null_value(fields.meminfo.type)
        return fields._getvalue()
    return value


@intrinsic
def borrow(typing_context: Any, value: Any) -> Any:
    """The same arrays and generators, without reference counting. Python must keep them alive.

    Counting takes two atomic operations per array and call, which is more than a whole update.
    """
    return value(value), lambda context, builder, _, given: _unowned(context, builder, value, *given)


@intrinsic
def pack(typing_context: Any, address: Any, value: Any) -> Any:
    """Leave `value` at `address`. Arrays are not copied, so Python must keep them alive."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[1], builder.inttoptr(values[0], values[1].type.as_pointer()), align=8)

    return types.void(types.intp, value), generate


@intrinsic
def unpack(typing_context: Any, address: Any, kind: Any) -> Any:
    """Read back, borrowed, the value of numba type `kind` that `pack` left at `address`."""
    kind = kind.instance_type

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pointer = builder.inttoptr(values[0], context.get_value_type(kind).as_pointer())
        return _unowned(context, builder, kind, builder.load(pointer, align=8))

    return kind(types.intp, types.TypeRef(kind)), generate


def room_for(kind: Any) -> np.ndarray:
    """A buffer that can hold one value of numba type `kind`."""
    context = numba.core.registry.cpu_target.target_context
    return np.zeros(context.get_abi_sizeof(context.get_value_type(kind)) // 8 + 1, np.int64)
