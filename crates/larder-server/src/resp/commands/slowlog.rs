//! SLOWLOG, and LATENCY as Redis answers it with its latency monitor and tracking off.

use crate::resp::call::{Call, Outcome, fail, integer, wrong_subcommand_arity};
use crate::service::snapshots::unix_seconds;

pub fn get(call: &mut Call<'_, '_>) -> Outcome {
    if call.args.len() > 3 {
        return wrong_subcommand_arity(call.args);
    }
    let Ok(count @ -1..) = call.args.get(2).map_or(Ok(10), integer) else {
        return fail("ERR count should be greater than or equal to -1");
    };
    let (log, out) = (call.service.slowlog.entries(), &mut *call.out);
    let entries = log.newest_first.iter().take(count.try_into().unwrap_or(usize::MAX));
    out.array(entries.len());
    for entry in entries {
        out.array(6);
        out.integer(entry.id);
        out.integer(unix_seconds(entry.ended));
        out.integer(entry.micros);
        out.array(entry.words.len());
        entry.words.iter().for_each(|word| out.bulk(word));
        out.bulk(&entry.address);
        out.bulk(&entry.client_name);
    }
    Ok(())
}

pub fn len(call: &mut Call<'_, '_>) -> Outcome {
    Ok(call.out.integer(call.service.slowlog.entries().newest_first.len()))
}

pub fn reset(call: &mut Call<'_, '_>) -> Outcome {
    call.service.slowlog.entries().newest_first.clear();
    Ok(call.out.ok())
}

pub fn latest_latencies(call: &mut Call<'_, '_>) -> Outcome {
    Ok(call.out.array(0))
}

pub fn latency_histograms(call: &mut Call<'_, '_>) -> Outcome {
    Ok(call.out.map(0))
}
