//! The Redis protocol.

mod call;
mod collections;
mod commands;
mod float;
mod glob;
mod input;
mod output;
mod parser;
mod pipeline;
mod scripts;
mod session;
mod table;

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use pipeline::Pipeline;
pub use table::names;

use crate::net::Link;
use crate::service::Service;
use crate::stats::Cause;

pub async fn serve(link: &mut Link, service: Arc<Service>) {
    if !link.is_admitted {
        link.report(Cause::TooManyConnections, service.refusal_warning());
        return link.turn_away(b"-ERR max number of clients reached\r\n").await;
    }
    service.ready.wait().await;
    let waker = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
    let listed = service.clients.register(link.peer.clone(), waker, service.stats.clock.raw());
    let mut pipeline = Pipeline::new(&service, Arc::clone(&listed.client));
    let stopping = link.stopping.clone();
    let result = tokio::select! {
        biased;
        () = stopping.cancelled() => {
            pipeline.stop();
            poll_fn(|context| pipeline.poll(link, context)).await
        }
        result = poll_fn(|context| pipeline.poll(link, context)) => result,
    };
    if let Err(error) = result {
        link.report_error(error);
    }
}
