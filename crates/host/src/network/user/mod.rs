//! `-netdev user`: a gateway that turns the guests' TCP and UDP into ordinary sockets of the host, and serves DHCP.
//! It has no IPv6, and passes no ICMP on.

mod config;
mod connection;
mod dhcp;
mod fragments;
mod link;
mod tcp;
mod udp;

use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;
use std::time::Duration;
use std::{fs, io};

use mio::event::Source;
use mio::{Events, Interest, Registry, Token};
use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{
    DHCP_CLIENT_PORT, DHCP_SERVER_PORT, Icmpv4DstUnreachable, Icmpv4Message, Icmpv4Packet, IpProtocol, Ipv4Packet,
    UDP_HEADER_LEN, UdpPacket, UdpRepr,
};

pub use self::config::UserNetwork;
use self::dhcp::Leases;
use self::fragments::Fragments;
use self::link::Link;
use self::tcp::Tcp;
use self::udp::Udp;
use super::{End, Port};
use crate::OpenError;

/// The gateway's ports from which forwarded traffic comes.
const EPHEMERAL_PORTS: Range<u16> = 49152..65535;
/// The host's sockets get a turn after so many frames.
const BATCH: usize = 256;
const ICMP_HEADER: usize = 8;

/// The poll with which the host's sockets are registered.
struct Host<'a> {
    registry: &'a Registry,
    tokens: &'a mut usize,
}

impl Host<'_> {
    fn watch(&mut self, socket: &mut impl Source, interest: Interest) -> io::Result<Token> {
        *self.tokens += 1;
        self.registry.register(socket, Token(*self.tokens), interest).map(|()| Token(*self.tokens))
    }
}

pub struct Gateway {
    network: UserNetwork,
    link: Link,
    fragments: Fragments,
    leases: Leases,
    tcp: Tcp,
    udp: Udp,
    tokens: usize,
}

impl UserNetwork {
    pub(super) fn open(&self, registry: &Registry, tell: &dyn Fn(&str)) -> Result<Gateway, OpenError> {
        let mut network = self.clone();
        let of_the_host = || config::first_name_server(&fs::read_to_string("/etc/resolv.conf").ok()?);
        network.resolver = network.resolver.or_else(of_the_host);
        let mut link = Link::new(network.gateway);
        let (mut tcp, mut udp, mut tokens) = (Tcp::new(&mut link, &network), Udp::new(), 0);
        for rule in &network.forwards {
            let host = &mut Host { registry, tokens: &mut tokens };
            let (protocol, bound) =
                if rule.udp { ("UDP", udp.forward(rule, host)) } else { ("TCP", tcp.forward(rule, host)) };
            let bound = bound.map_err(|cause| OpenError::new(format!("{protocol} port {}", rule.host), cause))?;
            if rule.host.port() == 0 {
                tell(&format!("{protocol} port {} of the guest is at {bound}", rule.guest.port()));
            }
        }
        Ok(Gateway { network, link, fragments: Fragments::default(), leases: Leases::default(), tcp, udp, tokens })
    }
}

impl Gateway {
    /// Handles a guest's frame. `None` is one that leads to nothing.
    fn take(&mut self, frame: &[u8], registry: &Registry) -> Option<()> {
        let packet = self.link.receive(frame, &self.network)?;
        let is_fragment = packet.more_frags() || packet.frag_offset() != 0;
        let whole;
        let payload = if is_fragment {
            whole = self.fragments.add(&packet)?;
            &whole
        } else {
            packet.payload()
        };
        let from_guest = self.network.is_guest(packet.src_addr());
        match packet.next_header() {
            IpProtocol::Udp => self.take_datagram(&packet, payload, registry)?,
            IpProtocol::Tcp if from_guest && !is_fragment && is_unicast(packet.dst_addr(), &self.network) => {
                self.tcp.send(&packet, &mut self.link, &self.network, &mut Host { registry, tokens: &mut self.tokens });
            }
            IpProtocol::Icmp if from_guest && self.network.is_ours(packet.dst_addr()) => {
                let mut echo = Icmpv4Packet::new_checked(payload.to_vec()).ok()?;
                (echo.msg_type() == Icmpv4Message::EchoRequest && echo.verify_checksum()).then_some(())?;
                echo.set_msg_type(Icmpv4Message::EchoReply);
                echo.fill_checksum();
                self.link.send(packet.dst_addr(), packet.src_addr(), IpProtocol::Icmp, &echo.into_inner());
            }
            _ => {}
        }
        Some(())
    }

    fn take_datagram(&mut self, packet: &Ipv4Packet<&[u8]>, payload: &[u8], registry: &Registry) -> Option<()> {
        let (source, destination) = (packet.src_addr(), packet.dst_addr());
        let datagram = UdpPacket::new_checked(payload).ok()?;
        let ports = UdpRepr::parse(&datagram, &source.into(), &destination.into(), &ChecksumCapabilities::default());
        let UdpRepr { src_port, dst_port } = ports.ok()?;
        let (from, to) = (SocketAddrV4::new(source, src_port), SocketAddrV4::new(destination, dst_port));
        let server = SocketAddrV4::new(self.network.gateway, DHCP_SERVER_PORT);
        if to == server || to == SocketAddrV4::new(Ipv4Addr::BROADCAST, DHCP_SERVER_PORT) {
            let answer = self.leases.answer(datagram.payload(), &self.network)?;
            self.link.send_udp(server, SocketAddrV4::new(Ipv4Addr::BROADCAST, DHCP_CLIENT_PORT), &answer);
        } else if self.network.is_guest(source) && is_unicast(destination, &self.network) {
            let host = &mut Host { registry, tokens: &mut self.tokens };
            if !self.udp.send(from, to, datagram.payload(), &self.network, host) {
                self.refuse_datagram(packet, &payload[..UDP_HEADER_LEN]);
            }
        }
        Some(())
    }

    /// Spares the guest a time-out.
    fn refuse_datagram(&mut self, packet: &Ipv4Packet<&[u8]>, udp_header: &[u8]) {
        let ip_header = &packet.as_ref()[..packet.header_len().into()];
        let mut message = Icmpv4Packet::new_unchecked([&[0; ICMP_HEADER], ip_header, udp_header].concat());
        message.set_msg_type(Icmpv4Message::DstUnreachable);
        message.set_msg_code(Icmpv4DstUnreachable::PortUnreachable.into());
        message.fill_checksum();
        self.link.send(self.network.gateway, packet.src_addr(), IpProtocol::Icmp, &message.into_inner());
    }
}

fn is_unicast(address: Ipv4Addr, network: &UserNetwork) -> bool {
    !(address.is_multicast() || address.is_broadcast() || Some(address) == network.subnet.broadcast())
}

impl End for Gateway {
    fn turn(&mut self, port: &Port, registry: &Registry, events: &Events) -> Option<Duration> {
        for event in events {
            self.tcp.ready(event.token());
            self.udp.ready(event.token());
        }
        for frame in std::iter::from_fn(|| port.receive()).take(BATCH) {
            self.take(&frame, registry);
        }
        let mut patience = None;
        if port.has_room() {
            self.tcp.accept(&self.network, &mut Host { registry, tokens: &mut self.tokens });
            patience = self.tcp.turn(&mut self.link);
            if self.udp.receive(&mut self.link, &self.network) {
                patience = Some(Duration::ZERO);
            }
        }
        self.link.outgoing.drain(..).for_each(|frame| port.send(frame));
        if port.has_frame() { Some(Duration::ZERO) } else { patience }
    }
}
