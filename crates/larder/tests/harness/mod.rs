//! Runs tests that may hang, and tests of many cases.
#![allow(dead_code, reason = "each test file uses a part")]

use std::any::Any;
use std::fmt::Debug;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

/// Far more than any test needs on a busy machine. It is only there to end a hung one.
const TIMEOUT: Duration = Duration::from_secs(if cfg!(larder_sanitizer) { 900 } else { 240 });

/// Fails if `test` hangs. Its thread is then left to end with the process.
pub fn with_watchdog(test: impl FnOnce() + Send + 'static) {
    let (running, ended) = mpsc::channel::<()>();
    let name = thread::current().name().unwrap_or("test").to_owned();
    let worker = thread::Builder::new().name(name).spawn(move || {
        let _running = running;
        test();
    });
    assert!(ended.recv_timeout(TIMEOUT) != Err(RecvTimeoutError::Timeout), "the test hangs");
    worker.unwrap().join().unwrap_or_else(|panic| resume_unwind(panic));
}

/// Runs every case, and then names all that failed, since the pattern often shows the cause.
pub fn each_case<C: Debug>(cases: impl IntoIterator<Item = C>, test: impl Fn(&C)) {
    let (mut count, mut failures) = (0, Vec::new());
    for case in cases {
        count += 1;
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| test(&case))) {
            failures.push(format!("- {case:?}: {}", message(&*panic)));
        }
    }
    assert!(count > 0, "there are no cases");
    assert!(failures.is_empty(), "{} of {count} failed:\n{}", failures.len(), failures.join("\n"));
}

/// Every pair of one from `left` and one from `right`.
pub fn pairs<L: Copy, R>(
    left: impl IntoIterator<Item = L>,
    right: impl IntoIterator<Item = R> + Clone,
) -> impl Iterator<Item = (L, R)> {
    left.into_iter().flat_map(move |l| right.clone().into_iter().map(move |r| (l, r)))
}

/// Panics without printing, for a panic that the test expects.
pub fn panic_quietly() -> ! {
    resume_unwind(Box::new(Expected))
}

/// Runs `call`, and says whether it ended in [`panic_quietly`]. Any other panic is passed on.
pub fn unwinds(call: impl FnOnce()) -> bool {
    match catch_unwind(AssertUnwindSafe(call)) {
        Ok(()) => false,
        Err(panic) if panic.is::<Expected>() => true,
        Err(panic) => resume_unwind(panic),
    }
}

struct Expected;

fn message(panic: &(dyn Any + Send)) -> &str {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic with no message")
}
