"""The innermost loops of the neighbour searches and of triangular solves, as LLVM vector code.

The compiler's own vectorization keeps the running sums in memory, and takes five times as long.
LLVM splits these vectors into whatever registers the processor has.
"""

from functools import partial
from typing import Any

from llvmlite import ir

from .compiling import intrinsic

LANES = 32
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ZERO = _VECTOR([0.0] * LANES)


def _vector_at(builder: Any, array: Any, index: Any) -> Any:
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [index])


def _broadcast(builder: Any, value: Any) -> Any:
    zero = ir.VectorType(value.type, LANES)([0.0] * LANES)
    first = builder.insert_element(zero, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, zero, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))


def _in_all_lanes(builder: Any, pointer: Any) -> Any:
    return _broadcast(builder, builder.load(pointer))


def _near_mask(boxes: bool) -> Any:
    """A function (points, row, groups, reach, group, squared) → a bit for each lane in reach.

    `groups[group, axis]` holds one coordinate of LANES points, or for boxes their low ends
    followed by their high ends. The squared distances from `points[row]` go to `squared`. The
    reach is one number, or an array with one for each lane of each group.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from numba.core import cgutils

        points, groups, squared = (
            context.make_array(signature.args[at])(context, builder, arguments[at])
            for at in (0, 2, 5)
        )
        row, group = arguments[1], arguments[4]
        width = builder.extract_value(points.shape, 1)
        vector_at = partial(_vector_at, builder)

        def larger(a: Any, b: Any) -> Any:
            return builder.select(builder.fcmp_ordered(">", a, b), a, b)

        total = cgutils.alloca_once_value(builder, _ZERO)
        with cgutils.for_range(builder, width) as axis:
            cell = builder.add(builder.mul(row, width), axis.index)
            x = _in_all_lanes(builder, builder.gep(points.data, [cell]))
            line = builder.mul(
                builder.add(builder.mul(group, width), axis.index), row.type(1 + boxes)
            )
            gap = builder.fsub(builder.load(vector_at(groups, line), align=8), x)
            if boxes:
                high = builder.load(vector_at(groups, builder.add(line, row.type(1))), align=8)
                gap = larger(larger(gap, builder.fsub(x, high)), _ZERO)
            square = builder.fmul(gap, gap, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), square, flags=["contract"]), total)
        sums = builder.load(total)
        builder.store(sums, vector_at(squared, row.type(0)), align=8)
        if arguments[3].type == ir.DoubleType():
            reach = _broadcast(builder, arguments[3])
        else:
            reaches = context.make_array(signature.args[3])(context, builder, arguments[3])
            reach = builder.load(vector_at(reaches, group), align=8)
        near = builder.fcmp_ordered("<", sums, reach)
        return builder.zext(builder.bitcast(near, ir.IntType(LANES)), ir.IntType(64))

    def typed(
        _: Any, points: Any, row: Any, groups: Any, reach: Any, group: Any, squared: Any
    ) -> Any:
        from numba import types

        return types.int64(points, types.int64, groups, reach, types.int64, squared), generate

    return intrinsic(typed)


near_points = _near_mask(boxes=False)
near_boxes = _near_mask(boxes=True)


def _lanes_above(_: Any, values: Any, start: Any, offsets: Any, first: Any, least: Any) -> Any:
    """A bit for each lane with values[start + lane] − offsets[first + lane] ≥ least, in float32."""
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def loaded(at: int) -> Any:
            data = context.make_array(signature.args[at])(context, builder, arguments[at]).data
            singles = ir.VectorType(ir.FloatType(), LANES).as_pointer()
            return builder.load(
                builder.bitcast(builder.gep(data, [arguments[at + 1]]), singles), align=4
            )

        above = builder.fcmp_ordered(
            ">=", builder.fsub(loaded(0), loaded(2)), _broadcast(builder, arguments[4])
        )
        return builder.zext(builder.bitcast(above, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(values, types.int64, offsets, types.int64, types.float32), generate


lanes_above: Any = intrinsic(_lanes_above)


def _lowest_bit(_: Any, mask: Any) -> Any:
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


lowest_bit: Any = intrinsic(_lowest_bit)


def _substitute(_: Any, line: Any, solved: Any, i: Any) -> Any:
    """In each lane, solved[i] = (solved[i] − Σ line[j]·solved[j] over j < i) / line[i]."""
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from numba.core import cgutils

        line, solved = (
            context.make_array(signature.args[at])(context, builder, arguments[at]) for at in (0, 1)
        )
        i = arguments[2]
        own = _vector_at(builder, solved, i)
        total = cgutils.alloca_once_value(builder, builder.load(own, align=8))
        with cgutils.for_range(builder, i) as j:
            weight = _in_all_lanes(builder, builder.gep(line.data, [j.index]))
            earlier = builder.load(_vector_at(builder, solved, j.index), align=8)
            term = builder.fmul(weight, earlier, flags=["contract"])
            builder.store(builder.fsub(builder.load(total), term, flags=["contract"]), total)
        diagonal = _in_all_lanes(builder, builder.gep(line.data, [i]))
        builder.store(builder.fdiv(builder.load(total), diagonal), own, align=8)
        return context.get_dummy_value()

    if line.layout != "C" or solved.layout != "C":
        return None
    return types.none(line, solved, types.int64), generate


substitute: Any = intrinsic(_substitute)
