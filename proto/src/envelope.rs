//! The envelopes that gateways put in the user field of a Hello.

use std::fmt;

const ROUTE: &str = "__route__|";
const PEER: &str = "__peer__|";
const FORWARDED: &str = "forwarded";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Envelope<'a> {
    /// `__route__|<host:port>|<inner user>`: asks to be passed on to `target`.
    Route { target: &'a str, inner: &'a str },
    /// `__peer__|<address>`, with `|forwarded` when a client's whole session is being handed over.
    /// The address is a claim: only the token in the password proves anything.
    Peer { address: &'a str, forwarded: bool },
}

impl<'a> Envelope<'a> {
    /// `None` means that `user` is an ordinary user name.
    pub fn parse(user: &'a str) -> Option<Self> {
        if let Some(rest) = user.strip_prefix(ROUTE) {
            let (target, inner) = rest.split_once('|')?;
            return (!target.is_empty() && !inner.is_empty()).then_some(Self::Route { target, inner });
        }
        let rest = user.strip_prefix(PEER)?;
        let (address, forwarded) = match rest.split_once('|') {
            None => (rest, false),
            Some((address, FORWARDED)) => (address, true),
            Some(_) => return None,
        };
        (!address.is_empty()).then_some(Self::Peer { address, forwarded })
    }
}

impl fmt::Display for Envelope<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Route { target, inner } => write!(formatter, "{ROUTE}{target}|{inner}"),
            Self::Peer { address, forwarded: false } => write!(formatter, "{PEER}{address}"),
            Self::Peer { address, forwarded: true } => write!(formatter, "{PEER}{address}|{FORWARDED}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn envelopes_parse_and_print_back() {
        for (user, envelope) in [
            ("__route__|b:9001|alice", Envelope::Route { target: "b:9001", inner: "alice" }),
            ("__route__|b:1|__peer__|0xab", Envelope::Route { target: "b:1", inner: "__peer__|0xab" }),
            ("__peer__|0xab", Envelope::Peer { address: "0xab", forwarded: false }),
            ("__peer__|0xab|forwarded", Envelope::Peer { address: "0xab", forwarded: true }),
        ] {
            assert_eq!(Envelope::parse(user), Some(envelope));
            assert_eq!(envelope.to_string(), user);
        }
    }

    #[test]
    fn near_misses_are_ordinary_users() {
        let routes = ["__route__|b:1", "__route__||alice", "__route__|b:1|", "__ROUTE__|b:1|alice"];
        let peers = ["__peer__", "__peer__|", "__peer__|a|", "__peer__|a|b", "__peer__|a|forwarded|b"];
        for user in routes.into_iter().chain(peers).chain(["", "alice"]) {
            assert_eq!(Envelope::parse(user), None, "{user}");
        }
    }
}
