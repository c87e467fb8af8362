// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Logarithms and powers, by linear interpolation in two tables that are computed at compile time.

use crate::Fix;

const STEPS: usize = 256;

/// log₂(1 + i/256) with 31 fraction bits. Squaring a number shifts one bit out of its logarithm.
const LOG2: [u32; STEPS + 1] = {
    let mut table = [1 << 31; STEPS + 1];
    let mut i = 0;
    while i < STEPS {
        let mut x = ((STEPS + i) as u128) << 54;
        let (mut log, mut bit) = (0, 0);
        while bit < 31 {
            x = (x * x) >> 62;
            let carry = (x >> 63) as u32;
            log = (log << 1) | carry;
            x >>= carry;
            bit += 1;
        }
        table[i] = log;
        i += 1;
    }
    table
};

/// 2^(i/256) − 1 with 31 fraction bits, from the series of the exponential.
const EXP2: [u32; STEPS + 1] = {
    let mut table = [1 << 31; STEPS + 1];
    let mut i = 0;
    while i < STEPS {
        let x = Fix::LN_2.to_bits() as u128 * i as u128;
        let (mut sum, mut term, mut n) = (0, 1 << 62, 1);
        while n < 16 {
            term = ((term * x) >> 40) / n;
            sum += term;
            n += 1;
        }
        table[i] = (sum >> 31) as u32;
        i += 1;
    }
    table
};

/// The table's value at `fraction` · 2⁻³², in ulps.
#[inline]
fn interpolate(table: &[u32; STEPS + 1], fraction: u32) -> u64 {
    let index = (fraction >> 24) as usize;
    let (low, high) = (u64::from(table[index]), u64::from(table[index + 1]));
    (low << 1) + ((high.wrapping_sub(low).wrapping_mul(u64::from(fraction & 0xff_ffff))) >> 23)
}

impl Fix {
    /// log₂ of an integer, within 3·10⁻⁶. 0 counts as 1.
    #[inline]
    pub fn log2_of(value: u64) -> Self {
        let value = value.max(1);
        let zeros = value.leading_zeros();
        let fraction = ((value << zeros) >> 31) as u32;
        Self::from_bits((i64::from(63 - zeros) << 32) + interpolate(&LOG2, fraction) as i64)
    }

    /// log₂, within 3·10⁻⁶. Zero and negative numbers count as 1 ulp, which gives −32.
    #[inline]
    pub fn log2(self) -> Self {
        Self::log2_of(self.to_bits().max(1) as u64) - Self::int(32)
    }

    /// 2 to this power, within a relative 10⁻⁶ plus 1 ulp.
    #[inline]
    pub fn exp2(self) -> Self {
        let mantissa = (1 << 32) + interpolate(&EXP2, self.to_bits() as u32) as i64;
        match self.to_bits() >> 32 {
            31.. => Self::MAX,
            whole @ 0.. => Self::from_bits(mantissa << whole),
            whole @ -33.. => Self::from_bits(mantissa >> -whole),
            _ => Self::ZERO,
        }
    }

    /// `self` to the power `exponent`, within a relative (1 + 2.1·|exponent|)·10⁻⁶ plus 1 ulp for
    /// exponents up to 1000. Zero and negative bases count as 1 ulp.
    #[inline]
    pub fn pow(self, exponent: Self) -> Self {
        (self.log2() * exponent).exp2()
    }
}
