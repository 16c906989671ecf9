//! From a script's source to Luau's bytecode.
//!
//! Luau accepts more than Lua 5.1 does, and gives two things another meaning: a number joined with
//! `..` has up to 17 digits in place of 14, and `\x`, `\u` and `\z` are escapes. So the source is
//! first parsed as Lua 5.1, which also yields the edits that make Luau read it in the same way.

mod lexer;
mod parser;

use std::sync::Arc;

use mlua::chunk::Compiler;
use tokio::task::block_in_place;

use crate::budget::{Budget, Lease};
use crate::resp::call::{Failure, Outcome, fail, quoted, refuse};
use crate::service::Service;
use crate::service::scripts::{Script, Sha, Shebang};
use crate::stats::Cause;

/// Longer source takes about a millisecond or more.
const LONGEST_ON_A_WORKER: usize = 8 << 10;
/// An estimate of the compiler's memory for each byte of source.
const EXPANSION: usize = 100;

pub fn script(service: &Service, sha: Sha, source: &[u8]) -> Outcome<Arc<Script>> {
    let (shebang, body) = split_shebang(source)?;
    let compile = || chunk(&service.budget, service.scripts.source_limit, body);
    let is_long = body.len() > LONGEST_ON_A_WORKER;
    match if is_long { block_in_place(compile) } else { compile() }? {
        Ok(bytecode) => Ok(Script::new(sha, bytecode, shebang)),
        Err(why) => fail(format!("ERR Error compiling script (new function): user_script:{why}")),
    }
}

/// The compiler cannot be interrupted, so `longest` is what bounds its time. The inner error is one
/// of syntax, and starts with its line number.
pub fn chunk(
    budget: &Arc<Budget>,
    longest: usize,
    source: &[u8],
) -> Outcome<Result<Vec<u8>, String>> {
    if source.len() > longest {
        let text = format!(
            "ERR the script is longer than the limit of {longest} bytes (--max-script-size)"
        );
        return refuse(Cause::ScriptLimit, text);
    }
    let mut lease = Lease::default();
    lease.resize(budget, source.len() * EXPANSION)?;
    Ok(translate(source).and_then(|source| {
        Compiler::new().compile(source).map_err(|error| match error {
            mlua::Error::SyntaxError { message, .. } => message,
            other => other.to_string(),
        })
    }))
}

fn translate(source: &[u8]) -> Result<Vec<u8>, String> {
    let mut edits = parser::parse(source)?;
    edits.sort_by_key(|(range, _)| (range.start, range.end));
    let (mut text, mut copied) = (Vec::with_capacity(source.len()), 0);
    for (range, replacement) in edits {
        text.extend_from_slice(&source[copied..range.start]);
        text.extend_from_slice(replacement.as_bytes());
        copied = range.end;
    }
    text.extend_from_slice(&source[copied..]);
    Ok(text)
}

/// The body keeps the first line's break, so that its lines keep their numbers.
fn split_shebang(source: &[u8]) -> Outcome<(Option<Shebang>, &[u8])> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let end = memchr::memchr(b'\n', source).ok_or(Failure::fixed("ERR Invalid script shebang"))?;
    let mut words = source[..end].split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    if let Some(engine) = words.next().filter(|&engine| engine != b"#!lua") {
        return fail(format!("ERR Unexpected engine in script shebang: {}", quoted(engine)));
    }
    let mut shebang = Shebang::default();
    for word in words {
        let Some(flags) = word.strip_prefix(b"flags=") else {
            return fail(format!("ERR Unknown lua shebang option: {}", quoted(word)));
        };
        for flag in flags.split(|&byte| byte == b',').filter(|_| !flags.is_empty()) {
            match flag {
                b"no-writes" => shebang.no_writes = true,
                b"no-cluster" => shebang.no_cluster = true,
                b"allow-cross-slot-keys" => shebang.allow_cross_slot_keys = true,
                // A full cache evicts, and there are no replicas to be stale.
                b"allow-oom" | b"allow-stale" => {}
                _ => {
                    return fail(format!(
                        "ERR Unexpected flag in script shebang: {}",
                        quoted(flag)
                    ));
                }
            }
        }
    }
    Ok((Some(shebang), &source[end..]))
}

#[cfg(test)]
mod tests {
    use super::translate;

    #[test]
    fn each_operand_of_a_concatenation_is_wrapped_unless_it_is_a_string() {
        let text = translate(br"return-a+1 ..'\x'..f(b..c) == d --!optimize 2").unwrap();
        assert_eq!(
            String::from_utf8(text).unwrap().replace("__concat_operand", "C"),
            "return C(-a+1) ..'x'.. C(f( C(b).. C(c))) == d -- !optimize 2"
        );
    }

    #[test]
    fn any_run_of_tokens_is_translated_or_refused_with_its_line() {
        let tokens = "a 1 0x .. ... . ( ) { } [ ] [[ ]] [= ' \" \\ \\x -- --! \0 \n \r = , - \
                      return function end if then local for in do";
        let tokens: Vec<_> = tokens.split(' ').chain([" "]).collect();
        let (mut rng, mut accepted) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..50_000 {
            let rest: String =
                (0..rng.usize(..8)).filter_map(|_| rng.choice(&tokens).copied()).collect();
            match translate(format!("return {rest}").as_bytes()) {
                Ok(_) => accepted += 1,
                Err(why) => assert!(why.starts_with(|first: char| first.is_ascii_digit()), "{why}"),
            }
        }
        assert!(accepted > 1000);
    }
}
