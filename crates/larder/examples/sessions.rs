//! Login sessions that end after a spell of disuse, with a message when one does.

use std::thread::sleep;
use std::time::Duration;

use larder::{Cache, Cause, Error};

const IDLE: Duration = Duration::from_millis(300);

fn main() -> Result<(), Error> {
    let sessions = Cache::builder()
        .default_ttl(IDLE)
        .sweep_interval(IDLE / 10)
        .on_removal_for([Cause::Expired], |gone| {
            println!("{} timed out", gone.value.escape_ascii())
        })
        .build()?;
    sessions.set_many(&[("token-1", "the busy user"), ("token-2", "the idle user")])?;
    for _ in 0..5 {
        sleep(IDLE / 3);
        if let Some(user) = sessions.get_and_touch("token-1", IDLE)? {
            println!("{} made a request", user.escape_ascii());
        }
    }
    Ok(())
}
