"""Numbers with no more digits than their errors support."""

import math

# More are of no use to a reader. JSON and CSV have them all.
_MAX_DIGITS = 6


def supported(value: float, *relative_errors: float | None) -> str:
    """With the t significant digits for which the largest known error is at most 5·10⁻ᵗ, and at least one."""
    known = [error for error in relative_errors if error is not None]
    for digits in range(_MAX_DIGITS, 1, -1):
        if all(error <= 5 / 10**digits for error in known):
            return _rounded(value, digits)
    return _rounded(value, 1)


def beside_interval(value: float, half_width: float) -> str:
    """Down to the place of the second digit of the `half_width`, so that the two can be added."""
    if not (0 < half_width < math.inf and 0 < abs(value) < math.inf):
        return _rounded(value, _MAX_DIGITS)
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(half_width)) + 2
    return _rounded(value, min(max(digits, 1), _MAX_DIGITS))


def _rounded(value: float, digits: int) -> str:
    """Trailing zeros are significant, so 258 to one digit is 3e+02."""
    if value == 0:
        return "0"
    return f"{value:#.{digits}g}".replace(".e", "e").removesuffix(".")
