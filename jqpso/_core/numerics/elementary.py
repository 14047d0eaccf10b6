"""Elementary functions as short polynomials, which vectorise where XLA would call the C library."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqpso._core.numerics.arrays import materialise

SINE_RANGE = 1e6
_LARGE = 1e15

# ln(1 + t) / t, interpolated at the Chebyshev points of [1/√2 − 1, √2 − 1].
_LOG = (1, -0.49999997, 0.33333671, -0.25001148, 0.19972050, -0.16588489, 0.14834787, -0.14159647, 0.08787266)
_ARTANH = [2 / power for power in range(1, 23, 2)]
# √2 erf⁻¹(x) / x in powers of t = 32 / (12 − ln(1 − x²)) − 5/3, interpolated at the Chebyshev points of [−1, 1].
_QUANTILE = (
    3.55955880372806, -3.01290233061781, 0.742585499716938, -0.388007866877298, 0.423085455511014,
    0.032903007894975, 0.033270235581822, -0.194160340989115, -0.044454326324772, 0.072115964036952,
    0.091760303995765, -0.018385820323344, -0.055353432280068, -0.023736670611475, 0.020642027967867,
    0.028438306282234, 0.006422959538261, -0.019237864050796, -0.015701041578424, 0.007042385809224,
    0.014083936209194, -0.000061330091733, -0.008338971241072, -0.001725898042679, 0.003540446074855,
    0.001067516058614, -0.00103061151113, -0.000314039716664, 0.000184484454534, 0.000037728648125,
    -0.000014379936521,
)  # fmt: skip
# (sin r / r − 1) / r² and (cos r − 1) / r² in powers of r², interpolated at the Chebyshev points of [0, (π/2)²].
_SINE = (
    -0.16666666666666666, 0.008333333333333316, -0.00019841269841254955, 2.755731921915843e-06,
    -2.5052107616384595e-08, 1.6058977272815506e-10, -7.643969031052769e-13, 2.731428986122616e-15,
)  # fmt: skip
_COSINE = (
    -0.5, 0.04166666666666634, -0.0013888888888860676, 2.4801587292437113e-05,
    -2.755731776616188e-07, 2.0876630792310255e-09, -1.1464687487845909e-11, 4.627646089543635e-14,
)  # fmt: skip
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)
# π/2 as Cody and Waite split it: the first two pieces are so short that their multiples are exact.
_QUARTER_TURN = {
    "float32": (1.5703125, 0.0004837512969970703, 7.549789954891882e-08),
    "float64": (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21),
}


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Evaluate by Horner's rule, lowest power first. The even and odd powers form two chains, which a CPU overlaps."""

    def horner(coefficients: Sequence[float]) -> Array:
        result = jnp.full_like(x, coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            result = result * square + coefficient
        return result

    square = x * x
    return coefficients[0] + x * (horner(coefficients[1::2]) + x * horner(coefficients[2::2]))


def _taylor(first_power: int, terms: int, scale: float = 1.0) -> list[float]:
    """The coefficients of the sine's series from power 1, or of the cosine's from power 0, at `scale * x`."""
    powers = range(first_power, first_power + 2 * terms, 2)
    return [(-1) ** (power // 2) * scale**power / math.factorial(power) for power in powers]


def _nearest(x: Array) -> Array:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


def log_inverse(u: Array) -> Array:
    """Return ln(1/u) for float32 `u` in (0, 1), in a quarter of the instructions of a general logarithm."""
    bits = lax.bitcast_convert_type(u, jnp.int32)
    exponent = (bits - 0x3F3504F3) >> 23  # leaves a mantissa in [1/√2, √2)
    t = lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32) - 1
    return exponent.astype(jnp.float32) * -math.log(2) - t * _polynomial(t, _LOG)


@jax.custom_jvp
def log(x: Array) -> Array:
    """Return ln x to two ulps, for positive and finite `x`."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a mantissa in [1/√2, √2)
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * _polynomial(s * s, _ARTANH)


def any_log(x: Array) -> Array:
    """Return `log`, and what `jnp.log` gives where `x` is not positive or not finite."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    return jnp.where((x > 0) & (x < jnp.inf), log(x), jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan)))


def normal_quantile(u: Array) -> Array:
    """Return the standard normal distribution's quantile, to 13 digits, for `u` at least 2⁻⁵³ from 0 and from 1."""
    if u.dtype != jnp.float64:
        return math.sqrt(2) * lax.erf_inv(2 * u - 1)
    return (2 * u - 1) * _polynomial(materialise(32 / (12 - log(4 * u * (1 - u))) - 5 / 3), _QUANTILE)


@jax.custom_jvp
def exp(x: Array) -> Array:
    """Return eˣ to two ulps. It stays between e⁻⁷⁰⁸ and e⁷⁰⁹."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    x = jnp.where(x < -708, -708, jnp.where(x > 709, 709, x))
    k = _nearest(x * (1 / math.log(2)))
    two_to_the_k = lax.bitcast_convert_type(lax.bitcast_convert_type(k + (2.0**52 + 1023), jnp.int64) << 52, x.dtype)
    return two_to_the_k * _polynomial(x - k * _LN2[0] - k * _LN2[1], [1 / math.factorial(i) for i in range(14)])


log.defjvps(lambda tangent, _, x: tangent / x)
exp.defjvps(lambda tangent, value, _: tangent * value)


def compressed(x: Array) -> Array:
    """Return values in the same order, with those beyond ±1e15 drawn in so far that their squares are finite."""
    size = jnp.minimum(jnp.abs(x), jnp.finfo(x.dtype).max)
    return jnp.where(size > _LARGE, jnp.sign(x) * _LARGE * (1 + jnp.log(size / _LARGE) / 16), x)


def sin_pi_squared(x: Array) -> Array:
    """Return sin²(πx) to a few ulps, for any `x`."""
    r = x - _nearest(x)
    return jnp.square(r * _polynomial(r * r, _taylor(1, 11 if x.dtype == jnp.float64 else 7, math.pi)))


def sine(x: Array, quarter_turns: int = 0) -> Array:
    """Return sin(x + quarter_turns · π/2) to two ulps, for |x| below `SINE_RANGE`; in float32, below 1e4."""
    quarters = _nearest(x * (2 / math.pi))
    for piece in _QUARTER_TURN[x.dtype.name]:
        x -= quarters * piece
    terms, square = 9 if x.dtype == jnp.float64 else 6, x * x
    sin, cos = x + x * square * _polynomial(square, _taylor(3, terms - 1)), _polynomial(square, _taylor(0, terms))
    quadrant = quarters.astype(jnp.int32) + quarter_turns
    value = jnp.where(quadrant & 1 == 0, sin, cos)
    return jnp.where(quadrant & 2 == 0, value, -value)


def short_sine(x: Array, is_cosine: bool) -> Array:
    """Return the sine or the cosine of float64 `x` below `SINE_RANGE`, in half the instructions of `sine`.

    The sine is good to three ulps. The cosine is good to 4e-16, which near its zeros is what rounding `x` costs.
    """
    halves = _nearest(x * (1 / math.pi))
    for piece in _QUARTER_TURN["float64"]:
        x -= halves * (2 * piece)
    square = x * x
    value = 1 + square * _polynomial(square, _COSINE) if is_cosine else x + x * square * _polynomial(square, _SINE)
    if not is_cosine:  # as an arcsine needs it
        value = jnp.where(value < 1, value, 1)
        value = jnp.where(value > -1, value, -1)
    is_odd = lax.bitcast_convert_type(halves + 1.5 * 2.0**52, jnp.int64) << 63
    return lax.bitcast_convert_type(lax.bitcast_convert_type(value, jnp.int64) ^ is_odd, x.dtype)
