// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Division of a 128-bit product with 64-bit instructions: the kernel's `u128` division panics.

/// `a · b / divisor`, rounded down. Exact; `u64::MAX` if it does not fit or `divisor` is 0.
#[inline]
pub const fn mul_div(a: u64, b: u64, divisor: u64) -> u64 {
    let product = a as u128 * b as u128;
    let (high, low) = ((product >> 64) as u64, product as u64);
    if high >= divisor {
        u64::MAX
    } else if high == 0 {
        low / divisor
    } else {
        long_division(product, divisor)
    }
}

/// Schoolbook division in base 2³², for a quotient that fits 64 bits.
const fn long_division(dividend: u128, divisor: u64) -> u64 {
    let shift = divisor.leading_zeros();
    let (dividend, divisor) = (dividend << shift, divisor << shift);
    let (upper, rest) = quotient_digit(dividend >> 32, divisor);
    let (lower, _) = quotient_digit((rest << 32) | dividend as u32 as u128, divisor);
    (upper << 32) | lower
}

/// Quotient and remainder, where the divisor's top bit is set and the quotient fits 32 bits.
const fn quotient_digit(dividend: u128, divisor: u64) -> (u64, u128) {
    // Dividing by the upper half, rounded up, guesses at most 3 too low.
    let mut digit = (dividend >> 32) as u64 / ((divisor >> 32) + 1);
    let mut rest = dividend - digit as u128 * divisor as u128;
    let mut corrections = 0;
    while corrections < 3 {
        if rest >= divisor as u128 {
            rest -= divisor as u128;
            digit += 1;
        }
        corrections += 1;
    }
    (digit, rest)
}
