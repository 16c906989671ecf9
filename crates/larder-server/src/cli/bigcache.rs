//! The command line of BigCache's server, turned into ours.

use std::ffi::OsString;

use crate::units;

/// Go takes one dash or two before any flag. No arguments at all start its server too.
pub fn is_meant(arguments: &[OsString]) -> bool {
    arguments.first().is_none_or(|first| {
        let first = first.to_string_lossy();
        first.starts_with('-') && !["-h", "--help", "-V"].contains(&&*first)
    })
}

pub fn translate(arguments: &[OsString], has_resp_port: bool) -> Result<Vec<OsString>, String> {
    let mut ours = vec![OsString::from("serve")];
    // Whoever replaces BigCache's server does not expect a second port to open.
    if !has_resp_port {
        ours.push("--resp-port=none".into());
    }
    let mut arguments = arguments.iter();
    while let Some(argument) = arguments.next() {
        let text = argument.to_string_lossy();
        let flag = text.strip_prefix("--").or(text.strip_prefix('-'));
        let flag = flag.ok_or(format!("unexpected argument '{text}'"))?;
        let (name, attached) =
            flag.split_once('=').map_or((flag, None), |(name, value)| (name, Some(value)));
        let mut value = || {
            let value = attached.map(OsString::from).or_else(|| arguments.next().cloned());
            value.ok_or(format!("-{name} needs a value"))
        };
        let (flag, value): (&str, OsString) = match name {
            "port" => ("port", value()?),
            "logfile" => ("log-file", value()?),
            "max" => match number(name, value()?)? {
                0 => ("max-memory", "none".into()),
                mebibytes => ("max-memory", format!("{mebibytes}MiB").into()),
            },
            "lifetime" => match value()? {
                time if units::any_duration(&time.to_string_lossy())
                    .is_some_and(|time| time.is_zero()) =>
                {
                    ("ttl", "none".into())
                }
                time => ("ttl", time),
            },
            "shards" => ("shards", number(name, value()?)?.min(16_384).to_string().into()),
            "maxInWindow" => ("expected-entries", number(name, value()?)?.to_string().into()),
            // It sizes BigCache's first allocation. We have none to size.
            "maxShardEntrySize" => number(name, value()?).map(|_| ("", OsString::new()))?,
            "v" if is_on(name, attached)? => ("log-level", "debug".into()),
            "version" if is_on(name, attached)? => return Ok(vec!["--version".into()]),
            "help" => return Ok(vec!["--help".into()]),
            "v" | "version" => continue,
            _ => {
                return Err(format!(
                    "'{text}' is not a flag of BigCache's server; for Larder's own flags, start with 'larder serve'"
                ));
            }
        };
        if !value.is_empty() || !["", "log-file"].contains(&flag) {
            ours.push([format!("--{flag}=").into(), value].into_iter().collect());
        }
    }
    Ok(ours)
}

fn number(name: &str, value: OsString) -> Result<u64, String> {
    let text = value.to_string_lossy();
    text.trim()
        .parse()
        .map_err(|_| format!("invalid value '{text}' for '-{name}': expected a whole number"))
}

fn is_on(name: &str, value: Option<&str>) -> Result<bool, String> {
    match value.unwrap_or("true") {
        "1" | "t" | "T" | "true" | "True" | "TRUE" => Ok(true),
        "0" | "f" | "F" | "false" | "False" | "FALSE" => Ok(false),
        text => Err(format!("invalid value '{text}' for '-{name}': expected true or false")),
    }
}
