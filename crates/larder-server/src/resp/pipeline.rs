//! One Redis connection: it parses what it has read, prefetches those keys, answers in order, and
//! writes once.
//!
//! Many clients write a whole pipeline before they read anything, so it must go on reading while
//! replies wait. It then holds whichever is smaller, the commands or their replies: a command runs
//! only while the unsent replies are fewer bytes than the commands that wait.

use std::io::{self, IoSlice};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::ReadBuf;
use tokio::task::block_in_place;

use super::call::Failure;
use super::input::Input;
use super::output::Output;
use super::parser::{self, Fault};
use super::session::{SHORT, Session};
use crate::budget::{Lease, UNCOUNTED};
use crate::net::Link;
use crate::net::deadline::State;
use crate::service::Service;
use crate::service::clients::Client;
use crate::stats::{Cause, Counter};

/// Replies are offered to the socket after this many more bytes, even in the middle of a pipeline.
const BURST: usize = 64 << 10;
const NOT_RUN: Failure = Failure::fixed(
    "OOM not run: the pipeline is too long to buffer; read replies while sending, or send less",
);

/// What becomes of commands.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Running,
    /// The pipeline outgrew its limit. Each further command gets an error, so that the client can
    /// finish writing and learn which did not run. To close would make many send it all again.
    Refusing,
    /// Input is read and dropped until the last reply has gone.
    Closing,
}

pub struct Pipeline<'a> {
    service: &'a Service,
    session: Session,
    input: Input,
    out: Output,
    mode: Mode,
    /// Commands that were refused, whose errors are not yet in `out`.
    refused: u64,
    /// The commands that wait, as counted against the limit on those.
    backlog: Lease,
    has_input_ended: bool,
    needs_flush: bool,
    /// How much had been read when the server began to stop.
    read_before_stop: Option<u64>,
}

impl<'a> Pipeline<'a> {
    pub fn new(service: &'a Service, client: Arc<Client>) -> Self {
        Self {
            service,
            session: Session::new(client, service),
            input: Input::new(),
            out: Output::new(&service.budget),
            mode: Mode::Running,
            refused: 0,
            backlog: Lease::default(),
            has_input_ended: false,
            needs_flush: false,
            read_before_stop: None,
        }
    }

    /// Makes it end once it has answered the commands that have begun to arrive.
    pub fn stop(&mut self) {
        self.read_before_stop = Some(self.input.received());
    }

    pub fn poll(&mut self, link: &mut Link, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = self.poll_exchanges(link, context);
        let mut activity = self.session.publish(&self.out);
        (activity.unread_bytes, activity.input_capacity) =
            (self.input.held(), self.input.capacity());
        poll
    }

    fn poll_exchanges(
        &mut self,
        link: &mut Link,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            // Other connections get a turn, even if this one never has to wait.
            ready!(tokio::task::coop::poll_proceed(context)).made_progress();
            if link.is_cut() {
                return Poll::Ready(Ok(()));
            } else if self.session.client.is_killed() {
                link.report(Cause::Killed, "closed a client at another's CLIENT KILL");
                return Poll::Ready(Ok(()));
            }
            let may_block = self.service.scripts.may_block_workers() && self.input.held() > 0;
            let mut answer = || self.answer(|| link.is_cut());
            let has_parsed = if may_block { block_in_place(answer) } else { answer() };
            if has_parsed {
                link.deadline.progress(State::Receiving);
            }
            let is_sent = self.poll_send(link, context)?.is_ready();
            if self.input.has_command() && self.has_room() || is_sent && self.refused > 0 {
                continue;
            } else if self.has_answered_all() {
                self.close();
            }
            if is_sent && self.mode == Mode::Closing {
                return Poll::Ready(Ok(()));
            }
            let Poll::Pending = self.poll_receive(link, context, is_sent)? else { continue };
            // No more of the refused pipeline waits in the socket, unless the read only had to yield.
            if self.mode == Mode::Refusing && is_sent && self.input.held() == 0 {
                ready!(tokio::task::coop::poll_proceed(context)).made_progress();
                self.close();
                continue;
            }
            ready!(link.deadline.poll_expired(context));
            if link.deadline.state() != State::Stalled {
                link.report_timeout(link.deadline.state());
                return Poll::Ready(Ok(()));
            }
            let limit = self.service.backlog.limit();
            let what = format!(
                "refused the rest of a pipeline whose replies were not read: all such commands may \
                 take {limit} bytes, a quarter of --max-buffered"
            );
            link.report(Cause::PipelineTooLong, what);
            self.mode = Mode::Refusing;
        }
    }

    /// Whether there will be no more commands to answer.
    fn has_answered_all(&self) -> bool {
        let answered = self.input.received() - self.input.held() as u64;
        !self.input.has_command()
            && (self.has_input_ended || self.read_before_stop.is_some_and(|read| answered >= read))
    }

    /// Whether another command may be answered now.
    #[inline]
    fn has_room(&self) -> bool {
        let unsent = self.out.held();
        let usual = if self.session.is_authenticated { BURST } else { UNCOUNTED / 4 };
        self.mode == Mode::Refusing
            || !self.out.is_strained() && (unsent < usual || unsent < self.input.held())
    }

    /// Answers a burst of commands. Unless it has none left, it leaves the next one parsed. Returns
    /// whether it parsed anything.
    fn answer(&mut self, is_cut: impl Fn() -> bool) -> bool {
        let (enough, mut count, mut has_parsed) = (self.out.position() + BURST, 0, false);
        let mut needs_clock = true;
        while self.mode != Mode::Closing {
            if !self.input.has_command() {
                if !self.parse() {
                    break;
                }
                (has_parsed, needs_clock) = (true, true);
                continue;
            } else if !self.has_room() || self.out.position() >= enough || is_cut() {
                break;
            } else if std::mem::take(&mut needs_clock) {
                self.session.tick = self.service.stats.clock.raw();
            }
            self.session.is_repeated = self.input.repeats(SHORT) && self.out.held() + SHORT < BURST;
            let Some((args, found)) = self.input.pop() else { break };
            count += 1;
            if self.mode == Mode::Refusing {
                self.refused += 1;
                continue;
            }
            self.session.answer(self.service, &mut self.out, args, found);
            if self.session.is_closing {
                self.close();
            }
        }
        while self.refused > 0 && self.out.unsent_len() < UNCOUNTED / 2 {
            self.refused -= 1;
            self.error(&NOT_RUN);
        }
        self.service.stats.add(Counter::Answered, count);
        has_parsed
    }

    /// Parses a batch. False if there was nothing whole to parse.
    fn parse(&mut self) -> bool {
        let limits = parser::Limits {
            is_authenticated: self.session.is_authenticated,
            longest_argument: self.service.max_value_len().max(larder::Cache::MAX_KEY_LEN),
        };
        let fault = match self.input.parse(limits) {
            Ok(has_parsed) => {
                if let Some(keys) = self.input.keys_to_prefetch() {
                    self.session.cache(self.service).prefetch(keys);
                }
                self.sample_keys();
                return has_parsed;
            }
            Err(fault) => fault,
        };
        let (cause, text) = match fault {
            Fault::Protocol(text) => (Cause::ProtocolError, text),
            Fault::TooLarge(text) => (Cause::TooLarge, text),
            Fault::NoMemory => {
                self.close_for_lack_of_room();
                return false;
            }
            Fault::Http => {
                let what = "closed a client that sent HTTP to the Redis port";
                self.session.report(self.service, Cause::ProtocolError, what);
                self.close();
                return false;
            }
        };
        self.close_with(&Failure::incident(cause, format!("ERR Protocol error: {text}")));
        false
    }

    /// Once for a batch, so that it adds nothing to each command.
    #[inline]
    fn sample_keys(&self) {
        let hot_keys = &self.service.stats.hot_keys;
        if self.input.has_command()
            && self.session.is_authenticated
            && let Some(sample) = hot_keys.choose(self.input.batch_len())
            && let Some(keys) = self.input.keys_at(sample.at)
        {
            hot_keys.record(sample, keys);
        }
    }

    fn poll_send(&mut self, link: &mut Link, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.out.next_unsent().is_empty() {
            let Poll::Ready(count) =
                link.poll_write(context, &[IoSlice::new(self.out.next_unsent())])?
            else {
                self.out.seal();
                return Poll::Pending;
            };
            if count == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            } else if self.out.mark_sent(count) {
                link.deadline.progress(State::Replying);
            }
            link.deadline.progress(State::Stalled);
            self.needs_flush = true;
        }
        if self.needs_flush {
            ready!(link.poll_flush(context))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }

    /// Reads if there is room, and puts the deadline in the state that the connection is in.
    fn poll_receive(
        &mut self,
        link: &mut Link,
        context: &mut Context<'_>,
        is_sent: bool,
    ) -> Poll<io::Result<()>> {
        if self.mode == Mode::Closing {
            self.input.discard();
        }
        let (service, held) = (self.service, self.input.held());
        let waiting = if self.input.has_command() { held } else { 0 };
        let may_wait = (self.session.is_authenticated || waiting < UNCOUNTED / 4)
            && self.backlog.resize(&service.backlog, waiting).is_ok();
        let room = may_wait.then(|| self.input.room(&service.budget).ok()).flatten();
        link.deadline.enter(match room {
            None if waiting > 0 && !self.has_input_ended => State::Stalled,
            _ if !is_sent => State::Replying,
            _ if held > 0 => State::Receiving,
            _ => State::Idle,
        });
        match room {
            _ if self.has_input_ended => return Poll::Pending,
            None if waiting > 0 => return Poll::Pending,
            None => self.close_for_lack_of_room(),
            Some(room) => {
                // In steps, so that a backlog cannot pass its limit by much.
                let len = if waiting > 0 { room.len().min(BURST) } else { room.len() };
                let count = ready!(link.poll_read(context, &mut ReadBuf::new(&mut room[..len])))?;
                self.input.filled(count);
                self.has_input_ended = count == 0;
                link.deadline.progress(State::Idle);
            }
        }
        Poll::Ready(Ok(()))
    }

    fn error(&mut self, failure: &Failure) {
        self.out.begin_reply();
        self.session.error(self.service, &mut self.out, failure);
    }

    fn close_for_lack_of_room(&mut self) {
        let text = "OOM there is no room to buffer the request";
        self.close_with(&Failure::incident(Cause::BuffersFull, text));
    }

    fn close_with(&mut self, failure: &Failure) {
        // Otherwise it would be taken for the reply to an earlier command.
        if self.refused == 0 {
            self.error(failure);
        }
        self.close();
    }

    fn close(&mut self) {
        self.mode = Mode::Closing;
        self.input.discard();
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::Pipeline;
    use crate::net::{Address, Peer};
    use crate::service::{Limits, Service, Setup};

    #[test]
    fn the_usual_commands_allocate_nothing() {
        let cache = larder::Cache::builder().build().unwrap();
        let service =
            Service::new(cache, Limits::default(), Setup::default(), crate::resp::names());
        service.slowlog.threshold.store(-1, std::sync::atomic::Ordering::Relaxed);
        let address = Address::Tcp(([127, 0, 0, 1], 0).into());
        let peer = Peer { remote: address.clone(), local: address, descriptor: 0 };
        let listed = service.clients.register(peer, Waker::noop().clone(), 0);
        let mut pipeline = Pipeline::new(&service, listed.client.clone());
        let commands = b"*3\r\n$3\r\nSET\r\n$1\r\na\r\n$1\r\n1\r\nGET a\nSET b 2 EX 100\nINCR a\n\
            MSET c 3 d 4\nMGET a b c e\nEXISTS c d\nEXPIRE c 50\nSETNX a 5\nDEL e f\nPING\n";
        let mut round = || {
            pipeline.input.room(&service.budget).unwrap()[..commands.len()]
                .copy_from_slice(commands);
            pipeline.input.filled(commands.len());
            pipeline.answer(|| false);
            let replies = pipeline.out.next_unsent();
            assert!(replies.ends_with(b"$1\r\n3\r\n$-1\r\n:2\r\n:1\r\n:0\r\n:0\r\n+PONG\r\n"));
            pipeline.out.mark_sent(replies.len());
        };
        (0..10).for_each(|_| round());
        assert_eq!(allocation_counter::measure(|| (0..100).for_each(|_| round())).count_total, 0);
    }
}
