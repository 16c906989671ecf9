//! What signals ask of the server.

#[derive(PartialEq)]
pub enum Request {
    Stop,
    Reload,
}

#[cfg(unix)]
pub use unix::Signals;
#[cfg(windows)]
pub use windows::Signals;

#[cfg(unix)]
mod unix {
    use tokio::signal::unix::{Signal, SignalKind, signal};

    use super::Request;

    pub struct Signals([Signal; 3]);

    impl Signals {
        pub fn new() -> std::io::Result<Self> {
            // Each would end the process. Log rotation scripts send the first two, and a write past
            // `ulimit -f` raises the last. Tokio keeps its handler for good.
            for ignored in [libc::SIGUSR1, libc::SIGUSR2, libc::SIGALRM, libc::SIGXFSZ] {
                drop(signal(SignalKind::from_raw(ignored))?);
            }
            let [interrupt, terminate, hangup] =
                [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()]
                    .map(signal);
            Ok(Self([interrupt?, terminate?, hangup?]))
        }

        pub async fn next(&mut self) -> Request {
            let [interrupt, terminate, hangup] = &mut self.0;
            tokio::select! {
                _ = interrupt.recv() => Request::Stop,
                _ = terminate.recv() => Request::Stop,
                _ = hangup.recv() => Request::Reload,
            }
        }
    }
}

#[cfg(windows)]
mod windows {
    use super::Request;

    pub struct Signals(tokio::signal::windows::CtrlC);

    impl Signals {
        pub fn new() -> std::io::Result<Self> {
            tokio::signal::windows::ctrl_c().map(Self)
        }

        pub async fn next(&mut self) -> Request {
            self.0.recv().await;
            Request::Stop
        }
    }
}
