//! Exact arithmetic on JSON numbers, for counters.

use std::fmt;

/// The most digits that a counter has, before and after its point together. That many always fit.
pub(crate) const MOST_DIGITS: u32 = 38;

/// The number `digits / 10^scale`, with no zero at the end of its fraction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Decimal {
    digits: i128,
    scale: u32,
}

impl Decimal {
    /// Reads a JSON number. Gives none for any other JSON, and for too many digits.
    pub(crate) fn parse(json: &str) -> Option<Self> {
        let (number, exponent) = json.split_once(['e', 'E']).unwrap_or((json, "0"));
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let fraction = fraction.trim_end_matches('0');
        let digits: i128 = [whole, fraction].concat().parse().ok()?;
        let scale = i64::try_from(fraction.len()).ok()? - i64::from(exponent.parse::<i32>().ok()?);
        match u32::try_from(scale.abs()).ok()? {
            places if scale >= 0 => Self::new(digits, places),
            zeros => Self::new(digits.checked_mul(10_i128.checked_pow(zeros)?)?, 0),
        }
    }

    pub(crate) fn checked_add(self, other: Self) -> Option<Self> {
        let scale = self.scale.max(other.scale);
        let [a, b] = [self, other].map(|n| n.digits.checked_mul(10_i128.pow(scale - n.scale)));
        Self::new(a?.checked_add(b?)?, scale)
    }

    pub(crate) fn negated(self) -> Self {
        Self {
            digits: -self.digits,
            ..self
        }
    }

    fn new(mut digits: i128, mut scale: u32) -> Option<Self> {
        if digits == 0 {
            return Some(Self::default());
        }
        while scale > 0 && digits % 10 == 0 {
            (digits, scale) = (digits / 10, scale - 1);
        }
        let fits = scale <= MOST_DIGITS && digits.unsigned_abs() < 10_u128.pow(MOST_DIGITS);
        fits.then_some(Self { digits, scale })
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (size, unit) = (self.digits.unsigned_abs(), 10_u128.pow(self.scale));
        let sign = if self.digits < 0 { "-" } else { "" };
        match self.scale as usize {
            0 => write!(f, "{sign}{size}"),
            places => write!(f, "{sign}{}.{:0places$}", size / unit, size % unit),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(a: &str, b: &str) -> Option<String> {
        let sum = Decimal::parse(a)?.checked_add(Decimal::parse(b)?)?;
        Some(sum.to_string())
    }

    #[test]
    fn sums_are_exact() {
        for (a, b, expected) in [
            ("0.1", "0.2", "0.3"),
            ("9007199254740992", "1", "9007199254740993"),
            ("1.50", "1.5", "3"),
            ("-0.05", "0", "-0.05"),
            ("1e3", "-25E-3", "999.975"),
            ("1E+2", "-100.0", "0"),
        ] {
            assert_eq!(sum(a, b).as_deref(), Some(expected), "{a} + {b}");
        }
    }

    #[test]
    fn what_does_not_fit_is_not_rounded() {
        let largest = "9".repeat(38);
        assert_eq!(sum(&largest, "0"), Some(largest.clone()));
        for other in [
            "1",
            "0.1",
            "1e400",
            "1e-400",
            "1e99999999999",
            "\"1\"",
            "true",
        ] {
            assert_eq!(sum(&largest, other), None, "{other}");
        }
    }
}
