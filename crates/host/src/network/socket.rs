//! `-netdev socket`: frames over TCP or UDP, in the form that QEMU uses.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, ToSocketAddrs};
use std::time::Duration;

use mio::net::{TcpListener, TcpStream, UdpSocket};
use mio::{Events, Interest, Registry, Token};
use socket2::{Domain, Socket, Type};

use super::cable::{self, Cable, Framing};
use super::{End, Port};
use crate::{Address, OpenError, OptionError, OptionList};

const BOTH_WAYS: Interest = Interest::READABLE.add(Interest::WRITABLE);
const DATAGRAM_BUFFER: usize = 4 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SocketNetwork(Kind);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Kind {
    Listen(Address),
    Connect(Address),
    Udp { peer: Address, local: Address },
    Multicast { group: SocketAddrV4, interface: Ipv4Addr },
}

impl SocketNetwork {
    pub(super) fn parse(options: &mut OptionList) -> Result<SocketNetwork, OptionError> {
        let refuse = |reason: &str| OptionError(reason.into());
        let kind = match ["listen", "connect", "udp", "mcast"].map(|key| options.take(key)) {
            [Some(address), None, None, None] => Kind::Listen(Address::tcp(&address)?),
            [None, Some(address), None, None] => Kind::Connect(Address::tcp(&address)?),
            [None, None, Some(peer), None] => {
                let local = options.take("localaddr").ok_or_else(|| refuse("udp needs localaddr=[HOST]:PORT"))?;
                Kind::Udp { peer: Address::tcp(&peer)?, local: Address::tcp(&local)? }
            }
            [None, None, None, Some(group)] => {
                let group = group.parse().ok().filter(|group: &SocketAddrV4| group.ip().is_multicast());
                let interface = options.take("localaddr").map_or(Ok(Ipv4Addr::LOCALHOST), |text| text.parse());
                Kind::Multicast {
                    group: group.ok_or_else(|| refuse("mcast needs a multicast ADDRESS:PORT"))?,
                    interface: interface.map_err(|_| refuse("localaddr needs an IPv4 address"))?,
                }
            }
            _ => return Err(refuse("socket needs one of listen, connect, udp and mcast")),
        };
        Ok(SocketNetwork(kind))
    }

    pub(super) fn open(&self, registry: &Registry, tell: &dyn Fn(&str)) -> Result<SocketEnd, OpenError> {
        let with_cable = |cable| SocketEnd { listener: None, cable: Some(cable) };
        let (name, opened) = match &self.0 {
            Kind::Listen(address) => (address.to_string(), listen(address, registry, tell)),
            Kind::Connect(address) => (address.to_string(), connect(address, registry).map(with_cable)),
            Kind::Udp { peer, local } => (local.to_string(), udp(peer, local, registry).map(with_cable)),
            Kind::Multicast { group, interface } => {
                (group.to_string(), multicast(*group, *interface, registry).map(with_cable))
            }
        };
        opened.map_err(|cause| OpenError::new(name, cause))
    }
}

fn resolve(address: &Address) -> io::Result<SocketAddr> {
    let found: Vec<_> = address.to_string().to_socket_addrs()?.collect();
    found.into_iter().min_by_key(SocketAddr::is_ipv6).ok_or_else(|| io::ErrorKind::AddrNotAvailable.into())
}

fn listen(address: &Address, registry: &Registry, tell: &dyn Fn(&str)) -> io::Result<SocketEnd> {
    let address = resolve(address)?;
    let mut listener = TcpListener::bind(address)?;
    registry.register(&mut listener, Token(0), Interest::READABLE)?;
    if address.port() == 0 {
        tell(&format!("the network listens on {}", listener.local_addr()?));
    }
    Ok(SocketEnd { listener: Some(listener), cable: None })
}

fn connect(address: &Address, registry: &Registry) -> io::Result<Cable> {
    let stream = std::net::TcpStream::connect(resolve(address)?)?;
    stream.set_nonblocking(true)?;
    stream_cable(TcpStream::from_std(stream), registry)
}

fn stream_cable(mut stream: TcpStream, registry: &Registry) -> io::Result<Cable> {
    stream.set_nodelay(true)?;
    registry.register(&mut stream, Token(0), BOTH_WAYS)?;
    Ok(Cable::new(stream, Framing::Stream))
}

fn udp(peer: &Address, local: &Address, registry: &Registry) -> io::Result<Cable> {
    let local = resolve(local)?;
    let socket = Socket::new(Domain::for_address(local), Type::DGRAM, None)?;
    socket.bind(&local.into())?;
    datagram_cable(socket, resolve(peer)?, None, registry)
}

fn multicast(group: SocketAddrV4, interface: Ipv4Addr, registry: &Registry) -> io::Result<Cable> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&group.into())?;
    socket.join_multicast_v4(group.ip(), &interface)?;
    // A socket of its own sends, so that the frames that come back can be told from those of the host's other members.
    let sender = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    sender.set_multicast_if_v4(&interface)?;
    sender.bind(&SocketAddrV4::new(interface, 0).into())?;
    sender.connect(&group.into())?;
    datagram_cable(socket, group.into(), Some(sender), registry)
}

fn datagram_cable(socket: Socket, peer: SocketAddr, sender: Option<Socket>, registry: &Registry) -> io::Result<Cable> {
    let adopt = |socket: Socket| {
        socket.set_nonblocking(true)?;
        socket.set_recv_buffer_size(DATAGRAM_BUFFER)?;
        let mut socket = UdpSocket::from_std(socket.into());
        registry.register(&mut socket, Token(0), BOTH_WAYS).map(|()| socket)
    };
    let sender = sender.map(adopt).transpose()?;
    let echo = sender.as_ref().map(UdpSocket::local_addr).transpose()?;
    Ok(Cable::new(Datagrams { socket: adopt(socket)?, peer, sender, echo }, Framing::Datagram))
}

struct Datagrams {
    socket: UdpSocket,
    peer: SocketAddr,
    sender: Option<UdpSocket>,
    /// Where our own datagrams come from.
    echo: Option<SocketAddr>,
}

impl Read for Datagrams {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.socket.recv_from(buffer)? {
                (count, from) if count > 0 && Some(from) != self.echo => return Ok(count),
                _ => {}
            }
        }
    }
}

impl Write for Datagrams {
    fn write(&mut self, frame: &[u8]) -> io::Result<usize> {
        self.sender.as_ref().map_or_else(|| self.socket.send_to(frame, self.peer), |sender| sender.send(frame))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub struct SocketEnd {
    /// It takes one peer after another.
    listener: Option<TcpListener>,
    cable: Option<Cable>,
}

impl End for SocketEnd {
    fn turn(&mut self, port: &Port, registry: &Registry, _: &Events) -> Option<Duration> {
        loop {
            if let Some(Ok(patience)) = self.cable.as_mut().map(|cable| cable.turn(port)) {
                return patience;
            }
            self.cable = None;
            let Some(Ok((stream, _))) = self.listener.as_ref().map(TcpListener::accept) else {
                cable::discard(port);
                return None;
            };
            self.cable = stream_cable(stream, registry).ok();
        }
    }
}
