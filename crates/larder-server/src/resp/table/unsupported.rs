//! The commands that Redis has and Larder lacks. Only these are counted by name, so that a client
//! cannot invent labels.

use std::sync::LazyLock;

use crate::resp::call::Args;

/// Those of Redis 7.0, and the later ones that caching clients try. It is sorted. CLIENT
/// MAINT_NOTIFICATIONS is left out: clients send it on connecting, and expect most servers to refuse.
const LIST: &str = "\
    acl asking bgrewriteaof bitcount bitfield bitfield_ro bitop bitpos blmove blmpop blpop brpop
    brpoplpush bzmpop bzpopmax bzpopmin client|caching client|capa client|getredir
    client|no-evict client|no-touch client|pause client|reply
    client|tracking client|trackinginfo client|unblock client|unpause cluster|addslots
    cluster|addslotsrange cluster|bumpepoch cluster|count-failure-reports cluster|countkeysinslot
    cluster|delslots cluster|delslotsrange cluster|failover cluster|flushslots cluster|forget
    cluster|getkeysinslot cluster|links cluster|meet cluster|replicas cluster|replicate
    cluster|reset cluster|saveconfig cluster|set-config-epoch cluster|setslot cluster|slaves
    command|docs command|getkeys command|getkeysandflags command|list config|rewrite debug delex
    delifeq digest dump failover fcall fcall_ro function|delete function|dump function|kill
    function|list function|load function|restore function|stats geoadd geodist geohash geopos
    georadius georadius_ro georadiusbymember georadiusbymember_ro geosearch geosearchstore getbit
    hexpire hexpireat hexpiretime hgetdel hgetex hpersist hpexpire hpexpireat hpexpiretime hpttl
    hsetex httl latency|doctor latency|graph latency|history latency|reset lcs lindex linsert llen
    lmove lmpop lolwut lpop lpos lpush lpushx lrange lrem lset ltrim memory|doctor
    memory|malloc-stats memory|purge memory|stats migrate module monitor msetex object|freq
    object|idletime object|refcount pfadd pfcount pfdebug pfmerge pfselftest psubscribe psync
    publish pubsub punsubscribe replconf replicaof restore restore-asking rpop rpoplpush rpush
    rpushx script|debug sentinel setbit shutdown slaveof sort sort_ro spublish ssubscribe
    subscribe sunsubscribe swapdb sync unsubscribe wait waitaof xack xadd xautoclaim xclaim xdel
    xgroup xinfo xlen xpending xrange xread xreadgroup xrevrange xsetid xtrim";

pub static NAMES: LazyLock<Vec<&str>> = LazyLock::new(|| LIST.split_whitespace().collect());

/// The place in [`NAMES`] of the command that `args` call.
pub fn unsupported(args: Args<'_>) -> Option<usize> {
    let word = |at| {
        Some(
            str::from_utf8(args.get(at).filter(|word| word.len() <= 32)?)
                .ok()?
                .to_ascii_lowercase(),
        )
    };
    let (name, place) = (word(0)?, |name: &str| NAMES.binary_search(&name).ok());
    place(&name).or_else(|| place(&format!("{name}|{}", word(1)?)))
}

#[cfg(test)]
mod tests {
    use super::NAMES;
    use crate::resp::table::named;
    use crate::stats::MOST_UNSUPPORTED;

    #[test]
    fn the_list_is_sorted_and_holds_no_command_that_we_have() {
        assert!(NAMES.is_sorted() && NAMES.len() <= MOST_UNSUPPORTED);
        assert_eq!(NAMES.iter().find(|name| named(name.as_bytes()).is_some()), None);
    }
}
