"""An in-place complex FFT of length 2^k or 3 x 2^k, on rows (real, imaginary, real, ...).

The inverse transform goes from natural to digit-reversed order, and the forward one, its transpose,
goes back. Between them only pointwise work is done, so the order is never undone. With samples in
the lanes the butterflies need no shuffles, and each twiddle is loaded once for eight transforms.
"""

from mimc_dist.spde.kernels.compiling import inlined, merged
from mimc_dist.spde.kernels.simd import Lanes, Numbers, Rows

#: The complex rows that fit the L1 cache. Larger transforms are finished a block at a time.
_BLOCK = 128
_SINE_OF_A_THIRD = 0.75**0.5


@inlined
def _turn(re: Lanes, im: Lanes, cosine: float, sine: float) -> tuple[Lanes, Lanes]:
    return re * cosine - im * sine, re * sine + im * cosine


@inlined
def _inverse_pass(z: Rows, length: int, size: int, twiddles: Numbers) -> None:
    """Apply one radix-4 pass to `length` values, splitting each transform of `size` into four."""
    quarter = size >> 1  # in rows
    start = 0
    while start < 2 * length:  # A range with a variable step would cost a division.
        w = twiddles + 3 * quarter
        for j in range(start, start + quarter, 2):
            a, b, c, d = z + j, z + (j + quarter), z + (j + 2 * quarter), z + (j + 3 * quarter)
            pr, pi, mr, mi = a[0] + c[0], a[1] + c[1], a[0] - c[0], a[1] - c[1]
            qr, qi, nr, ni = b[0] + d[0], b[1] + d[1], b[0] - d[0], b[1] - d[1]
            a[0], a[1] = pr + qr, pi + qi
            b[0], b[1] = _turn(pr - qr, pi - qi, w[2], w[3])
            c[0], c[1] = _turn(mr - ni, mi + nr, w[0], w[1])
            d[0], d[1] = _turn(mr + ni, mi - nr, w[4], w[5])
            w = w + 6
        start += 2 * size


@inlined
def _forward_pass(z: Rows, length: int, size: int, twiddles: Numbers) -> None:
    quarter = size >> 1
    start = 0
    while start < 2 * length:
        w = twiddles + 3 * quarter
        for j in range(start, start + quarter, 2):
            a, b, c, d = z + j, z + (j + quarter), z + (j + 2 * quarter), z + (j + 3 * quarter)
            bi, br = _turn(b[1], b[0], w[2], w[3])  # swapped parts turn the other way
            ci, cr = _turn(c[1], c[0], w[0], w[1])
            di, dr = _turn(d[1], d[0], w[4], w[5])
            pr, pi, qr, qi = a[0] + br, a[1] + bi, a[0] - br, a[1] - bi
            mr, mi, nr, ni = cr + dr, ci + di, ci - di, dr - cr
            a[0], a[1], c[0], c[1] = pr + mr, pi + mi, pr - mr, pi - mi
            b[0], b[1], d[0], d[1] = qr + nr, qi + ni, qr - nr, qi - ni
            w = w + 6
        start += 2 * size


@inlined
def _inverse_leaves(z: Rows, length: int, size: int, mirror: float) -> None:
    """The last pass, of size 2 or 4, with no twiddles. Odd outputs are multiplied by `mirror`."""
    for leaf in range(length >> (size >> 1)):
        a = z + 2 * size * leaf
        if size == 2:
            ar, ai, br, bi = a[0], a[1], a[2], a[3]
            a[0], a[1], a[2], a[3] = ar + br, ai + bi, (ar - br) * mirror, (ai - bi) * mirror
        else:
            pr, pi, mr, mi = a[0] + a[4], a[1] + a[5], a[0] - a[4], a[1] - a[5]
            qr, qi, nr, ni = a[2] + a[6], a[3] + a[7], a[2] - a[6], a[3] - a[7]
            a[0], a[1], a[2], a[3] = pr + qr, pi + qi, (pr - qr) * mirror, (pi - qi) * mirror
            a[4], a[5], a[6], a[7] = mr - ni, mi + nr, (mr + ni) * mirror, (mi - nr) * mirror


@inlined
def _forward_leaves(z: Rows, length: int, size: int, mirror: float) -> None:
    for leaf in range(length >> (size >> 1)):
        a = z + 2 * size * leaf
        br, bi = a[2] * mirror, a[3] * mirror
        pr, pi, qr, qi = a[0] + br, a[1] + bi, a[0] - br, a[1] - bi
        if size == 2:
            a[0], a[1], a[2], a[3] = pr, pi, qr, qi
        else:
            dr, di = a[6] * mirror, a[7] * mirror
            mr, mi, nr, ni = a[4] + dr, a[5] + di, a[5] - di, dr - a[4]
            a[0], a[1], a[4], a[5] = pr + mr, pi + mi, pr - mr, pi - mi
            a[2], a[3], a[6], a[7] = qr + nr, qi + ni, qr - nr, qi - ni


@inlined
def _butterfly_of_three(
    ar: Lanes, ai: Lanes, br: Lanes, bi: Lanes, cr: Lanes, ci: Lanes
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]:
    """The inverse transform of length 3. With real and imaginary parts swapped, the forward one."""
    pr, pi, nr, ni = br + cr, bi + ci, (br - cr) * _SINE_OF_A_THIRD, (bi - ci) * _SINE_OF_A_THIRD
    mr, mi = ar - pr * 0.5, ai - pi * 0.5
    return ar + pr, ai + pi, mr - ni, mi + nr, mr + ni, mi - nr


@inlined
def _inverse_thirds(z: Rows, third: int, twiddles: Numbers) -> None:
    """Apply the radix-3 pass, which splits a transform into three of length `third`."""
    for j in range(third):
        a, b, c, w = z + 2 * j, z + 2 * (j + third), z + 2 * (j + 2 * third), twiddles + 4 * j
        a[0], a[1], br, bi, cr, ci = _butterfly_of_three(a[0], a[1], b[0], b[1], c[0], c[1])
        b[0], b[1] = _turn(br, bi, w[0], w[1])
        c[0], c[1] = _turn(cr, ci, w[2], w[3])


@inlined
def _forward_thirds(z: Rows, third: int, twiddles: Numbers) -> None:
    for j in range(third):
        a, b, c, w = z + 2 * j, z + 2 * (j + third), z + 2 * (j + 2 * third), twiddles + 4 * j
        bi, br = _turn(b[1], b[0], w[0], w[1])
        ci, cr = _turn(c[1], c[0], w[2], w[3])
        a[1], a[0], b[1], b[0], c[1], c[0] = _butterfly_of_three(a[1], a[0], bi, br, ci, cr)


@inlined
def _largest_within(length: int, limit: int) -> int:
    while length > limit:
        length >>= 2
    return length


@merged
def inverse_fft(z: Rows, length: int, twiddles: Numbers, mirror: float) -> None:
    """The inverse FFT: z[reversed p] <- sum_k z[k] exp(2 pi i k p / length).

    The outputs with p >= length / 2 are multiplied by `mirror`.
    """
    part = length & -length  # the largest power of two that divides it
    if part < length:
        _inverse_thirds(z, part, twiddles + 3 * part)
    block = _largest_within(part, _BLOCK)
    start = 0
    while start < length:
        size = part
        while size > 4:
            if start & (size - 1) == 0:
                _inverse_pass(z + 2 * start, max(size, block), size, twiddles)
            size >>= 2
        _inverse_leaves(z + 2 * start, block, size, mirror)
        start += block


@merged
def forward_fft(z: Rows, length: int, twiddles: Numbers, mirror: float) -> None:
    """The forward FFT, which is the transpose of the inverse one."""
    part = length & -length
    block = _largest_within(part, _BLOCK)
    leaf = _largest_within(block, 4)
    stop = block
    while stop <= length:
        _forward_leaves(z + 2 * (stop - block), block, leaf, mirror)
        size = 4 * leaf
        while size <= part and stop & (size - 1) == 0:
            span = max(size, block)
            _forward_pass(z + 2 * (stop - span), span, size, twiddles)
            size <<= 2
        stop += block
    if part < length:
        _forward_thirds(z, part, twiddles + 3 * part)
