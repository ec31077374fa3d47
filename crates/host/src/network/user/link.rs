//! The gateway's Ethernet interface: ARP, and IPv4 packets in and out of frames.

use std::collections::{HashMap, VecDeque};
use std::net::{Ipv4Addr, SocketAddrV4};

use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{
    ArpOperation, ArpPacket, ArpRepr, EthernetAddress, EthernetFrame, EthernetProtocol, EthernetRepr, IPV4_HEADER_LEN,
    IpProtocol, Ipv4Packet, Ipv4Repr, UDP_HEADER_LEN, UdpPacket, UdpRepr,
};

use super::UserNetwork;

pub const MTU: usize = 1500;
const HOP_LIMIT: u8 = 64;
const MAX_NEIGHBOURS: usize = 1024;
const MAX_UNRESOLVED: usize = 64;

pub struct Link {
    mac: EthernetAddress,
    gateway: Ipv4Addr,
    neighbours: HashMap<Ipv4Addr, EthernetAddress>,
    /// Packets for guests whose Ethernet address has been asked for.
    unresolved: VecDeque<(Ipv4Addr, Vec<u8>)>,
    identification: u16,
    /// The frames to send.
    pub outgoing: Vec<Vec<u8>>,
}

impl Link {
    pub fn new(gateway: Ipv4Addr) -> Link {
        let [a, b, c, d] = gateway.octets();
        Link {
            mac: EthernetAddress([0x52, 0x55, a, b, c, d]),
            gateway,
            neighbours: HashMap::new(),
            unresolved: VecDeque::new(),
            identification: 0,
            outgoing: Vec::new(),
        }
    }

    /// Answers ARP, and returns the frame's packet if it is a sound one for the gateway to handle.
    pub fn receive<'a>(&mut self, frame: &'a [u8], network: &UserNetwork) -> Option<Ipv4Packet<&'a [u8]>> {
        let frame = EthernetFrame::new_checked(frame).ok()?;
        if frame.dst_addr() != self.mac && !frame.dst_addr().is_broadcast() || !frame.src_addr().is_unicast() {
            return None;
        }
        match frame.ethertype() {
            EthernetProtocol::Arp => {
                self.receive_arp(ArpRepr::parse(&ArpPacket::new_checked(frame.payload()).ok()?).ok()?, network);
                None
            }
            EthernetProtocol::Ipv4 => {
                let packet = Ipv4Packet::new_checked(frame.payload()).ok()?;
                let packet = Some(packet).filter(|packet| packet.version() == 4 && packet.verify_checksum())?;
                self.learn(packet.src_addr(), frame.src_addr(), network);
                Some(packet)
            }
            _ => None,
        }
    }

    fn receive_arp(&mut self, message: ArpRepr, network: &UserNetwork) {
        if let ArpRepr::EthernetIpv4 {
            operation,
            source_hardware_addr,
            source_protocol_addr,
            target_protocol_addr,
            ..
        } = message
        {
            self.learn(source_protocol_addr, source_hardware_addr, network);
            if operation == ArpOperation::Request && network.is_ours(target_protocol_addr) {
                self.send_arp(ArpOperation::Reply, target_protocol_addr, source_hardware_addr, source_protocol_addr);
            }
        }
    }

    fn learn(&mut self, address: Ipv4Addr, mac: EthernetAddress, network: &UserNetwork) {
        if !network.is_guest(address) || self.neighbours.get(&address) == Some(&mac) {
            return;
        }
        if self.neighbours.len() == MAX_NEIGHBOURS {
            self.neighbours.clear();
        }
        self.neighbours.insert(address, mac);
        for (destination, packet) in std::mem::take(&mut self.unresolved) {
            match destination == address {
                true => self.send_frame(mac, EthernetProtocol::Ipv4, &packet),
                false => self.unresolved.push_back((destination, packet)),
            }
        }
    }

    fn send_arp(&mut self, operation: ArpOperation, from: Ipv4Addr, mac: EthernetAddress, to: Ipv4Addr) {
        let message = ArpRepr::EthernetIpv4 {
            operation,
            source_hardware_addr: self.mac,
            source_protocol_addr: from,
            target_hardware_addr: mac,
            target_protocol_addr: to,
        };
        let mut packet = vec![0; message.buffer_len()];
        message.emit(&mut ArpPacket::new_unchecked(&mut packet));
        self.send_frame(mac, EthernetProtocol::Arp, &packet);
    }

    fn send_frame(&mut self, to: EthernetAddress, ethertype: EthernetProtocol, payload: &[u8]) {
        let header = EthernetRepr { src_addr: self.mac, dst_addr: to, ethertype };
        let mut frame = Vec::with_capacity(header.buffer_len() + payload.len());
        frame.resize(header.buffer_len(), 0);
        header.emit(&mut EthernetFrame::new_unchecked(&mut frame));
        frame.extend_from_slice(payload);
        self.outgoing.push(frame);
    }

    /// Sends a whole IPv4 packet that fits a frame.
    pub fn send_packet(&mut self, packet: &[u8]) {
        let destination = Ipv4Packet::new_unchecked(packet).dst_addr();
        let broadcast = destination.is_broadcast().then_some(EthernetAddress::BROADCAST);
        match broadcast.or_else(|| self.neighbours.get(&destination).copied()) {
            Some(mac) => self.send_frame(mac, EthernetProtocol::Ipv4, packet),
            None => {
                if self.unresolved.len() == MAX_UNRESOLVED {
                    self.unresolved.pop_front();
                }
                self.unresolved.push_back((destination, packet.to_vec()));
                self.send_arp(ArpOperation::Request, self.gateway, EthernetAddress::BROADCAST, destination);
            }
        }
    }

    /// Sends `payload` in as many fragments as it takes.
    pub fn send(&mut self, src_addr: Ipv4Addr, dst_addr: Ipv4Addr, next_header: IpProtocol, payload: &[u8]) {
        const PIECE: usize = MTU - IPV4_HEADER_LEN;
        self.identification = self.identification.wrapping_add(1);
        for (offset, piece) in (0..).step_by(PIECE).zip(payload.chunks(PIECE)) {
            let header = Ipv4Repr { src_addr, dst_addr, next_header, payload_len: piece.len(), hop_limit: HOP_LIMIT };
            let mut packet = Ipv4Packet::new_unchecked([&[0; IPV4_HEADER_LEN], piece].concat());
            header.emit(&mut packet, &ChecksumCapabilities::ignored());
            packet.set_ident(self.identification);
            packet.set_dont_frag(false);
            packet.set_more_frags(offset + piece.len() < payload.len());
            packet.set_frag_offset(offset as u16);
            packet.fill_checksum();
            self.send_packet(&packet.into_inner());
        }
    }

    /// `payload` fits an IPv4 packet.
    pub fn send_udp(&mut self, from: SocketAddrV4, to: SocketAddrV4, payload: &[u8]) {
        let mut datagram = vec![0; UDP_HEADER_LEN + payload.len()];
        UdpRepr { src_port: from.port(), dst_port: to.port() }.emit(
            &mut UdpPacket::new_unchecked(&mut datagram),
            &(*from.ip()).into(),
            &(*to.ip()).into(),
            payload.len(),
            |place| place.copy_from_slice(payload),
            &ChecksumCapabilities::default(),
        );
        self.send(*from.ip(), *to.ip(), IpProtocol::Udp, &datagram);
    }
}
