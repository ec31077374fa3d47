//! virtio-net with one pair of queues. It has no control queue, so it takes every frame and leaves filters to the driver.

use serde::{Deserialize, Serialize};

use super::offload::{self, Layout, TCP};
use super::wire::{MAX_PACKET, Wire};
use super::{CLASS_ETHERNET, Controller, Reception};
use crate::virtio::{F_VERSION_1, Link, Virtio, VirtioDevice};
use crate::{Context, Time, little_endian};

const RECEIVE: usize = 0;
const TRANSMIT: usize = 1;

const F_CSUM: u64 = 1 << 0;
const F_GUEST_CSUM: u64 = 1 << 1;
const F_MAC: u64 = 1 << 5;
const F_HOST_TSO4: u64 = 1 << 11;
const F_HOST_TSO6: u64 = 1 << 12;
const F_MRG_RXBUF: u64 = 1 << 15;
const F_STATUS: u64 = 1 << 16;
const S_LINK_UP: u16 = 1;

/// Offsets in the header before each packet.
const FLAGS: usize = 0;
const GSO_TYPE: usize = 1;
const GSO_SIZE: usize = 4;
const CSUM_START: usize = 6;
const CSUM_OFFSET: usize = 8;
const NUM_BUFFERS: usize = 10;
const HEADER: usize = 12;

const HDR_F_NEEDS_CSUM: u8 = 1;
const HDR_F_DATA_VALID: u8 = 2;
const GSO_NONE: u8 = 0;
const GSO_TCPV6: u8 = 4;
const GSO_ECN: u8 = 0x80;

/// A frame that needs more buffers is lost.
const MAX_MERGED: usize = 64;

#[derive(Serialize, Deserialize)]
pub struct VirtioNet {
    wire: Wire,
    mac: [u8; 6],
}

impl VirtioNet {
    pub fn new(wire: Wire, mac: [u8; 6]) -> VirtioNet {
        VirtioNet { wire, mac }
    }

    fn transmit(&mut self, link: &mut Link) {
        while self.wire.is_free(link.context.now())
            && let Some(chain) = link.pop(TRANSMIT)
        {
            let mut header = [0; HEADER];
            let wanted = header_length(link);
            let header_length = chain.read(link.context, 0, &mut header[..wanted]) as u64;
            let length = chain.readable_length() - header_length;
            let mut packet = vec![0; if length <= MAX_PACKET as u64 { length as usize } else { 0 }];
            chain.read(link.context, header_length, &mut packet);
            self.wire.charge(packet.len());
            offload(packet, &header).into_iter().for_each(|frame| self.wire.send(link.context, frame));
            link.push(TRANSMIT, &chain, 0);
        }
    }
}

fn header_length(link: &Link) -> usize {
    if link.negotiated(F_VERSION_1 | F_MRG_RXBUF) { HEADER } else { NUM_BUFFERS }
}

/// The frames that a packet becomes.
fn offload(mut packet: Vec<u8>, header: &[u8; HEADER]) -> Vec<Vec<u8>> {
    let field = |offset: usize| little_endian::get(&header[offset..], 2) as usize;
    let (start, kind) = (field(CSUM_START), header[GSO_TYPE] & !GSO_ECN);
    if kind != GSO_NONE {
        let layout = |(network, _)| Layout::given(&packet, kind == GSO_TCPV6, network, start, TCP);
        let layout = offload::network_header(&packet).and_then(layout);
        return layout.map(|layout| layout.segments(&packet, field(GSO_SIZE))).unwrap_or_default();
    }
    if header[FLAGS] & HDR_F_NEEDS_CSUM != 0 {
        offload::complete_checksum(&mut packet, start..usize::MAX, start + field(CSUM_OFFSET));
    }
    vec![packet]
}

fn receive(link: &mut Link, frame: &[u8]) -> Reception {
    if !link.is_running() {
        return Reception::Done;
    }
    let header = header_length(link);
    let most = if link.negotiated(F_MRG_RXBUF) { MAX_MERGED } else { 1 };
    let (mut chains, mut room) = (Vec::new(), 0);
    while room < (header + frame.len()) as u64 {
        let Some(chain) = (chains.len() < most).then(|| link.pop(RECEIVE)).flatten() else {
            link.unpop(RECEIVE, chains.len() as u16);
            return if chains.len() < most { Reception::NoBuffer } else { Reception::Done };
        };
        room += chains.push_mut(chain).writable_length();
    }
    let mut start = [0; HEADER];
    let is_valid = |layout: Layout| layout.transport_checksum_holds(frame) == Some(true);
    if link.negotiated(F_GUEST_CSUM) && Layout::of_ipv4(frame).is_some_and(is_valid) {
        start[FLAGS] = HDR_F_DATA_VALID;
    }
    start[NUM_BUFFERS] = chains.len() as u8;
    let packet = [&start[..header], frame].concat();
    let mut rest = &packet[..];
    for chain in &chains {
        let written = chain.write(link.context, 0, rest);
        link.push(RECEIVE, chain, written as u32);
        rest = &rest[written..];
    }
    Reception::Done
}

impl VirtioDevice for VirtioNet {
    const ID: u16 = 1;
    const PCI_DEVICE: u16 = 0x1000;
    const PCI_CLASS: u32 = CLASS_ETHERNET;
    const QUEUE_SIZES: &'static [u16] = &[256, 256];

    fn features(&self) -> u64 {
        F_CSUM | F_GUEST_CSUM | F_MAC | F_HOST_TSO4 | F_HOST_TSO6 | F_MRG_RXBUF | F_STATUS
    }

    fn config(&self) -> Vec<u8> {
        [&self.mac[..], &S_LINK_UP.to_le_bytes()].concat()
    }

    fn notified(&mut self, link: &mut Link, queue: usize) {
        if queue == TRANSMIT {
            self.transmit(link);
        }
    }

    fn deadline(&self) -> Time {
        self.wire.deadline()
    }

    fn on_timer(&mut self, link: &mut Link) {
        self.transmit(link);
    }
}

impl Controller for Virtio<VirtioNet> {
    fn receive(&mut self, context: &mut dyn Context, frame: &[u8]) -> Reception {
        self.with_device(context, |_, link| receive(link, frame))
    }
}
