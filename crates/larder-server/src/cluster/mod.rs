//! A fixed map from keys to nodes, in the terms of Redis Cluster. Nodes never talk to each other.

mod nodes;

use std::fmt;
use std::net::{IpAddr, ToSocketAddrs, UdpSocket};
use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail, ensure};
use crc::{CRC_16_XMODEM, CRC_64_XZ, Crc};
pub use nodes::{Node, Nodes};

pub const SLOTS: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slot(pub u16);

impl Slot {
    /// If the key has text between its first `{` and the next `}`, only that counts.
    pub fn of(key: &[u8]) -> Self {
        static CRC16: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);
        let tag = key.iter().position(|&byte| byte == b'{').and_then(|open| {
            let rest = &key[open + 1..];
            Some(&rest[..rest.iter().position(|&byte| byte == b'}').filter(|&len| len > 0)?])
        });
        Self(CRC16.checksum(tag.unwrap_or(key)) % SLOTS as u16)
    }
}

pub struct Member {
    pub node: Node,
    /// Forty hex digits, which every node derives alike from the address.
    pub id: String,
    pub slots: RangeInclusive<u16>,
    pub is_own: bool,
}

pub struct Cluster {
    members: Vec<Member>,
    own: usize,
}

impl Cluster {
    /// This node is found by the addresses and port that it serves Redis clients on, unless `own` is
    /// given.
    pub fn new(
        Nodes(nodes): &Nodes,
        own: Option<&Node>,
        ips: &[IpAddr],
        port: u16,
    ) -> Result<Self> {
        let own = match own {
            Some(own) => nodes
                .iter()
                .position(|node| node == own)
                .with_context(|| format!("--cluster-self {own} is not one of --cluster-nodes"))?,
            None => find_own(nodes, ips, port)?,
        };
        let start = |at: usize| (at * SLOTS + nodes.len() / 2) / nodes.len();
        let member = |(at, node): (usize, &Node)| Member {
            node: node.clone(),
            id: id(node),
            slots: start(at) as u16..=(start(at + 1) - 1) as u16,
            is_own: at == own,
        };
        Ok(Self { members: nodes.iter().enumerate().map(member).collect(), own })
    }

    pub fn members(&self) -> &[Member] {
        &self.members
    }

    pub fn own(&self) -> &Member {
        &self.members[self.own]
    }

    /// This node's place in the list, from one.
    pub fn own_number(&self) -> usize {
        self.own + 1
    }

    /// The node that has the slot, unless it is this one.
    pub fn other_owner(&self, Slot(slot): Slot) -> Option<&Node> {
        let at = self.members.partition_point(|member| *member.slots.end() < slot);
        (at != self.own).then(|| &self.members[at].node)
    }
}

impl fmt::Display for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (slots, count) = (&self.own().slots, self.members.len());
        let number = self.own_number();
        write!(f, "cluster-node={number}/{count} slots={}-{}", slots.start(), slots.end())
    }
}

fn id(node: &Node) -> String {
    let part = |salt| Crc::<u64>::new(&CRC_64_XZ).checksum(format!("{salt}{node}").as_bytes());
    format!("{:016x}{:016x}{:08x}", part(0), part(1), part(2) as u32)
}

fn find_own(nodes: &[Node], ips: &[IpAddr], port: u16) -> Result<usize> {
    // Binding sends nothing, and succeeds only for an address of this machine.
    let is_served = |ip: IpAddr| {
        ips.iter().any(|served| match served {
            all if all.is_unspecified() => UdpSocket::bind((ip, 0)).is_ok(),
            one => one.to_canonical() == ip.to_canonical(),
        })
    };
    let (mut own, mut unresolved) = (Vec::new(), None);
    for (at, node) in nodes.iter().enumerate().filter(|(_, node)| node.port == port) {
        match (&*node.host, port).to_socket_addrs() {
            Ok(mut found) => own.extend(found.any(|found| is_served(found.ip())).then_some(at)),
            Err(error) => _ = unresolved.get_or_insert((&node.host, error)),
        }
    }
    let mut own = own.into_iter();
    let Some(first) = own.next() else {
        if let Some((host, error)) = unresolved {
            bail!(
                "cannot find this node in --cluster-nodes, because {host} does not resolve \
                 ({error}): correct that, or name this node with --cluster-self"
            );
        }
        bail!(
            "none of --cluster-nodes is this node's Redis address, port {port} of {ips:?}: check \
             --bind and --resp-port, or name it with --cluster-self"
        )
    };
    ensure!(
        own.next().is_none(),
        "several of --cluster-nodes could be this node: name it with --cluster-self"
    );
    Ok(first)
}

#[cfg(test)]
mod tests {
    use super::{Cluster, Node, Nodes, SLOTS, Slot};

    #[test]
    fn only_the_first_tag_counts_and_only_if_it_is_not_empty() {
        // The check value of CRC-16/XMODEM is 0x31c3.
        assert_eq!(Slot::of(b"123456789"), Slot(0x31c3));
        assert_eq!(Slot::of(b"a}{123456789}{b}"), Slot(0x31c3));
        assert_eq!(Slot::of(b"a{{b}}"), Slot::of(b"{b"));
        assert_ne!(Slot::of(b"{}{123456789}"), Slot(0x31c3));
    }

    #[test]
    fn every_slot_has_one_owner_and_shares_differ_by_one_at_most() {
        for count in [1, 2, 3, 7, 1000] {
            let nodes = Nodes((1..=count).map(|port| Node { host: "a".into(), port }).collect());
            let cluster = Cluster::new(&nodes, nodes.0.last(), &[], 0).unwrap();
            let mut next = 0;
            for member in cluster.members() {
                assert!(member.slots.len().abs_diff(SLOTS / usize::from(count)) <= 1);
                for slot in member.slots.clone() {
                    let owner = Some(&member.node).filter(|_| !member.is_own);
                    assert_eq!((slot, cluster.other_owner(Slot(slot))), (next, owner));
                    next += 1;
                }
            }
            assert_eq!(usize::from(next), SLOTS);
        }
    }
}
