use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddrV4, TcpListener, UdpSocket};

use retake_host::OptionList;
use retake_host::network::{Netdev, UserNetwork};
use smoltcp::wire::{IpProtocol, Ipv4Packet, TcpPacket, UdpPacket};

use crate::Card;

const GUEST: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 15);
const GATEWAY: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);
const DNS: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 3);
const GUEST_PORT: u16 = 1234;
const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

fn frame(to: Ipv4Addr, protocol: IpProtocol, payload: &[u8]) -> Vec<u8> {
    let mut packet = Ipv4Packet::new_unchecked([&[0x45; 1][..], &[0; 19], payload].concat());
    packet.set_total_len(20 + payload.len() as u16);
    packet.set_next_header(protocol);
    packet.set_src_addr(GUEST);
    packet.set_dst_addr(to);
    packet.fill_checksum();
    [&[0x52, 0x55, 10, 0, 2, 2, 0x52, 0x54, 0, 0x12, 0x34, 0x56, 8, 0], packet.as_ref()].concat()
}

fn datagram(to: Ipv4Addr, port: u16, data: &[u8]) -> Vec<u8> {
    let header = [GUEST_PORT, port, 8 + data.len() as u16, 0].map(u16::to_be_bytes);
    frame(to, IpProtocol::Udp, &[header.as_flattened(), data].concat())
}

fn segment(port: u16, flags: u8, numbers: [u32; 2]) -> Vec<u8> {
    segment_with(port, flags, numbers, [0; 4], b"")
}

fn segment_with(port: u16, flags: u8, [sequence, acknowledged]: [u32; 2], options: [u8; 4], data: &[u8]) -> Vec<u8> {
    let words = [
        u32::from(GUEST_PORT) << 16 | u32::from(port),
        sequence,
        acknowledged,
        0x6000_ffff | u32::from(flags) << 16,
        0,
    ];
    let mut segment = TcpPacket::new_unchecked([words.map(u32::to_be_bytes).as_flattened(), &options, data].concat());
    segment.fill_checksum(&GUEST.into(), &GATEWAY.into());
    frame(GATEWAY, IpProtocol::Tcp, segment.as_ref())
}

impl Card {
    /// The source and the payload of the next packet, which is of this protocol.
    fn packet(&self, protocol: IpProtocol) -> (Ipv4Addr, Vec<u8>) {
        let frame = self.receive();
        let packet = Ipv4Packet::new_checked(&frame[14..]).unwrap();
        assert_eq!(packet.next_header(), protocol);
        (packet.src_addr(), packet.payload().to_vec())
    }

    fn datagram(&self) -> (SocketAddrV4, Vec<u8>) {
        let (source, payload) = self.packet(IpProtocol::Udp);
        let datagram = UdpPacket::new_checked(&payload[..]).unwrap();
        (SocketAddrV4::new(source, datagram.src_port()), datagram.payload().to_vec())
    }

    /// The flags, the sequence number and the data.
    fn segment(&self) -> (u8, u32, Vec<u8>) {
        let payload = self.packet(IpProtocol::Tcp).1;
        let segment = TcpPacket::new_checked(&payload[..]).unwrap();
        (payload[13], segment.seq_number().0 as u32, segment.payload().to_vec())
    }

    fn data(&self) -> Vec<u8> {
        std::iter::repeat_with(|| self.segment().2).find(|data| !data.is_empty()).unwrap()
    }

    /// Returns the next sequence numbers of both sides.
    fn connect(&self, port: u16) -> [u32; 2] {
        self.port.send(segment(port, SYN, [0, 0]));
        let (flags, theirs, _) = self.segment();
        assert_eq!(flags, SYN | ACK);
        let numbers = [1, theirs.wrapping_add(1)];
        self.port.send(segment(port, ACK, numbers));
        numbers
    }
}

fn servers() -> (TcpListener, UdpSocket, [u16; 2]) {
    let (tcp, udp) = (TcpListener::bind("127.0.0.1:0").unwrap(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let ports = [tcp.local_addr().unwrap().port(), udp.local_addr().unwrap().port()];
    (tcp, udp, ports)
}

#[test]
fn only_the_resolver_answers_a_query() {
    let (_, resolver, [_, port]) = servers();
    let card = Card::on(&format!("user,resolver=127.0.0.1:{port}"));
    card.port.send(datagram(DNS, 53, b"query"));
    let mut query = [0; 5];
    let relay = resolver.recv_from(&mut query).unwrap().1;
    assert!(&query == b"query" && relay.ip().is_loopback());
    servers().1.send_to(b"forged", relay).unwrap();
    resolver.send_to(b"answer", relay).unwrap();
    assert_eq!(card.datagram(), (SocketAddrV4::new(DNS, 53), b"answer".to_vec()));
}

#[test]
fn a_guarded_or_restricted_guest_is_refused_and_the_host_sees_nothing() {
    let (tcp, udp, [tcp_port, udp_port]) = servers();
    let network = |options| UserNetwork::parse(&mut OptionList::parse(options, None)).unwrap();
    for network in [network("restrict=on"), network("").without_host()] {
        let card = Card::plugged_into(&Netdev::User(network));
        card.port.send(segment(tcp_port, SYN, [0, 0]));
        assert_eq!(card.segment().0, RST | ACK);
        card.port.send(datagram(GATEWAY, udp_port, b"hello"));
        assert_eq!(card.packet(IpProtocol::Icmp).1[..2], [3, 3]);
    }
    tcp.set_nonblocking(true).and_then(|()| udp.set_nonblocking(true)).unwrap();
    assert_eq!([tcp.accept().unwrap_err().kind(), udp.recv(&mut [0]).unwrap_err().kind()], [ErrorKind::WouldBlock; 2]);
}

#[test]
fn a_port_that_does_not_listen_refuses() {
    let bound = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    bound.bind(&SocketAddrV4::new(Ipv4Addr::LOCALHOST, 0).into()).unwrap();
    let card = Card::on("user");
    card.port.send(segment(bound.local_addr().unwrap().as_socket().unwrap().port(), SYN, [0, 0]));
    assert_eq!(card.segment().0, RST | ACK);
}

#[test]
fn an_end_is_passed_on_as_an_end_and_a_reset_as_a_reset() {
    let (listener, _, [port, _]) = servers();
    let card = Card::on("user");
    let numbers = card.connect(port);
    let mut server = listener.accept().unwrap().0;
    card.port.send(segment(port, FIN | ACK, numbers));
    assert_eq!((server.read(&mut [0]).unwrap(), card.segment().0), (0, ACK));
    server.write_all(b"still open").unwrap();
    assert_eq!(card.data(), b"still open");

    let card = Card::on("user");
    let numbers = card.connect(port);
    let mut server = listener.accept().unwrap().0;
    card.port.send(segment(port, RST, numbers));
    assert_eq!(server.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);

    let numbers = card.connect(port);
    let mut server = listener.accept().unwrap().0;
    server.write_all(b"bye").unwrap();
    socket2::SockRef::from(&server).set_linger(Some(std::time::Duration::ZERO)).unwrap();
    drop(server);
    assert_eq!(card.data(), b"bye");
    card.port.send(segment(port, ACK, [1, numbers[1].wrapping_add(3)]));
    assert_eq!(std::iter::repeat_with(|| card.segment().0).find(|flags| flags & (FIN | RST) != 0), Some(RST | ACK));
}

#[test]
fn data_from_beyond_the_window_is_dropped() {
    const WINDOW_SCALE: [u8; 4] = [1, 3, 3, 7];
    let (listener, _, [port, _]) = servers();
    for distance in [(256 << 10) - 4, 256 << 10, 300_000, 500_000, 1 << 20] {
        let card = Card::on("user");
        card.port.send(segment_with(port, SYN, [0, 0], WINDOW_SCALE, b""));
        let theirs = card.segment().1.wrapping_add(1);
        card.port.send(segment_with(port, ACK, [1 + distance, theirs], [0; 4], b"too far"));
        card.port.send(segment_with(port, FIN | ACK, [1, theirs], [0; 4], b"near"));
        assert_eq!(std::io::read_to_string(listener.accept().unwrap().0).unwrap(), "near");
    }
}

#[test]
fn a_forwarded_port_finds_the_guest_and_its_callers() {
    let card = Card::on(&format!("user,restrict=on,hostfwd=udp::0-:{GUEST_PORT}"));
    let (forwarded, callers) = (card.told.unwrap(), [servers().1, servers().1]);
    assert!(forwarded.ip().is_loopback());
    callers[0].send_to(b"0", forwarded).unwrap();
    let mut arp = card.receive();
    assert_eq!((&arp[12..14], &arp[38..42]), (&[8, 6][..], &GUEST.octets()[..]));
    arp[21] = 2;
    arp[22..32].copy_from_slice(&[2, 0, 0, 0, 0, 1, 10, 0, 2, 15]);
    card.port.send(arp);
    callers[1].send_to(b"1", forwarded).unwrap();
    for (caller, (from, mut data)) in callers.iter().zip([card.datagram(), card.datagram()]) {
        card.port.send(datagram(*from.ip(), from.port(), &[data[0], b'!']));
        let mut answer = [0; 2];
        caller.recv(&mut answer).unwrap();
        data.push(b'!');
        assert_eq!(answer[..], data);
    }
}

#[test]
fn damaged_frames_leave_the_gateway_running() {
    // Nothing that a restricted gateway is sent can reach a socket.
    let card = Card::on("user,restrict=on,hostname=guest");
    let discover = [&[1, 1, 6, 0][..], &[0; 232], &[99, 130, 83, 99, 53, 1, 1, 50, 4, 10, 0, 2, 15, 61, 2, 1, 1, 255]];
    let ping = frame(GATEWAY, IpProtocol::Icmp, &[8, 0, 0xf7, 0xff, 0, 0, 0, 0]);
    let arp = [&ping[..12], &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1], &ping[6..12], &GUEST.octets(), &[0; 6], &GATEWAY.octets()];
    let sound = [datagram(GATEWAY, 67, &discover.concat()), segment(1, SYN, [0, 0]), ping.clone(), arp.concat()];
    let mut state = 1_u64;
    let mut below = |limit: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) as usize % limit
    };
    for round in 0..40_000 {
        let mut frame = sound[round % sound.len()].clone();
        let length = frame.len();
        for _ in 0..below(4) {
            let place = below(length.min(60));
            frame[if below(2) == 0 { place } else { length - 1 - place }] =
                [0, 1, 0x20, 0xff, below(256)][below(5)] as u8;
        }
        if let (Ok(mut packet), 0..3) = (Ipv4Packet::new_checked(&mut frame[14..]), round % sound.len()) {
            packet.fill_checksum();
        }
        frame.truncate(below(8 * length));
        card.port.send(frame);
    }
    card.port.send(frame(GATEWAY, IpProtocol::Icmp, b"\x08\0\x18\x2a\0\0\0\0last"));
    while !card.receive().ends_with(b"\0\0\0\0last") {}
}
