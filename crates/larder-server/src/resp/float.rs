//! Floats as Redis reads and writes them, with the same digits on every machine.
//!
//! It adds to strings and fields in x86's 80-bit format and prints 17 decimals, which is why 0.1
//! and 0.2 make 0.3. Scores are doubles, printed with 17 significant digits.

use std::io::Write;

use rustc_apfloat::ieee::{Double, X87DoubleExtended as Wide};
use rustc_apfloat::{Float, Round, Status};

use super::call::Failure;
use super::parser;

pub const NOT_A_FLOAT: Failure = Failure::fixed("ERR value is not a valid float");

pub fn parse(text: &[u8]) -> Option<Wide> {
    let mut text = str::from_utf8(text).ok().filter(|text| text.len() < 5120)?.to_ascii_lowercase();
    let magnitude = text.strip_prefix(['+', '-']).unwrap_or(&text);
    if ["inf", "infinity"].contains(&magnitude) {
        return Some(Wide::INFINITY);
    } else if !magnitude.starts_with("0x") {
        // The standard library is stricter about the form.
        text.parse::<f64>().ok().filter(|number| !number.is_nan())?;
    } else if !magnitude.contains('p') {
        text += "p0";
    }
    let parsed = Wide::from_str_r(&text, Round::NearestTiesToEven).ok()?;
    let vanished = parsed.value.is_zero() && parsed.status.contains(Status::UNDERFLOW);
    (parsed.value.is_finite() && !vanished).then_some(parsed.value)
}

/// `None` if the sum is not finite.
pub fn sum(a: Wide, b: Wide) -> Option<String> {
    const SCALE: u128 = 10_u128.pow(17);
    let sum = Some((a + b).value).filter(|sum| sum.is_finite())?;
    let (mantissa, exponent) =
        (sum.to_bits() as u64, (sum.to_bits() >> 64 & 0x7fff) as i32 - 16_383 - 63);
    let digits = if exponent >= 0 {
        doubled(mantissa, exponent)
    } else {
        let (scaled, shift) = (u128::from(mantissa) * SCALE, exponent.unsigned_abs().min(127));
        // To the nearest, and a tie to the even one.
        let rounded = (scaled + (1 << (shift - 1)) - 1 + (scaled >> shift & 1)) >> shift;
        let text = format!("{}.{:017}", rounded / SCALE, rounded % SCALE);
        text.trim_end_matches('0').trim_end_matches('.').into()
    };
    Some(if sum.is_negative() && digits != "0" { format!("-{digits}") } else { digits })
}

/// `number` times two to the `times`, in decimal.
fn doubled(number: u64, times: i32) -> String {
    const BASE: u128 = 10_u128.pow(19);
    let mut limbs = vec![u128::from(number) % BASE, u128::from(number) / BASE];
    for done in (0..times).step_by(60) {
        let mut carry = 0;
        for limb in &mut limbs {
            let wide = (*limb << (times - done).min(60)) + carry;
            (*limb, carry) = (wide % BASE, wide / BASE);
        }
        limbs.push(carry);
    }
    let text: String = limbs.iter().rev().map(|limb| format!("{limb:019}")).collect();
    text.trim_start_matches('0').into()
}

/// What C's `strtod` makes of the whole text, unless that is NaN, and whether it was in range.
fn parse_double(text: &[u8]) -> Option<(f64, bool)> {
    let text = str::from_utf8(text).ok()?;
    let magnitude = text.strip_prefix(['+', '-']).unwrap_or(text);
    if let [b'0', b'x' | b'X', ..] = magnitude.as_bytes() {
        let exponent = if text.contains(['p', 'P']) { "" } else { "p0" };
        let text = Some(text).filter(|text| text.len() < 5120)?.to_ascii_lowercase() + exponent;
        let parsed = Double::from_str_r(&text, Round::NearestTiesToEven).ok()?;
        let number = f64::from_bits(parsed.value.to_bits() as u64);
        return Some((
            number,
            number.is_finite() && (number != 0.0 || parsed.status == Status::OK),
        ));
    }
    let number = text.parse::<f64>().ok().filter(|number| !number.is_nan())?;
    let mut digits = magnitude.bytes().take_while(|&byte| byte == b'.' || byte.is_ascii_digit());
    let is_extreme = number == 0.0 || number.is_infinite();
    Some((number, !is_extreme || !digits.any(|digit| digit > b'0')))
}

#[inline]
pub fn parse_score(text: &[u8]) -> Option<f64> {
    match parser::integer(text) {
        Some(number) => Some(number as f64),
        None => parse_double(text).and_then(|(number, is_in_range)| is_in_range.then_some(number)),
    }
}

/// The end of a range of scores, which Redis reads more leniently than a score.
pub fn parse_bound(text: &[u8]) -> Option<f64> {
    if text.is_empty() { Some(0.0) } else { Some(parse_double(text.trim_ascii_start())?.0) }
}

/// A double as C's `%.17g` prints it.
#[derive(Default)]
pub struct Digits {
    bytes: [u8; 32],
    len: usize,
}

impl Digits {
    pub fn of(number: f64) -> Self {
        let (mut text, magnitude) = (Self::default(), number.abs());
        text.push(if number.is_sign_negative() { b"-" } else { b"" });
        if magnitude < 1e17 && magnitude as u64 as f64 == magnitude {
            text.push(itoa::Buffer::new().format(magnitude as u64).as_bytes());
        } else if magnitude.is_finite() {
            text.push_rounded(magnitude);
        } else {
            text.push(if magnitude.is_nan() { b"nan" } else { b"inf" });
        }
        text
    }

    fn push(&mut self, bytes: &[u8]) {
        self.bytes[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    fn push_rounded(&mut self, magnitude: f64) {
        // One digit, a point, sixteen digits, an "e" and the exponent.
        let mut scientific = [b' '; 24];
        write!(&mut scientific[..], "{magnitude:.16e}").expect("it takes at most 23 bytes");
        let exponent = parser::integer(scientific[19..].trim_ascii_end()).unwrap_or(0);
        scientific[1] = scientific[0];
        let digits = &scientific[1..18];
        let used = digits.iter().rposition(|&digit| digit != b'0').map_or(0, |last| last + 1);
        if let -4..0 = exponent {
            self.push(&b"0.000"[..(1 - exponent) as usize]);
            return self.push(&digits[..used]);
        }
        let is_plain = (0..17).contains(&exponent);
        let whole = if is_plain { exponent as usize + 1 } else { 1 };
        self.push(&digits[..whole]);
        if used > whole {
            self.push(b".");
            self.push(&digits[whole..used]);
        }
        if !is_plain {
            self.push(if exponent < 0 { b"e-" } else { b"e+" });
            self.push(if exponent.abs() < 10 { b"0" } else { b"" });
            self.push(itoa::Buffer::new().format(exponent.abs()).as_bytes());
        }
    }
}

impl AsRef<[u8]> for Digits {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
