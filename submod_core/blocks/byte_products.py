"""Products of 8-bit vectors by AVX-512 VNNI, which does four times the work of float32."""

from functools import cache
from typing import Any

from llvmlite import ir

from .compiling import intrinsic

ROWS, PANEL = 6, 64  # their sums fill 24 of the 32 registers
_LANES = 16
_INT = ir.IntType(32)
_INTS, _SINGLES = ir.VectorType(_INT, _LANES), ir.VectorType(ir.FloatType(), _LANES)


@cache
def has_byte_products() -> bool:
    from numba.core.registry import cpu_target

    return "+avx512vnni" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def _spread(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, _LANES)(ir.Undefined)
    return builder.shuffle_vector(
        builder.insert_element(empty, value, _INT(0)), empty, _INTS([0] * _LANES)
    )


def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    from numba.core import cgutils

    rows, row_terms, top, panels, terms, panel, masks, slot = (
        context.make_array(kind)(context, builder, each) if hasattr(kind, "ndim") else each
        for kind, each in zip(signature.args, arguments, strict=True)
    )
    steps, vectors = builder.extract_value(rows.shape, 1), PANEL // _LANES

    def place(line: Any, length: Any, at: Any) -> Any:
        length, at = (top.type(it) if isinstance(it, int) else it for it in (length, at))
        return builder.add(builder.mul(line, length), at)

    def load(array: Any, kind: Any, at: Any) -> Any:
        pointer = builder.bitcast(array.data, kind.as_pointer())
        return builder.load(builder.gep(pointer, [at]), align=4)

    lines = [builder.add(top, top.type(row)) for row in range(ROWS)]

    def row_term(row: int, which: int, kind: Any) -> Any:
        return _spread(builder, load(row_terms, kind, place(lines[row], 3, which)))

    add_products = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_INTS, [_INTS] * 3), "llvm.x86.avx512.vpdpbusd.512"
    )
    sums = [
        [cgutils.alloca_once_value(builder, row_term(row, 0, _INT)) for _ in range(vectors)]
        for row in range(ROWS)
    ]
    with cgutils.for_range(builder, steps) as step:
        line = place(panel, steps, step.index)
        unsigned = [load(panels, _INTS, place(line, vectors, at)) for at in range(vectors)]
        for row in range(ROWS):
            signed = _spread(builder, load(rows, _INT, place(lines[row], steps, step.index)))
            for total, four in zip(sums[row], unsigned, strict=True):
                builder.store(
                    builder.call(add_products, [builder.load(total), four, signed]), total
                )
    quarters = builder.bitcast(masks.data, ir.IntType(_LANES).as_pointer())
    for at in range(vectors):
        scales, offsets = (
            load(terms, _SINGLES, place(panel, 2 * vectors, first + at)) for first in (0, vectors)
        )
        for row in range(ROWS):
            product = builder.fmul(builder.sitofp(builder.load(sums[row][at]), _SINGLES), scales)
            product = builder.fmul(product, row_term(row, 1, ir.FloatType()), flags=["contract"])
            rest = builder.fsub(product, offsets, flags=["contract"])
            near = builder.fcmp_ordered(">=", rest, row_term(row, 2, ir.FloatType()))
            mask = place(top.type(row), builder.extract_value(masks.shape, 1), slot)
            builder.store(
                builder.bitcast(near, ir.IntType(_LANES)),
                builder.gep(quarters, [place(mask, vectors, at)]),
            )
    return context.get_dummy_value()


def _mark_near(
    _: Any,
    rows: Any,
    row_terms: Any,
    top: Any,
    panels: Any,
    terms: Any,
    panel: Any,
    masks: Any,
    slot: Any,
) -> Any:
    """For ROWS rows from `top`, set masks[row, slot] to a bit for each near point of the panel.

    `rows[row]` holds signed bytes in fours, and `panels[panel, four, point]` unsigned ones. A pair
    is near if (start + product)·scale·row's scale − offset ≥ least, where `row_terms[row]` holds
    the start as an int32, the row's scale and the least, and `terms[panel]` scales and offsets.
    """
    from numba import types

    number = types.int64
    return types.none(rows, row_terms, number, panels, terms, number, masks, number), _generate


mark_near: Any = intrinsic(_mark_near)
