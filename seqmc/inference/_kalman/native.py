"""What Numba lacks for the Kalman family's matrices: eight numbers in a register, and BLAS."""

from __future__ import annotations

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, models, register_model

#: The numbers in an octet. The rows of a matrix are padded to a multiple of it.
WIDTH = 8
_VECTOR, _INT = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)

for _library, _name in (("blas", "dgemm"), ("blas", "dtrsm"), ("lapack", "dpotrf")):
    # Code that is called by name can be cached, which code that holds an address cannot.
    _address = get_cython_function_address(f"scipy.linalg.cython_{_library}", _name)
    binding.add_symbol(f"seqmc_{_name}", _address)


class _Octet(types.Type):
    def __init__(self) -> None:
        super().__init__(name="seqmc_octet")


@register_model(_Octet)
class _OctetModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _place(context: Any, builder: Any, kind: Any, value: Any, indices: Any) -> Any:
    matrix = context.make_array(kind)(context, builder, value)
    pointer = cgutils.get_item_pointer(context, builder, kind, matrix, list(indices))
    return builder.bitcast(pointer, _VECTOR.as_pointer())


@intrinsic
def zeros(_: Any) -> Any:
    """Return an octet of zeros."""
    return _Octet()(), lambda *_: ir.Constant(_VECTOR, [0.0] * WIDTH)


@intrinsic
def load_octet(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Read the octet that begins at an entry of a padded matrix."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = _place(context, builder, signature.args[0], args[0], args[1:])
        return builder.load(place, align=8)

    return _Octet()(matrix, types.intp, types.intp), generate


@intrinsic
def store_octet(_: Any, matrix: Any, row: Any, column: Any, octet: Any) -> Any:
    """Write the octet that begins at an entry of a padded matrix."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = _place(context, builder, signature.args[0], args[0], args[1:3])
        builder.store(args[3], place, align=8)

    return types.none(matrix, types.intp, types.intp, octet), generate


@intrinsic
def add_scaled(_: Any, total: Any, weight: Any, octet: Any) -> Any:
    """Return ``total + weight * octet``."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), args[1], _INT(0))
        mask = ir.Constant(ir.VectorType(_INT, WIDTH), [0] * WIDTH)
        product = builder.fmul(
            builder.shuffle_vector(first, first, mask), args[2], "", ["contract"]
        )
        return builder.fadd(args[0], product, "", ["contract"])

    return total(total, types.float64, octet), generate


@intrinsic
def turn_block(_: Any, out: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Write the square of octets at an entry of a matrix into its place in the transpose."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def place(which: int, first: Any, second: Any, k: int) -> Any:
            indices = builder.add(first, first.type(k)), second
            return _place(context, builder, signature.args[which], args[which], indices)

        octets = [builder.load(place(1, args[2], args[3], k), align=8) for k in range(WIDTH)]
        # Three perfect shuffles of the 64 numbers exchange their row's digits with their column's.
        half = WIDTH // 2
        masks = [[first + k // 2 + WIDTH * (k % 2) for k in range(WIDTH)] for first in (0, half)]
        for _ in range(3):
            octets = [
                builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, WIDTH), mask))
                for a, b in zip(octets[:half], octets[half:], strict=True)
                for mask in masks
            ]
        for k, octet in enumerate(octets):
            builder.store(octet, place(0, args[3], args[2], k), align=8)

    return types.none(out, matrix, types.intp, types.intp), generate


def _fortran(name: str, arguments: Any) -> Any:
    """Call a routine with a tuple of arrays, floats and integers, which also stand for letters.

    The call returns what the routine leaves in its last argument, where LAPACK puts its status.
    """

    def generate(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, args[0]), strict=True):
            if isinstance(kind, types.Array):
                pointers.append(context.make_array(kind)(context, builder, value).data)
            else:
                number = value if isinstance(kind, types.Float) else builder.trunc(value, _INT)
                pointers.append(cgutils.alloca_once_value(builder, number))
        routine = ir.FunctionType(ir.VoidType(), [each.type for each in pointers])
        function = cgutils.get_or_insert_function(builder.module, routine, f"seqmc_{name}")
        builder.call(function, pointers)
        return builder.load(pointers[-1])

    return types.int32(arguments), generate


@intrinsic
def dgemm(_: Any, arguments: Any) -> Any:
    """Multiply matrices."""
    return _fortran("dgemm", arguments)


@intrinsic
def dtrsm(_: Any, arguments: Any) -> Any:
    """Solve with a triangular matrix."""
    return _fortran("dtrsm", arguments)


@intrinsic
def dpotrf(_: Any, arguments: Any) -> Any:
    """Make a Cholesky factor."""
    return _fortran("dpotrf", arguments)
