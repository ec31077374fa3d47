//! A guest's frames at the NAT, and a peer's bytes at a socket network.
//!
//! Every peer is a socket of the case's own, on loopback. Addresses and ports are changed only under `restrict=on`,
//! where nothing that a guest sends leads anywhere else.

use std::cell::RefCell;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use retake_host::OptionList;
use retake_host::network::{Hub, Netdev, OpenNetdev, Port};
use smoltcp::wire::{Icmpv4Packet, Ipv4Packet, TcpPacket};

use crate::{Random, mutate};

const LOOPBACK: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 0);
const GUEST: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 15);
const GATEWAY: Ipv4Addr = Ipv4Addr::new(10, 0, 2, 2);
const ETHERNET_HEADER: usize = 14;
const HEADERS: usize = ETHERNET_HEADER + 20;
const ICMP: u8 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;
const SYN: u8 = 0x02;
const ACK: u8 = 0x10;
const FENCE: &[u8] = b"all that came before has been handled";

struct Card {
    port: Port,
    woken: Receiver<()>,
    /// Where the end listens.
    told: Vec<SocketAddr>,
    _end: OpenNetdev,
}

impl Card {
    fn on(kind: &str, options: &str) -> Card {
        let netdev = Netdev::parse(kind, &mut OptionList::parse(options, None)).unwrap();
        let (hub, (wake, woken), told) = (Hub::default(), channel(), RefCell::new(Vec::new()));
        let port = hub.port();
        port.set_waker(move || wake.send(()).unwrap_or(()));
        let end = netdev
            .open(hub.port(), &|text| told.borrow_mut().extend(text.rsplit(' ').next().unwrap().parse::<SocketAddr>()));
        Card { port, woken, _end: end.unwrap(), told: told.take() }
    }

    /// What the gateway sends before it answers a ping, as it must after anything.
    fn settle(&self) -> Vec<Vec<u8>> {
        self.port.send(frame(GATEWAY, ICMP, &ping(FENCE)));
        let next = || {
            loop {
                match self.port.receive() {
                    Some(frame) => return frame,
                    None => self.woken.recv().unwrap(),
                }
            }
        };
        std::iter::repeat_with(next).take_while(|frame| !frame.ends_with(FENCE)).collect()
    }
}

fn ethernet(kind: u8, payload: &[u8]) -> Vec<u8> {
    [&[0xff; 6][..], &[2; 6], &[8, kind], payload].concat()
}

fn frame(to: Ipv4Addr, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let [high, low] = (20 + payload.len() as u16).to_be_bytes();
    let header = [0x45, 0, high, low, 0, 1, 0, 0, 64, protocol, 0, 0];
    sealed(ethernet(0, &[&header[..], &GUEST.octets(), &to.octets(), payload].concat()))
}

/// Puts the checksums right, as far as the frame has a place for them.
fn sealed(mut frame: Vec<u8>) -> Vec<u8> {
    if let Some(Ok(mut packet)) = frame.get_mut(ETHERNET_HEADER..).map(Ipv4Packet::new_checked)
        && packet.header_len() >= 20
    {
        packet.fill_checksum();
        let (from, to, is_tcp) =
            (packet.src_addr().into(), packet.dst_addr().into(), u8::from(packet.next_header()) == TCP);
        if let (true, Ok(mut segment)) = (is_tcp, TcpPacket::new_checked(packet.payload_mut())) {
            segment.fill_checksum(&from, &to);
        }
    }
    frame
}

fn ping(data: &[u8]) -> Vec<u8> {
    let mut message = Icmpv4Packet::new_unchecked([&[8, 0, 0, 0, 0, 0, 0, 0], data].concat());
    message.fill_checksum();
    message.into_inner()
}

fn datagram([from, to]: [u16; 2], data: &[u8]) -> Vec<u8> {
    [[from, to, 8 + data.len() as u16, 0].map(u16::to_be_bytes).as_flattened(), data].concat()
}

fn dhcp(random: &mut Random) -> Vec<u8> {
    let mut message =
        [&[1, 1, 6, 0][..], &[0; 24], &[2, 0, 0, 0, 0, random.size(40) as u8], &[0; 202], b"\x63\x82\x53\x63"].concat();
    let mut options =
        vec![53, 1, random.pick(&[1, 3, 8, 7]), 50, 4, 10, 0, 2, 15, 55, 2, 1, 3, 61, 7, 1, 2, 0, 0, 0, 0, 1, 255];
    if random.one_in(2) {
        mutate::bytes(&mut options, random);
    }
    message.extend(options);
    datagram([68, 67], &message)
}

/// One side of a connection, which follows what the gateway has said last.
struct Conversation {
    ports: [u16; 2],
    sequence: u32,
    acknowledged: u32,
    flags: u8,
}

impl Conversation {
    fn hear(&mut self, frame: &[u8]) {
        let Some(Ok(segment)) = frame.get(HEADERS..).filter(|_| frame[23] == TCP).map(TcpPacket::new_checked) else {
            return;
        };
        if segment.dst_port() == self.ports[0] && !segment.rst() {
            self.ports[1] = segment.src_port();
            self.acknowledged = (segment.seq_number() + segment.segment_len()).0 as u32;
            self.sequence = if segment.ack() { segment.ack_number().0 as u32 } else { self.sequence };
            self.flags = if segment.ack() { ACK } else { SYN | ACK };
        }
    }

    fn segment(&self, random: &mut Random) -> Vec<u8> {
        let numbers = [self.sequence, self.acknowledged].map(u32::to_be_bytes);
        let flags = self.flags | if random.one_in(20) { random.pick(&[1, 1, 2, 4, 0x20]) } else { 0 };
        let mut header =
            [numbers.as_flattened(), &[0x80, flags, 0x20, 0, 0, 0, 0, 0, 2, 4, 5, 0xb4, 3, 3, 2, 4, 2, 1, 1, 1]]
                .concat();
        if random.one_in(3) {
            mutate::field(&mut header, random);
        }
        let length = if self.flags == ACK { random.size(3000) } else { 0 };
        [self.ports.map(u16::to_be_bytes).concat(), header, random.bytes(length)].concat()
    }
}

fn any_frame(conversation: &Conversation, random: &mut Random) -> Vec<u8> {
    let (length, to) = (random.size(60_000), Ipv4Addr::new(10, 0, 2, random.pick(&[2, 2, 3, 9, 255])));
    let mut frame = match random.below(6) {
        0 => ethernet(6, &[&[0, 1, 8, 0, 6, 4, 0, 1][..], &[2; 6], &GUEST.octets(), &[0; 6], &to.octets()].concat()),
        1 => frame(to, ICMP, &ping(&random.bytes(length))),
        2 => frame(Ipv4Addr::BROADCAST, UDP, &dhcp(random)),
        3 => frame(to, UDP, &datagram([7, random.pick(&[53, 67, 49152, 0])], &random.bytes(length))),
        4 => frame(to, TCP, &conversation.segment(random)),
        _ => {
            let (mut fragment, offset) = (frame(to, ICMP, &ping(&[0; 8])), random.pick(&[0, 0, 2, 2, 4, 8188]));
            fragment[20..22].copy_from_slice(&(random.pick(&[0, 0x2000u16]) | offset).to_be_bytes());
            fragment
        }
    };
    if random.one_in(2) {
        let length = frame.len().min(HEADERS + 30);
        mutate::field(&mut frame[..length], random);
    }
    if random.one_in(20) {
        frame.truncate(random.size(80) as usize);
    }
    sealed(frame)
}

pub fn nat(random: &mut Random) -> bool {
    let (server, socket) = (TcpListener::bind(LOOPBACK).unwrap(), UdpSocket::bind(LOOPBACK).unwrap());
    let (is_restricted, resolver) = (!random.one_in(3), socket.local_addr().unwrap());
    let rules = if is_restricted { "restrict=on,hostfwd=tcp::0-:80,hostfwd=udp::0-:7" } else { "restrict=off" };
    let card = Card::on("user", &format!("{rules},resolver={resolver},hostname=guest"));
    let ports = [80, server.local_addr().unwrap().port()];
    let mut conversation = Conversation { ports, sequence: random.number() as u32, acknowledged: 0, flags: SYN };
    let mut peer = is_restricted.then(|| TcpStream::connect(card.told[0]).unwrap());
    server.set_nonblocking(true).unwrap();
    let mut is_established = false;
    for _ in 0..30 {
        card.settle().iter().for_each(|frame| conversation.hear(frame));
        is_established |= conversation.flags == ACK;
        if is_restricted {
            (0..random.size(8)).for_each(|_| card.port.send(any_frame(&conversation, random)));
            socket.send_to(&vec![1; random.size(60_000) as usize], card.told[1]).unwrap();
        } else {
            conversation.ports = ports;
            peer = peer.or_else(|| Some(server.accept().ok()?.0));
        }
        card.port.send(frame(GATEWAY, TCP, &conversation.segment(random)));
        if let Some(peer) = &mut peer {
            peer.set_nonblocking(true).unwrap();
            let _ = match random.below(40) {
                0 => peer.shutdown(Shutdown::Write).map(|()| 0),
                1..20 => peer.read(&mut [0; 4000]),
                _ => peer.write(&vec![1; random.size(100_000) as usize]),
            };
        }
    }
    is_established
}

pub fn cable(random: &mut Random) -> bool {
    let server = TcpListener::bind(LOOPBACK).unwrap();
    let card = Card::on("socket", &format!("connect={}", server.local_addr().unwrap()));
    let (mut peer, _) = server.accept().unwrap();
    // The end stops reading while the card is far behind.
    let patience = Some(Duration::from_millis(20));
    peer.set_write_timeout(patience).and(peer.set_read_timeout(patience)).unwrap();
    for _ in 0..4 {
        let length = random.size(70_000);
        let mut header = (length as u32).to_be_bytes();
        if random.one_in(4) {
            mutate::field(&mut header, random);
        }
        let _ = peer.write_all(&[&header[..], &vec![0; length as usize]].concat());
    }
    let _ = peer.shutdown(Shutdown::Write).and_then(|()| peer.read(&mut [0]));
    card.port.has_frame()
}
