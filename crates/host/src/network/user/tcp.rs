//! TCP: the table of connections, and the forwarded ports. smoltcp speaks the protocol, as every address at once.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::{SocketAddr, SocketAddrV4};
use std::time::Duration;

use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Token};
use smoltcp::iface::{Config, Interface, SocketSet};
use smoltcp::phy::{Device, DeviceCapabilities, Medium, RxToken, TxToken};
use smoltcp::time::Instant;
use smoltcp::wire::{HardwareAddress, IpCidr, Ipv4Packet, TcpPacket};

use super::config::Forward;
use super::connection::Connection;
use super::link::{Link, MTU};
use super::{EPHEMERAL_PORTS, Host, UserNetwork};

/// Further connections are refused, so that a guest cannot use up the process's descriptors.
const MAX_CONNECTIONS: usize = 512;

/// The guest's end, and the other as the guest sees it.
type Ends = (SocketAddrV4, SocketAddrV4);

pub struct Tcp {
    interface: Interface,
    connections: HashMap<Ends, Connection>,
    forwards: Vec<(TcpListener, SocketAddrV4)>,
    next_port: u16,
    started: std::time::Instant,
}

impl Tcp {
    pub fn new(link: &mut Link, network: &UserNetwork) -> Tcp {
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = RandomState::new().hash_one(());
        let mut interface = Interface::new(config, &mut Wire { arriving: None, link }, Instant::ZERO);
        interface.update_ip_addrs(|list| list.extend([IpCidr::new(network.gateway.into(), 32)]));
        interface.set_any_ip(true);
        Tcp {
            interface,
            connections: HashMap::new(),
            forwards: Vec::new(),
            next_port: EPHEMERAL_PORTS.start,
            started: std::time::Instant::now(),
        }
    }

    fn now(&self) -> Instant {
        Instant::ZERO + self.started.elapsed().into()
    }

    /// Returns where it listens.
    pub fn forward(&mut self, rule: &Forward, host: &mut Host) -> io::Result<SocketAddr> {
        let mut listener = TcpListener::bind(rule.host.into())?;
        host.watch(&mut listener, Interest::READABLE)?;
        self.forwards.push_mut((listener, rule.guest)).0.local_addr()
    }

    /// Takes a segment from a guest.
    pub fn send(&mut self, packet: &Ipv4Packet<&[u8]>, link: &mut Link, network: &UserNetwork, host: &mut Host) {
        let Ok(segment) = TcpPacket::new_checked(packet.payload()) else { return };
        let guest = SocketAddrV4::new(packet.src_addr(), segment.src_port());
        let remote = SocketAddrV4::new(packet.dst_addr(), segment.dst_port());
        let (now, bytes) = (self.now(), packet.as_ref());
        let mut nobody = SocketSet::new(Vec::new());
        let opens = segment.syn() && !segment.ack() && !segment.rst();
        let has_room = self.connections.len() < MAX_CONNECTIONS;
        let sockets = match self.connections.get_mut(&(guest, remote)) {
            Some(connection) if connection.opening.is_some() => return,
            Some(connection) => {
                connection.stirred = true;
                &mut connection.sockets
            }
            None if opens && !segment.verify_checksum(&packet.src_addr().into(), &packet.dst_addr().into()) => return,
            None => {
                let target = network.route(remote).filter(|_| opens && has_room);
                if let Some(Ok(mut connection)) = target.map(|target| adopt(TcpStream::connect(target)?, host)) {
                    connection.opening = Some(bytes.to_vec());
                    self.connections.insert((guest, remote), connection);
                    return;
                }
                // smoltcp answers with a reset.
                &mut nobody
            }
        };
        self.interface.poll_ingress_single(now, &mut Wire { arriving: Some(bytes), link }, sockets);
    }

    pub fn ready(&mut self, token: Token) {
        self.connections.values_mut().filter(|known| known.token == token).for_each(|known| known.stirred = true);
    }

    /// Takes callers at the forwarded ports, as far as there is room.
    pub fn accept(&mut self, network: &UserNetwork, host: &mut Host) {
        for (listener, guest) in &self.forwards {
            while self.connections.len() < MAX_CONNECTIONS
                && let Ok((stream, _)) = listener.accept()
            {
                let remote = loop {
                    let next = Some(self.next_port + 1).filter(|port| EPHEMERAL_PORTS.contains(port));
                    self.next_port = next.unwrap_or(EPHEMERAL_PORTS.start);
                    let remote = SocketAddrV4::new(network.gateway, self.next_port);
                    if !self.connections.contains_key(&(*guest, remote)) {
                        break remote;
                    }
                };
                if let Ok(mut connection) = adopt(stream, host)
                    && connection.socket().connect(self.interface.context(), *guest, remote).is_ok()
                {
                    self.connections.insert((*guest, remote), connection);
                }
            }
        }
    }

    /// Moves the connections on, and returns how long it may be until the next turn.
    pub fn turn(&mut self, link: &mut Link) -> Option<Duration> {
        let (now, interface, mut patience) = (self.now(), &mut self.interface, None);
        self.connections.retain(|&(_, remote), connection| {
            let stirred = std::mem::take(&mut connection.stirred);
            if connection.opening.is_some() {
                match stirred.then(|| connection.has_connected()) {
                    None | Some(Ok(false)) => return true,
                    // A socket that does not listen refuses the segment.
                    Some(outcome) => drop(outcome.map(|_| connection.socket().listen(remote))),
                }
            }
            if stirred || interface.poll_delay(now, &connection.sockets) == Some(smoltcp::time::Duration::ZERO) {
                let opening = connection.opening.take();
                if opening.is_none() {
                    connection.relay();
                }
                interface.poll(now, &mut Wire { arriving: opening.as_deref(), link }, &mut connection.sockets);
            }
            let delay = interface.poll_delay(now, &connection.sockets).map(Duration::from);
            patience = patience.into_iter().chain(delay).min();
            !connection.is_over()
        });
        patience
    }
}

fn adopt(mut stream: TcpStream, host: &mut Host) -> io::Result<Connection> {
    stream.set_nodelay(true)?;
    let token = host.watch(&mut stream, Interest::READABLE | Interest::WRITABLE)?;
    Ok(Connection::new(stream, token))
}

/// What smoltcp takes for a network card, for the length of one call.
struct Wire<'a> {
    arriving: Option<&'a [u8]>,
    link: &'a mut Link,
}

struct Arriving<'a>(&'a [u8]);

struct Leaving<'a>(&'a mut Link);

impl Device for Wire<'_> {
    type RxToken<'a>
        = Arriving<'a>
    where
        Self: 'a;
    type TxToken<'a>
        = Leaving<'a>
    where
        Self: 'a;

    fn receive(&mut self, _: Instant) -> Option<(Arriving<'_>, Leaving<'_>)> {
        Some((Arriving(self.arriving.take()?), Leaving(self.link)))
    }

    fn transmit(&mut self, _: Instant) -> Option<Leaving<'_>> {
        Some(Leaving(self.link))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        (capabilities.medium, capabilities.max_transmission_unit) = (Medium::Ip, MTU);
        capabilities
    }
}

impl RxToken for Arriving<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}

impl TxToken for Leaving<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, write: F) -> R {
        let mut packet = vec![0; length];
        let result = write(&mut packet);
        self.0.send_packet(&packet);
        result
    }
}
