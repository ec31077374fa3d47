//! C+ mode: rings of descriptors, with checksums, large sends, VLAN tags and tally counters.

use serde::{Deserialize, Serialize};

use super::Rtl8139;
use super::registers::*;
use crate::network::ethernet::{self, Cast, TYPE_VLAN};
use crate::network::offload::{Layout, TCP};
use crate::network::wire::Packet;
use crate::network::{Reception, bits_if, join, read_descriptor};
use crate::{Context, little_endian};

const OWN: u32 = 1 << 31;
const EOR: u32 = 1 << 30;
const FS: u32 = 1 << 29;
const LS: u32 = 1 << 28;

const TX_LGSEN: u32 = 1 << 27;
const TX_MSS_SHIFT: u32 = 16;
const TX_MSS: u32 = 0x7ff;
const TX_IPCS: u32 = 1 << 18;
const TX_UDPCS: u32 = 1 << 17;
const TX_TCPCS: u32 = 1 << 16;
const TX_SIZE: u32 = 0xffff;
const TX_TAGC: u32 = 1 << 17;

const RX_MAR: u32 = 1 << 26;
const RX_PAM: u32 = 1 << 25;
const RX_BAR: u32 = 1 << 24;
const RX_PID_TCP: u32 = 1 << 16;
const RX_PID_UDP: u32 = 2 << 16;
const RX_PID_IP: u32 = 3 << 16;
const RX_IPF: u32 = 1 << 15;
const RX_UDPF: u32 = 1 << 14;
const RX_TCPF: u32 = 1 << 13;
const RX_SIZE: u32 = 0x1fff;
const RX_TAVA: u32 = 1 << 16;

/// A ring without an end wraps here.
const MAX_DESCRIPTORS: u16 = 1024;
/// The rest of a frame that needs more is lost.
const MAX_DESCRIPTORS_PER_FRAME: usize = 64;
const DUMP_ALIGNMENT: u64 = 64;

/// The next descriptor of a ring.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
struct Cursor(u16);

impl Cursor {
    fn address(self, ring: u64) -> u64 {
        ring.wrapping_add(16 * u64::from(self.0))
    }

    fn after(self, flags: u32) -> Cursor {
        Cursor(if flags & EOR != 0 { 0 } else { self.0.wrapping_add(1) % MAX_DESCRIPTORS })
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Rings {
    receive: Cursor,
    high_priority: TransmitRing,
    normal_priority: TransmitRing,
}

#[derive(Default, Serialize, Deserialize)]
struct TransmitRing {
    next: Cursor,
    packet: Packet,
    /// The flags and the VLAN word of the packet's first descriptor.
    first: [u32; 2],
}

impl Rings {
    pub fn rewind(&mut self, receive: bool, transmit: bool) {
        if receive {
            self.receive = Cursor::default();
        }
        if transmit {
            *self = Rings { receive: self.receive, ..Rings::default() };
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Tally {
    sent: u64,
    unicast: u64,
    broadcast: u64,
    multicast: u64,
}

impl Tally {
    pub fn count_sent(&mut self) {
        self.sent = self.sent.wrapping_add(1);
    }

    pub fn count_received(&mut self, cast: Cast) {
        let counter = match cast {
            Cast::Unicast => &mut self.unicast,
            Cast::Multicast => &mut self.multicast,
            Cast::Broadcast => &mut self.broadcast,
        };
        *counter = counter.wrapping_add(1);
    }
}

impl Rtl8139 {
    /// Works through the rings that have been polled, until they are empty or the wire has to rest.
    pub(super) fn send_from_rings(&mut self, context: &mut dyn Context) {
        while self.wire.is_free(context.now()) {
            let (poll, base, ring) = match self.registers.get(TPPOLL, 1) {
                0 => return,
                polled if polled & TPPOLL_HPQ != 0 => (TPPOLL_HPQ, THPDS, &mut self.rings.high_priority),
                polled => (polled, TNPDS, &mut self.rings.normal_priority),
            };
            let address = ring.next.address(self.registers.address(base));
            let [flags, vlan, low, high] = read_descriptor(context, address);
            if flags & OWN == 0 || !self.registers.has(CR, CR_TE) || !self.registers.has(CPCR, CPCR_TX) {
                self.registers.change(TPPOLL, poll, 0);
                continue;
            }
            if flags & FS != 0 {
                (ring.packet, ring.first) = (Packet::default(), [flags, vlan]);
            }
            ring.packet.gather(context, &mut self.wire, join(low, high), (flags & TX_SIZE) as usize);
            ring.next = ring.next.after(flags);
            context.dma_write(address, &(flags & (EOR | FS | LS | TX_SIZE)).to_le_bytes());
            if flags & LS != 0 {
                let [flags, vlan] = ring.first;
                for mut frame in ring.packet.finish().map(|packet| offload(packet, flags)).unwrap_or_default() {
                    if vlan & TX_TAGC != 0 {
                        ethernet::insert_tag(&mut frame, TYPE_VLAN, (vlan as u16).swap_bytes());
                    }
                    self.send(context, frame);
                }
                self.raise(ISR_TOK);
            }
        }
    }

    pub(super) fn receive_into_ring(&mut self, context: &mut dyn Context, frame: &[u8]) -> Reception {
        let tag = ethernet::tag(frame, TYPE_VLAN).filter(|_| self.registers.has(CPCR, CPCR_RX_VLAN));
        let stored = ethernet::for_memory(frame, tag.is_some(), true);
        let (mut pieces, mut rest, mut next) = (Vec::new(), &*stored, self.rings.receive);
        while !rest.is_empty() && pieces.len() < MAX_DESCRIPTORS_PER_FRAME {
            let address = next.address(self.registers.address(RDSAR));
            let [flags, _, low, high] = read_descriptor(context, address);
            if flags & OWN == 0 {
                return Reception::NoBuffer;
            }
            let piece;
            (piece, rest) = rest.split_at(rest.len().min((flags & RX_SIZE) as usize));
            let kept = flags & EOR | bits_if(pieces.is_empty(), FS) | bits_if(rest.is_empty(), LS);
            pieces.push((address, kept, join(low, high), piece));
            next = next.after(flags);
            if next == self.rings.receive {
                break;
            }
        }
        self.rings.receive = next;
        let status = self.receive_status(frame) | stored.len() as u32;
        let vlan = tag.map_or(0, |tag| RX_TAVA | u32::from(tag.swap_bytes()));
        for (address, flags, buffer, piece) in pieces {
            context.dma_write(buffer, piece);
            context.dma_write(address, &join(flags | status, vlan).to_le_bytes());
        }
        Reception::Done
    }

    fn receive_status(&self, frame: &[u8]) -> u32 {
        let checksums = |layout: Layout| {
            let failed = layout.transport_checksum_holds(frame) == Some(false);
            bits_if(!layout.ip_checksum_holds(frame), RX_IPF)
                | match layout.protocol {
                    Some(TCP) => RX_PID_TCP | bits_if(failed, RX_TCPF),
                    Some(_) => RX_PID_UDP | bits_if(failed, RX_UDPF),
                    None => RX_PID_IP,
                }
        };
        let address = match ethernet::cast(frame) {
            Cast::Unicast => RX_PAM,
            Cast::Multicast => RX_MAR,
            Cast::Broadcast => RX_BAR,
        };
        address | Layout::of_ipv4(frame).filter(|_| self.registers.has(CPCR, CPCR_RX_CHECKSUM)).map_or(0, checksums)
    }

    pub(super) fn dump_tally(&mut self, context: &mut dyn Context) {
        let Tally { sent, unicast, broadcast, multicast } = self.tally;
        let received = unicast.wrapping_add(broadcast).wrapping_add(multicast);
        // The counters in between are of errors and collisions.
        let mut dump = [0; 64];
        for (at, size, count) in
            [(0, 8, sent), (8, 8, received), (40, 8, unicast), (48, 8, broadcast), (56, 4, multicast)]
        {
            little_endian::set(&mut dump[at..], size, count);
        }
        context.dma_write(self.registers.address(DTCCR) & !(DUMP_ALIGNMENT - 1), &dump);
        self.registers.change(DTCCR, DTCCR_DUMP, 0);
    }
}

/// The frames that a packet becomes, given the flags of its first descriptor.
fn offload(mut packet: Vec<u8>, flags: u32) -> Vec<Vec<u8>> {
    if flags & TX_LGSEN != 0 {
        let size = (flags >> TX_MSS_SHIFT & TX_MSS) as usize;
        return Layout::of_large_ipv4(&packet).map(|layout| layout.segments(&packet, size)).unwrap_or_default();
    }
    if let Some(layout) = Layout::of_ipv4(&packet) {
        if flags & TX_IPCS != 0 {
            layout.set_ip_checksum(&mut packet);
        }
        if flags & (TX_TCPCS | TX_UDPCS) != 0 {
            layout.set_transport_checksum(&mut packet);
        }
    }
    vec![packet]
}
