//! UDP: a socket of the host for each pair of a guest's port and a remote address, and the forwarded ports.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4};
use std::time::Instant;

use mio::net::UdpSocket;
use mio::{Interest, Token};
use smoltcp::wire::{IPV4_HEADER_LEN, UDP_HEADER_LEN};

use super::config::{DNS_PORT, Forward};
use super::link::Link;
use super::{EPHEMERAL_PORTS, Host, UserNetwork};

/// The one that has been silent longest makes way for a new one.
const MAX_FLOWS: usize = 128;
const MAX_CALLERS: usize = 1024;
const MAX_PAYLOAD: usize = u16::MAX as usize - IPV4_HEADER_LEN - UDP_HEADER_LEN;
/// Other sockets get a turn after so many datagrams.
const BATCH: usize = 16;

/// The guest's end, the remote address as the guest sees it, and whether this is the relay to the resolver.
type FlowKey = (SocketAddrV4, Ipv4Addr, bool);

struct Flow {
    socket: Watched,
    /// Answers are taken only from this address, and a resolver's only from this port.
    target: SocketAddr,
    used: Instant,
}

struct Watched {
    socket: UdpSocket,
    token: Token,
    readable: bool,
}

impl Watched {
    fn bind(address: SocketAddr, host: &mut Host) -> io::Result<Watched> {
        let mut socket = UdpSocket::bind(address)?;
        Ok(Watched { token: host.watch(&mut socket, Interest::READABLE)?, socket, readable: false })
    }

    /// Passes on a batch of what has arrived, and says whether there may be more.
    fn read(&mut self, buffer: &mut [u8], mut take: impl FnMut(SocketAddr, &[u8])) -> bool {
        for _ in 0..if self.readable { BATCH } else { 0 } {
            let Ok((count, from)) = self.socket.recv_from(buffer) else {
                self.readable = false;
                break;
            };
            take(from, &buffer[..count]);
        }
        self.readable
    }
}

struct Forwarded {
    socket: Watched,
    guest: SocketAddrV4,
}

/// Those who have sent to forwarded ports. To the guest, each is a port of the gateway.
#[derive(Default)]
struct Callers {
    /// The forward's index and the caller's address.
    known: Vec<(usize, SocketAddr)>,
    replaced: usize,
}

impl Callers {
    fn port(&mut self, caller: (usize, SocketAddr)) -> u16 {
        let index = self.known.iter().position(|known| *known == caller).unwrap_or_else(|| {
            if self.known.len() < MAX_CALLERS {
                self.known.push(caller);
                return self.known.len() - 1;
            }
            self.replaced = (self.replaced + 1) % MAX_CALLERS;
            self.known[self.replaced] = caller;
            self.replaced
        });
        EPHEMERAL_PORTS.start + index as u16
    }

    fn at(&self, port: u16) -> Option<(usize, SocketAddr)> {
        self.known.get(usize::from(port.checked_sub(EPHEMERAL_PORTS.start)?)).copied()
    }
}

pub struct Udp {
    flows: HashMap<FlowKey, Flow>,
    forwards: Vec<Forwarded>,
    callers: Callers,
    buffer: Vec<u8>,
}

impl Udp {
    pub fn new() -> Udp {
        Udp { flows: HashMap::new(), forwards: Vec::new(), callers: Callers::default(), buffer: vec![0; MAX_PAYLOAD] }
    }

    /// Returns where it listens.
    pub fn forward(&mut self, rule: &Forward, host: &mut Host) -> io::Result<SocketAddr> {
        let socket = Watched::bind(rule.host.into(), host)?;
        self.forwards.push_mut(Forwarded { socket, guest: rule.guest }).socket.socket.local_addr()
    }

    /// Sends a guest's datagram on. Returns false if it may not or cannot go there.
    pub fn send(
        &mut self,
        from: SocketAddrV4,
        to: SocketAddrV4,
        data: &[u8],
        network: &UserNetwork,
        host: &mut Host,
    ) -> bool {
        if let Some((index, caller)) = self.callers.at(to.port())
            && (*to.ip(), from) == (network.gateway, self.forwards[index].guest)
        {
            return was_sent(self.forwards[index].socket.socket.send_to(data, caller));
        }
        let Some(target) = network.route(to) else { return false };
        let key = (from, *to.ip(), to == SocketAddrV4::new(network.dns, DNS_PORT));
        if !self.flows.contains_key(&key) {
            let Ok(socket) = Watched::bind((local_address(target.ip()), 0).into(), host) else { return false };
            let stalest = self.flows.iter().min_by_key(|(_, flow)| flow.used).map(|(key, _)| *key);
            if let Some(stalest) = stalest.filter(|_| self.flows.len() == MAX_FLOWS) {
                self.flows.remove(&stalest);
            }
            self.flows.insert(key, Flow { socket, target, used: Instant::now() });
        }
        self.flows.get_mut(&key).is_some_and(|flow| {
            flow.used = Instant::now();
            was_sent(flow.socket.socket.send_to(data, target))
        })
    }

    pub fn ready(&mut self, token: Token) {
        let flows = self.flows.values_mut().map(|flow| &mut flow.socket);
        let sockets = flows.chain(self.forwards.iter_mut().map(|forward| &mut forward.socket));
        sockets.filter(|socket| socket.token == token).for_each(|socket| socket.readable = true);
    }

    /// Passes what has arrived to the guests, and says whether there may be more.
    pub fn receive(&mut self, link: &mut Link, network: &UserNetwork) -> bool {
        let mut more = false;
        for (&(guest, remote, is_relay), flow) in &mut self.flows {
            more |= flow.socket.read(&mut self.buffer, |from, data| {
                if from == flow.target || from.ip() == flow.target.ip() && !is_relay {
                    flow.used = Instant::now();
                    link.send_udp(
                        SocketAddrV4::new(remote, if is_relay { DNS_PORT } else { from.port() }),
                        guest,
                        data,
                    );
                }
            });
        }
        for (index, forward) in self.forwards.iter_mut().enumerate() {
            more |= forward.socket.read(&mut self.buffer, |from, data| {
                link.send_udp(
                    SocketAddrV4::new(network.gateway, self.callers.port((index, from))),
                    forward.guest,
                    data,
                );
            });
        }
        more
    }
}

/// A socket that talks to loopback listens nowhere else.
fn local_address(target: IpAddr) -> IpAddr {
    match (target, target.is_loopback()) {
        (IpAddr::V4(_), true) => Ipv4Addr::LOCALHOST.into(),
        (IpAddr::V4(_), false) => Ipv4Addr::UNSPECIFIED.into(),
        (IpAddr::V6(_), true) => Ipv6Addr::LOCALHOST.into(),
        (IpAddr::V6(_), false) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

/// A datagram that finds the host's buffer full is lost, as on any network.
fn was_sent(outcome: io::Result<usize>) -> bool {
    outcome.err().is_none_or(|error| crate::network::is_transient(&error))
}
