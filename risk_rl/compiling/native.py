"""The few operations that numba lacks, written for LLVM. No other module goes this low.

An intrinsic is given the types of its arguments, and returns a signature and a code generator.
"""

import operator
from collections.abc import Callable

import numba
import numpy as np
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext as Context
from numba.core.dispatcher import Dispatcher
from numba.core.types import Type
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, overload
from numba.np import arrayobj

Pointer = types.CPointer
FLOATS = Pointer(types.float64)  # What `array.ctypes` converts to: it has no reference to count.
Intrinsic = tuple[Signature, Callable[..., Value]]


def caller(signature: Signature) -> Callable:
    """Make `call(address, arguments)`, which runs a compiled function and passes on its errors.

    The caller's type does not depend on the callee, so one cached kernel serves every model.
    """

    def generate(context: Context, builder: IRBuilder, call: Signature, values: list) -> Value:
        convention, result, wanted = context.call_conv, signature.return_type, signature.args
        given = zip(cgutils.unpack_tuple(builder, values[1]), call.args[1], wanted, strict=True)
        arguments = [context.cast(builder, *conversion) for conversion in given]
        pointer_type = convention.get_function_type(result, wanted).as_pointer()
        function = builder.inttoptr(values[0], pointer_type)
        status, returned = convention.call_function(builder, function, result, wanted, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return returned

    @intrinsic
    def call(_: object, address: Type, arguments: Type) -> Intrinsic:
        return signature.return_type(types.intp, arguments), generate

    return call


def address_of(dispatcher: Dispatcher) -> int:
    """The address of a dispatcher's only compiled version, for `caller`."""
    (compiled,) = dispatcher.overloads.values()
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def _unowned(context: Context, builder: IRBuilder, kind: Type, value: Value) -> Value:
    if isinstance(kind, types.BaseTuple):
        members = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        return context.make_tuple(builder, kind, [_unowned(context, builder, *m) for m in members])
    if isinstance(kind, types.Array | types.NumPyRandomGeneratorType):
        fields = context.make_helper(builder, kind, value)
        fields.meminfo = cgutils.get_null_value(fields.meminfo.type)
        return fields._getvalue()  # noqa: SLF001 (numba's documented way)
    return value


@intrinsic
def borrow(_: object, value: Type) -> Intrinsic:
    """The same arrays and generators, without reference counting. Python must keep them alive.

    Counting takes two atomic operations per array and call, which is more than a whole update.
    """
    return value(value), lambda context, builder, _, got: _unowned(context, builder, value, *got)


@intrinsic
def pack(_: object, address: Type, value: Type) -> Intrinsic:
    """Leave `value` at `address`. Arrays are not copied, so Python must keep them alive."""

    def generate(context: Context, builder: IRBuilder, _: Signature, values: list) -> None:
        builder.store(values[1], builder.inttoptr(values[0], values[1].type.as_pointer()), align=8)

    return types.void(types.intp, value), generate


@intrinsic
def unpack(_: object, address: Type, kind: Type) -> Intrinsic:
    """Read back, borrowed, the value of numba type `kind` that `pack` left at `address`."""
    kind = kind.instance_type

    def generate(context: Context, builder: IRBuilder, _: Signature, values: list) -> Value:
        pointer = builder.inttoptr(values[0], context.get_value_type(kind).as_pointer())
        return _unowned(context, builder, kind, builder.load(pointer, align=8))

    return kind(types.intp, types.TypeRef(kind)), generate


@intrinsic
def on_stack(_: object, value: Type) -> Intrinsic:
    """The address of a copy of `value`, for `unpack`. It lasts until the caller returns."""

    def generate(context: Context, builder: IRBuilder, _: Signature, values: list) -> Value:
        return builder.ptrtoint(cgutils.alloca_once_value(builder, values[0]), cgutils.intp_t)

    return types.intp(value), generate


@intrinsic(prefer_literal=True)
def read_tuple(_: object, pointer: Type, start: Type, stride: Type, length: Type) -> Intrinsic:
    """`length` floats from `pointer[start]` on, `stride` apart. numba's own way stalls the CPU."""
    kind = types.UniTuple(types.float64, length.literal_value)

    def generate(context: Context, builder: IRBuilder, _: Signature, values: list) -> Value:
        data, first, step = values[:3]
        places = (builder.add(first, builder.mul(step, step.type(i))) for i in range(len(kind)))
        loaded = [builder.load(builder.gep(data, [i])) for i in places]
        return context.make_tuple(builder, kind, loaded)

    return kind(FLOATS, types.intp, types.intp, length), generate


@intrinsic
def select(_: object, condition: Type, if_true: Type, if_false: Type) -> Intrinsic:
    """A choice without a branch, for conditions that the CPU cannot predict."""

    def generate(context: Context, builder: IRBuilder, _: Signature, values: list) -> Value:
        choice = builder.select(*values)
        choice.set_metadata("unpredictable", builder.module.add_metadata([]))
        return choice

    return if_false(types.boolean, if_false, if_false), generate


def room_for(kind: Type) -> np.ndarray:
    """A buffer that can hold one value of numba type `kind`."""
    context = numba.core.registry.cpu_target.target_context
    return np.zeros(context.get_abi_sizeof(context.get_value_type(kind)) // 8 + 1, np.int64)


@lower_builtin(operator.getitem, types.NumpyFlatType, types.Integer)
@lower_builtin(operator.setitem, types.NumpyFlatType, types.Integer, types.Any)
def _checked_flat(context: Context, builder: IRBuilder, call: Signature, values: list) -> Value:
    """`array.flat[i]`, which numba neither checks nor counts from the end when asked to check."""
    flat, index, *value = values
    if context.enable_boundscheck:
        size = context.get_function(len, types.intp(call.args[0]))(builder, [flat])
        index = context.cast(builder, index, call.args[1], types.intp)
        index = builder.select(cgutils.is_neg_int(builder, index), builder.add(index, size), index)
        cgutils.do_boundscheck(context, builder, index, size)
    unchecked = arrayobj.iternext_numpy_getitem_any if value else arrayobj.iternext_numpy_getitem
    return unchecked(context, builder, call, [flat, index, *value])


@overload(float, strict=False)
def _float_of_a_condition(value: Type) -> Callable | None:
    """`float(wealth >= goal)`, which numba lacks."""
    return (lambda value: 1.0 if value else 0.0) if isinstance(value, types.Boolean) else None
