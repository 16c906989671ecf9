//! The addresses of a cluster's nodes, as people type them.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

const MOST_NODES: usize = 1000;

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    /// A name in lower case, or an IP address with no brackets.
    pub host: String,
    pub port: u16,
}

#[derive(Clone)]
pub struct Nodes(pub Vec<Node>);

impl FromStr for Node {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = |text: &str| {
            let (host, port) = text.rsplit_once(':')?;
            let is_name = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
            let host = match host.strip_prefix('[') {
                Some(ip) => ip.strip_suffix(']')?.parse::<IpAddr>().ok()?.to_string(),
                None => host.bytes().all(is_name).then(|| host.to_ascii_lowercase())?,
            };
            let is_reachable = !host.is_empty() && host != "0.0.0.0" && host != "::";
            is_reachable.then_some(Self { host, port: port.parse().ok().filter(|&port| port > 0)? })
        };
        parse(text.trim()).ok_or_else(|| {
            format!("{text:?} is not a host and port that clients can reach, such as 10.0.0.1:7788 or [::1]:7788")
        })
    }
}

/// Without brackets, as Redis clients expect.
impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

impl FromStr for Nodes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let words = text.split(|letter: char| letter == ',' || letter.is_whitespace());
        let mut nodes = Vec::new();
        for word in words.filter(|word| !word.is_empty()) {
            let node = word.parse()?;
            if nodes.contains(&node) {
                return Err(format!("{node} is listed twice"));
            } else if nodes.len() == MOST_NODES {
                return Err(format!("there are more than {MOST_NODES} nodes"));
            }
            nodes.push(node);
        }
        if nodes.is_empty() { Err("the list is empty".into()) } else { Ok(Self(nodes)) }
    }
}
