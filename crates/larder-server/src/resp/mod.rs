//! The Redis protocol: a connection parses what it has read, prefetches those keys, answers in
//! order, and writes once.

mod call;
mod commands;
mod float;
mod glob;
mod output;
mod parser;
mod session;
mod table;

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use call::Args;
use output::Output;
use parser::{Fault, Parser, Span};
use session::Session;
use table::Command;
use tokio::io::{AsyncRead, ReadBuf};
use tokio_util::sync::CancellationToken;

use crate::budget::{Exhausted, Lease, UNCOUNTED};
use crate::net::{Stream, Timed};
use crate::service::Service;

pub const REFUSAL: &[u8] = b"-ERR max number of clients reached\r\n";

/// Commands whose keys are prefetched together.
const BATCH: usize = 32;
/// Replies are offered to the socket after this many more bytes, even in the middle of a pipeline.
const BURST: usize = 64 << 10;

struct Parsed {
    /// Where it starts in the input, and which of the spans are its arguments.
    start: usize,
    spans: Span,
    found: Option<&'static Command>,
}

impl Parsed {
    fn args<'a>(&self, input: &'a [u8], spans: &'a [Span]) -> Args<'a> {
        Args { bytes: &input[self.start..], spans: &spans[self.spans.clone()] }
    }
}

struct Connection<'a> {
    service: &'a Service,
    session: Session,
    out: Output,
    input: Vec<u8>,
    /// The part of `input` that has been read and not yet parsed.
    unread: Span,
    lease: Lease,
    parser: Parser,
    spans: Vec<Span>,
    /// Parsed and not yet answered. It points into `input`, which must not move meanwhile.
    batch: VecDeque<Parsed>,
    /// How many of `spans` are the batch's. The rest are of a command that is still arriving.
    batch_spans: usize,
    /// What follows the batch, if it is not a command.
    fault: Option<Fault>,
    /// Whether `unread` holds no whole command.
    needs_input: bool,
    needs_flush: bool,
}

pub async fn serve(
    stream: &mut Timed<impl Stream>,
    service: &Service,
    stopping: &CancellationToken,
) {
    let mut connection = Connection::new(service);
    let result = tokio::select! {
        biased;
        result = poll_fn(|context| connection.poll(Pin::new(stream), context, false)) => result,
        () = stopping.cancelled() => poll_fn(|context| connection.poll(Pin::new(stream), context, true)).await,
    };
    if let Err(error) = result {
        tracing::debug!("a Redis connection ended: {error}");
    }
}

impl<'a> Connection<'a> {
    fn new(service: &'a Service) -> Self {
        Self {
            service,
            session: Session::new(service.next_client_id(), service),
            out: Output::new(&service.budget),
            input: vec![0; UNCOUNTED],
            unread: 0..0,
            lease: Lease::default(),
            parser: Parser::default(),
            spans: Vec::new(),
            batch: VecDeque::new(),
            batch_spans: 0,
            fault: None,
            needs_input: true,
            needs_flush: false,
        }
    }

    fn poll(
        &mut self,
        mut stream: Pin<&mut Timed<impl Stream>>,
        context: &mut Context<'_>,
        is_stopping: bool,
    ) -> Poll<io::Result<()>> {
        loop {
            // Other connections get a turn, even if this one never has to wait.
            ready!(tokio::task::coop::poll_proceed(context)).made_progress();
            self.answer();
            let is_sent = self.poll_send(stream.as_mut(), context)?.is_ready();
            if self.session.is_closing
                || is_stopping && self.unread.is_empty() && self.batch.is_empty()
            {
                return if is_sent { Poll::Ready(Ok(())) } else { Poll::Pending };
            } else if self.out.is_full() {
                return Poll::Pending;
            } else if !self.needs_input || !self.batch.is_empty() {
                continue;
            } else if self.make_room().is_err() {
                self.close_with("OOM there is no room to buffer the request");
                continue;
            }
            if is_sent && self.unread.is_empty() {
                // An empty line has no reply to end its exchange.
                stream.end_exchange();
            }
            let mut room = ReadBuf::new(&mut self.input[self.unread.end..]);
            ready!(stream.as_mut().poll_read(context, &mut room))?;
            self.unread.end += room.filled().len();
            (self.needs_input, self.session.is_closing) = (false, room.filled().is_empty());
        }
    }

    fn poll_send(
        &mut self,
        mut stream: Pin<&mut impl Stream>,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        while !self.out.unsent().is_empty() {
            match ready!(stream.as_mut().poll_write(context, self.out.unsent()))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.out.mark_sent(count),
            }
            self.needs_flush = true;
        }
        if self.needs_flush {
            ready!(stream.poll_flush(context))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }

    /// The buffer grows only as bytes arrive, whatever length was declared.
    fn make_room(&mut self) -> Result<(), Exhausted> {
        if self.unread.start > 0 {
            self.input.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
        }
        let (held, size) = (self.unread.end, self.input.len());
        let wanted = if held == size {
            (2 * size).min(self.parser.known_len().max(size + size / 8) + 1024)
        } else if held < UNCOUNTED {
            self.spans.shrink_to(BATCH * 8);
            UNCOUNTED
        } else {
            size
        };
        if wanted != size {
            let spans = if wanted > size { size_of_val(&self.spans[..]) } else { 0 };
            self.lease.resize(&self.service.budget, wanted + spans)?;
            self.input.try_reserve_exact(wanted.saturating_sub(size)).map_err(|_| Exhausted)?;
            self.input.resize(wanted, 0);
            self.input.shrink_to_fit();
        }
        Ok(())
    }

    fn answer(&mut self) {
        let (enough, mut count) = (self.out.position() + BURST, 0);
        while !self.session.is_closing && !self.out.is_full() && self.out.position() < enough {
            if let Some(parsed) = self.batch.pop_front() {
                let args = parsed.args(&self.input, &self.spans);
                self.session.answer(self.service, &mut self.out, args, parsed.found);
                count += 1;
                continue;
            }
            self.spans.drain(..std::mem::take(&mut self.batch_spans));
            match self.fault.take() {
                Some(Fault::Protocol(text)) => {
                    self.close_with(&format!("ERR Protocol error: {text}"))
                }
                Some(Fault::Http) => self.session.is_closing = true,
                None if self.needs_input => break,
                None => {
                    self.fault = self.parse_batch().err();
                    self.prefetch();
                }
            }
        }
        if count > 0 {
            self.service.metrics.resp_commands(count, std::mem::take(&mut self.out.errors));
        }
    }

    fn prefetch(&self) {
        if self.batch.len() > 1 {
            let first_key =
                |parsed: &Parsed| parsed.found?.first_key(parsed.args(&self.input, &self.spans));
            self.service.cache.prefetch(self.batch.iter().filter_map(first_key));
        }
    }

    fn parse_batch(&mut self) -> Result<(), Fault> {
        let is_authenticated = self.session.is_authenticated;
        let longest_argument = self.service.max_value_len().max(larder::Cache::MAX_KEY_LEN);
        let limits = parser::Limits { is_authenticated, longest_argument };
        // An AUTH changes the limits for the command after it.
        let most = if is_authenticated { BATCH } else { 1 };
        while self.batch.len() < most {
            let start = self.unread.start;
            let Some(len) =
                self.parser.parse(&mut self.input[self.unread.clone()], &mut self.spans, limits)?
            else {
                self.needs_input = true;
                break;
            };
            self.unread.start += len;
            let spans =
                std::mem::replace(&mut self.batch_spans, self.spans.len())..self.spans.len();
            if !spans.is_empty() {
                let found = table::find(Args {
                    bytes: &self.input[start..],
                    spans: &self.spans[spans.clone()],
                });
                self.batch.push_back(Parsed { start, spans, found: found.ok() });
            }
        }
        Ok(())
    }

    fn close_with(&mut self, error: &str) {
        self.out.begin_reply();
        self.out.error(error);
        self.session.is_closing = true;
    }
}

#[cfg(test)]
mod tests {
    use super::Connection;
    use crate::cli::{self, Command};
    use crate::service::Service;

    #[test]
    fn the_usual_commands_allocate_nothing() {
        let Ok(Command::Serve(options)) = cli::parse(vec!["larder".into(), "serve".into()]) else {
            panic!("the defaults are valid")
        };
        let service =
            Service::new(&options, larder::Cache::builder().build().unwrap(), None).unwrap();
        let mut connection = Connection::new(&service);
        let commands = b"*3\r\n$3\r\nSET\r\n$1\r\na\r\n$1\r\n1\r\nGET a\nSET b 2 EX 100\nINCR a\n\
            MSET c 3 d 4\nMGET a b c e\nEXISTS c d\nEXPIRE c 50\nSETNX a 5\nDEL e f\nPING\n";
        let mut round = || {
            connection.input[..commands.len()].copy_from_slice(commands);
            (connection.unread, connection.needs_input) = (0..commands.len(), false);
            connection.answer();
            let replies = connection.out.unsent();
            assert!(replies.ends_with(b"$1\r\n3\r\n$-1\r\n:2\r\n:1\r\n:0\r\n:0\r\n+PONG\r\n"));
            connection.out.mark_sent(replies.len());
        };
        (0..10).for_each(|_| round());
        assert_eq!(allocation_counter::measure(|| (0..100).for_each(|_| round())).count_total, 0);
    }
}
