//! Redis adds floats in x86's 80-bit format and prints 17 decimals, which is why 0.1 and 0.2 make
//! 0.3. This gives the same digits on every machine.

use rustc_apfloat::ieee::X87DoubleExtended as Wide;
use rustc_apfloat::{Float, Round, Status};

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
