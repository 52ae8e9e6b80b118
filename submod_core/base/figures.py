"""Formats numbers for messages and reports."""

import math
from decimal import ROUND_CEILING, ROUND_HALF_EVEN, Context

_SIGNIFICANT_DIGITS = 6
_FACTOR_DIGITS = 4


def format_number(number: float, rounding: str = ROUND_HALF_EVEN) -> str:
    """Return a number as text, with six significant digits or all digits of its integer part.

    Thousands are separated by commas. Magnitudes below 1e-4 or from 1e15 get an exponent.

    Args:
        number: The number to format.
        rounding: A rounding mode of `decimal`. Round an upper bound up and a lower bound down, so
            that the printed bound is still valid.
    """
    if not number or not 1e-4 <= abs(number) < 1e15:
        rounded = Context(_SIGNIFICANT_DIGITS, rounding).create_decimal(number)
        return f"{float(rounded):g}"

    integer_digits = int(math.log10(abs(number))) + 1
    rounded = Context(max(_SIGNIFICANT_DIGITS, integer_digits), rounding).create_decimal(number)
    return f"{rounded.normalize():,f}"


def format_rounded_factor(factor: float) -> str:
    """Return an approximation factor for a sentence, rounded up to four significant digits."""
    rounded = Context(_FACTOR_DIGITS, ROUND_CEILING).create_decimal(factor)
    return f"{rounded.normalize():,f}"
