"""The few operations that numba lacks, written for LLVM. No other module goes this low."""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

# What `array.ctypes` converts to: bare pointers, with no reference to count.
FLOATS, INTS = types.CPointer(types.float64), types.CPointer(types.intp)


def caller(signature: Any) -> Any:
    """Make `call(address, arguments)`, which runs a compiled function and passes on its errors.

    The caller's type does not depend on the callee, so one cached kernel serves every model.
    """

    def generate(context: Any, builder: Any, call_type: Any, values: Any) -> Any:
        convention, result, wanted = context.call_conv, signature.return_type, signature.args
        given = zip(cgutils.unpack_tuple(builder, values[1]), call_type.args[1], strict=True)
        arguments = [
            context.cast(builder, *pair, to) for pair, to in zip(given, wanted, strict=True)
        ]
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
    return value(value), lambda context, builder, _, given: _unowned(
        context, builder, value, *given
    )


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


@intrinsic
def on_stack(typing_context: Any, value: Any) -> Any:
    """The address of a copy of `value`, for `unpack`. It lasts until the caller returns."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.ptrtoint(cgutils.alloca_once_value(builder, values[0]), cgutils.intp_t)

    return types.intp(value), generate


@intrinsic(prefer_literal=True)
def read_tuple(typing_context: Any, pointer: Any, start: Any, stride: Any, length: Any) -> Any:
    """`length` floats from `pointer[start]` on, `stride` apart. numba's own way stalls the CPU."""
    kind = types.UniTuple(types.float64, length.literal_value)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data, first, step, _ = values
        places = (builder.add(first, builder.mul(step, step.type(i))) for i in range(len(kind)))
        return context.make_tuple(
            builder, kind, [builder.load(builder.gep(data, [i])) for i in places]
        )

    return kind(FLOATS, types.intp, types.intp, length), generate


@intrinsic
def row_at(typing_context: Any, table: Any, index: Any, length: Any) -> Any:
    """`table.reshape(-1, length)[index]`, borrowed and unchecked. A constant length stays one."""
    kind = table.copy(ndim=1)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        whole = context.make_helper(builder, table, values[0])
        row = context.make_helper(builder, kind)
        size = context.get_constant(types.intp, context.get_abi_sizeof(whole.data.type.pointee))
        data = builder.gep(whole.data, [builder.mul(values[1], values[2])])
        populate_array(row, data, [values[2]], [size], size, meminfo=None)
        return row._getvalue()

    return kind(table, types.intp, types.intp), generate


@intrinsic
def bells(typing_context: Any, squares: Any, like: Any) -> Any:
    """Replace x by exp(-x / 2) in `squares[1:len(like)]`, all at once in one vector register.

    It takes a Taylor series of exp(-x / 2048) to the power 1024: good to 12 digits for x < 100.
    """
    vector = ir.VectorType(ir.DoubleType(), len(like) - 1)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        data = context.make_helper(builder, squares, values[0]).data
        pointer = builder.bitcast(builder.gep(data, [cgutils.intp_t(1)]), vector.as_pointer())
        x, most = builder.load(pointer, align=8), vector([1200.0] * vector.count)
        x, y = builder.select(builder.fcmp_ordered("<", x, most), x, most), vector(None)
        for power in reversed(range(7)):
            term = vector([(-1 / 2048) ** power / math.factorial(power)] * vector.count)
            y = builder.fadd(builder.fmul(y, x, flags=["contract"]), term, flags=["contract"])
        for _ in range(10):
            y = builder.fmul(y, y)
        builder.store(y, pointer, align=8)

    return types.void(squares, like), generate


@intrinsic
def select(typing_context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """A choice without a branch, for conditions that the CPU cannot predict."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        choice = builder.select(*values)
        choice.set_metadata("unpredictable", builder.module.add_metadata([]))
        return choice

    return if_true(types.boolean, if_true, if_true), generate


@intrinsic
def prefetch(typing_context: Any, table: Any, index: Any) -> Any:
    """Start loading `table.flat[index]` into the CPU's cache, without waiting for it."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        entry = builder.gep(context.make_helper(builder, table, values[0]).data, [values[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(
            function, [builder.bitcast(entry, cgutils.voidptr_t), *map(cgutils.int32_t, (0, 3, 1))]
        )

    return types.void(table, types.intp), generate


def room_for(kind: Any) -> np.ndarray:
    """A buffer that can hold one value of numba type `kind`."""
    context = numba.core.registry.cpu_target.target_context
    return np.zeros(context.get_abi_sizeof(context.get_value_type(kind)) // 8 + 1, np.int64)
