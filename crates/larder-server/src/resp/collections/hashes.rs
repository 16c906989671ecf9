//! The commands that only hashes have.

use super::access::{read, write};
use super::packed::Shape::Hash;
use crate::resp::call::{Call, Failure, Outcome, fail, integer, wrong_arity};
use crate::resp::float::{self, NOT_A_FLOAT};
use crate::resp::parser;

/// HSET and HMSET.
pub fn set(call: &mut Call<'_, '_>) -> Outcome {
    let (args, mut added) = (call.args, 0);
    if !args.len().is_multiple_of(2) {
        return wrong_arity(call.name);
    }
    let pairs = (1..args.len() / 2).map(|pair| (&args[2 * pair], &args[2 * pair + 1]));
    write(call, Hash, |hash, _| {
        hash.reserve(pairs.clone().map(|(field, value)| (field, value.len())))?;
        for (field, value) in pairs {
            hash.update(field, |old| {
                added += usize::from(old.is_none());
                Ok(Some(value))
            })?;
        }
        Ok(())
    })?;
    Ok(if call.name == "hset" { call.out.integer(added) } else { call.out.ok() })
}

pub fn set_if_absent(call: &mut Call<'_, '_>) -> Outcome {
    let args = call.args;
    write(call, Hash, |hash, out| {
        Ok(out.integer(hash.update(&args[2], |old| Ok(old.is_none().then_some(&args[3])))?))
    })
}

pub fn get(call: &mut Call<'_, '_>) -> Outcome {
    let args = call.args;
    read(call, Hash, |hash, out| Ok(out.optional(hash.get(&args[2])?.map(|field| field.value))))
}

pub fn get_many(call: &mut Call<'_, '_>) -> Outcome {
    let fields = call.args.from(2);
    read(call, Hash, |hash, out| {
        out.array(fields.len());
        fields.clone().try_for_each(|name| Ok(out.optional(hash.get(name)?.map(|got| got.value))))
    })
}

pub fn value_length(call: &mut Call<'_, '_>) -> Outcome {
    let args = call.args;
    read(call, Hash, |hash, out| {
        Ok(out.integer(hash.get(&args[2])?.map_or(0, |field| field.value.len())))
    })
}

/// HGETALL, HKEYS and HVALS.
pub fn all(call: &mut Call<'_, '_>) -> Outcome {
    let (has_fields, has_values) = (call.name != "hvals", call.name != "hkeys");
    read(call, Hash, |hash, out| {
        if has_fields && has_values {
            out.map(hash.len())
        } else {
            out.array(hash.len())
        }
        for record in hash.records() {
            let record = record?;
            if has_fields {
                out.bulk(record.member);
            }
            if has_values {
                out.bulk(record.value);
            }
        }
        Ok(())
    })
}

pub fn add(call: &mut Call<'_, '_>) -> Outcome {
    const NOT_AN_INTEGER: Failure = Failure::fixed("ERR hash value is not an integer");
    let (args, mut sum, mut digits) = (call.args, 0, itoa::Buffer::new());
    let amount = integer(&args[3])?;
    write(call, Hash, |hash, _| {
        hash.update(&args[2], |old| {
            let old = old.map_or(Some(0), parser::integer).ok_or(NOT_AN_INTEGER)?;
            sum = old.checked_add(amount).ok_or(larder::Error::Overflow)?;
            Ok(Some(digits.format(sum)))
        })
    })?;
    Ok(call.out.integer(sum))
}

pub fn add_float(call: &mut Call<'_, '_>) -> Outcome {
    let args = call.args;
    let amount = float::parse(&args[3]).ok_or(NOT_A_FLOAT)?;
    if rustc_apfloat::Float::is_infinite(amount) {
        return fail("ERR value is NaN or Infinity");
    }
    write(call, Hash, |hash, out| {
        hash.update(&args[2], |old| {
            let Some(old) = float::parse(old.unwrap_or(b"0")) else {
                return fail("ERR hash value is not a float");
            };
            let Some(sum) = float::sum(old, amount) else {
                return fail("ERR increment would produce NaN or Infinity");
            };
            out.bulk(&sum);
            Ok(Some(sum))
        })
    })
    .map(drop)
}
