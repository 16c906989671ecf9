use crate::cluster::{Cluster, Member, SLOTS, Slot};
use crate::resp::call::{Call, Failure, Outcome, fail};

/// Refuses keys that are not all in one slot of this node.
pub fn check_keys<'k>(cluster: &Cluster, keys: impl Iterator<Item = &'k [u8]>) -> Outcome {
    let mut slots = keys.map(Slot::of);
    let Some(slot) = slots.next() else { return Ok(()) };
    if slots.any(|other| other != slot) {
        return fail("CROSSSLOT Keys in request don't hash to the same slot");
    }
    cluster.other_owner(slot).map_or(Ok(()), |node| fail(format!("MOVED {} {node}", slot.0)))
}

fn enabled<'a>(call: &Call<'a, '_>) -> Outcome<&'a Cluster> {
    let disabled = Failure::fixed("ERR This instance has cluster support disabled");
    call.service.cluster.as_ref().ok_or(disabled)
}

/// READONLY and READWRITE choose whether replicas answer, and there are none.
pub fn choose_replicas(call: &mut Call<'_, '_>) -> Outcome {
    enabled(call).map(|_| call.out.ok())
}

pub fn own_id(call: &mut Call<'_, '_>) -> Outcome {
    enabled(call).map(|cluster| call.out.bulk(&cluster.own().id))
}

pub fn key_slot(call: &mut Call<'_, '_>) -> Outcome {
    enabled(call).map(|_| call.out.integer(Slot::of(&call.args[2]).0))
}

pub fn slots(call: &mut Call<'_, '_>) -> Outcome {
    let (members, out) = (enabled(call)?.members(), &mut *call.out);
    out.array(members.len());
    for Member { node, id, slots, .. } in members {
        out.array(3);
        out.integer(*slots.start());
        out.integer(*slots.end());
        out.array(4);
        out.bulk(&node.host);
        out.integer(node.port);
        out.bulk(id);
        out.map(0);
    }
    Ok(())
}

pub fn shards(call: &mut Call<'_, '_>) -> Outcome {
    let (members, out) = (enabled(call)?.members(), &mut *call.out);
    let port = if call.service.setup.has_tls { "tls-port" } else { "port" };
    out.array(members.len());
    for Member { node, id, slots, .. } in members {
        out.map(2);
        out.bulk("slots");
        out.array(2);
        out.integer(*slots.start());
        out.integer(*slots.end());
        out.bulk("nodes");
        out.array(1);
        out.map(7);
        ["id", id, port].into_iter().for_each(|word| out.bulk(word));
        out.integer(node.port);
        ["ip", &node.host, "endpoint", &node.host, "role", "master", "replication-offset"]
            .into_iter()
            .for_each(|word| out.bulk(word));
        out.integer(0);
        ["health", "online"].into_iter().for_each(|word| out.bulk(word));
    }
    Ok(())
}

/// The port after the `@` is the one that Redis nodes gossip on.
pub fn nodes(call: &mut Call<'_, '_>) -> Outcome {
    let line = |(epoch, Member { node, id, slots, is_own }): (usize, &Member)| {
        let (own, start, end) = (if *is_own { "myself," } else { "" }, slots.start(), slots.end());
        format!("{id} {node}@0 {own}master - 0 0 {epoch} connected {start}-{end}\n")
    };
    let text: String = (1..).zip(enabled(call)?.members()).map(line).collect();
    Ok(call.out.text(&text))
}

pub fn info(call: &mut Call<'_, '_>) -> Outcome {
    let cluster = enabled(call)?;
    let count = cluster.members().len();
    Ok(call.out.text(&fields! {
        cluster_state: "ok",
        cluster_slots_assigned: SLOTS,
        cluster_slots_ok: SLOTS,
        cluster_slots_pfail: 0,
        cluster_slots_fail: 0,
        cluster_known_nodes: count,
        cluster_size: count,
        cluster_current_epoch: count,
        cluster_my_epoch: cluster.own_number(),
    }))
}
