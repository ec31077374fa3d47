//! Work that drivers leave to the controller: Internet checksums, and cutting large packets into segments.
//!
//! The offsets come from the guest, so whatever lies outside the frame is left undone.

use std::ops::Range;

use super::ethernet::{self, field};

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;

const TYPE_IPV4: u16 = 0x0800;
const IPV4_HEADER: usize = 20;
const IPV4_LENGTH: usize = 2;
const IPV4_IDENTIFICATION: usize = 4;
const IPV4_FRAGMENT: usize = 6;
const IPV4_PROTOCOL: usize = 9;
const IPV4_CHECKSUM: usize = 10;
const IPV4_ADDRESSES: Range<usize> = 12..20;
const MORE_FRAGMENTS_AND_OFFSET: u16 = 0x3fff;
const IPV6_HEADER: usize = 40;
const IPV6_LENGTH: usize = 4;
const IPV6_ADDRESSES: Range<usize> = 8..40;
const TCP_HEADER: usize = 20;
const TCP_SEQUENCE: usize = 4;
const TCP_DATA_OFFSET: usize = 12;
const TCP_FLAGS: usize = 13;
const TCP_CHECKSUM: usize = 16;
const TCP_FIN_AND_PSH: u8 = 0x09;
const TCP_CWR: u8 = 0x80;
const UDP_HEADER: usize = 8;
const UDP_LENGTH: usize = 4;
const UDP_CHECKSUM: usize = 6;

/// The ones' complement sum of `bytes` and `seed`.
fn sum(bytes: &[u8], seed: u64) -> u16 {
    let (words, rest) = bytes.as_chunks();
    let mut last = [0; 4];
    last[..rest.len()].copy_from_slice(rest);
    let mut total = words.iter().chain([&last]).fold(seed, |total, &word| total + u64::from(u32::from_be_bytes(word)));
    while total > 0xffff {
        total = (total & 0xffff) + (total >> 16);
    }
    total as u16
}

fn put(frame: &mut [u8], offset: usize, value: u16) {
    if let Some(place) = frame.get_mut(offset..offset + 2) {
        place.copy_from_slice(&value.to_be_bytes());
    }
}

/// Stores at `place` the checksum of `range`, which includes what the driver has put there.
pub fn complete_checksum(frame: &mut [u8], range: Range<usize>, place: usize) {
    if let Some(bytes) = frame.get(range.start..range.end.min(frame.len())) {
        // Zero would tell UDP that there is no checksum, and its other form is as good for the rest.
        let checksum = Some(!sum(bytes, 0)).filter(|&checksum| checksum != 0).unwrap_or(0xffff);
        put(frame, place, checksum);
    }
}

/// Where the headers of an IP packet lie in a frame.
#[derive(Clone, Copy)]
pub struct Layout {
    ipv6: bool,
    network: usize,
    transport: usize,
    end: usize,
    /// TCP or UDP, if the packet is no fragment and holds that header.
    pub protocol: Option<u8>,
}

impl Layout {
    /// A packet that fills the frame, with the headers where the driver says.
    pub fn given(frame: &[u8], ipv6: bool, network: usize, transport: usize, protocol: u8) -> Option<Layout> {
        let least = if ipv6 { IPV6_HEADER } else { IPV4_HEADER };
        (network + least <= transport && transport <= frame.len())
            .then(|| Layout { ipv6, network, transport, end: frame.len(), protocol: None }.carrying(protocol))
    }

    /// An IPv4 packet that fills the frame, whatever its own length field says.
    pub fn of_large_ipv4(frame: &[u8]) -> Option<Layout> {
        let (network, TYPE_IPV4) = network_header(frame)? else { return None };
        let header = frame.get(network..network + IPV4_HEADER).filter(|header| header[0] >> 4 == 4)?;
        let transport = network + 4 * usize::from(header[0] & 0xf);
        let layout = Layout::given(frame, false, network, transport, header[IPV4_PROTOCOL])?;
        let whole = field(header, IPV4_FRAGMENT)? & MORE_FRAGMENTS_AND_OFFSET == 0;
        Some(Layout { protocol: layout.protocol.filter(|_| whole), ..layout })
    }

    pub fn of_ipv4(frame: &[u8]) -> Option<Layout> {
        let network = network_header(frame)?.0;
        Layout::of_large_ipv4(frame.get(..network + usize::from(field(frame, network + IPV4_LENGTH)?))?)
    }

    fn carrying(self, protocol: u8) -> Layout {
        let length = self.end - self.transport;
        let held = protocol == TCP && length >= TCP_HEADER || protocol == UDP && length >= UDP_HEADER;
        Layout { protocol: held.then_some(protocol), ..self }
    }

    pub fn ip_checksum_holds(&self, frame: &[u8]) -> bool {
        sum(&frame[self.network..self.transport], 0) == 0xffff
    }

    /// `None` if there is no checksum to test.
    pub fn transport_checksum_holds(&self, frame: &[u8]) -> Option<bool> {
        let protocol = self.protocol?;
        let absent = protocol == UDP && field(frame, self.transport + UDP_CHECKSUM) == Some(0);
        (!absent).then(|| sum(&frame[self.transport..self.end], self.pseudo_header(frame, protocol).into()) == 0xffff)
    }

    pub fn set_ip_checksum(&self, frame: &mut [u8]) {
        put(frame, self.network + IPV4_CHECKSUM, 0);
        let checksum = !sum(&frame[self.network..self.transport], 0);
        put(frame, self.network + IPV4_CHECKSUM, checksum);
    }

    pub fn set_transport_checksum(&self, frame: &mut [u8]) {
        let Some(protocol) = self.protocol else { return };
        let place = self.transport + if protocol == TCP { TCP_CHECKSUM } else { UDP_CHECKSUM };
        put(frame, place, self.pseudo_header(frame, protocol));
        complete_checksum(frame, self.transport..self.end, place);
    }

    fn pseudo_header(&self, frame: &[u8], protocol: u8) -> u16 {
        let addresses = &frame[self.network..][if self.ipv6 { IPV6_ADDRESSES } else { IPV4_ADDRESSES }];
        sum(addresses, u64::from(protocol) + (self.end - self.transport) as u64)
    }

    /// The frames that carry the packet's payload in pieces of at most `size` bytes. None, if it cannot be cut.
    pub fn segments(&self, frame: &[u8], size: usize) -> Vec<Vec<u8>> {
        let header = match self.protocol {
            Some(TCP) => TCP_HEADER.max(4 * usize::from(frame[self.transport + TCP_DATA_OFFSET] >> 4)),
            Some(_) => UDP_HEADER,
            None => return Vec::new(),
        };
        let Some((headers, payload)) = frame.split_at_checked(self.transport + header).filter(|_| size > 0) else {
            return Vec::new();
        };
        let count = payload.len().div_ceil(size).max(1);
        let cut = |index: usize| {
            let mut segment = [headers, &payload[index * size..payload.len().min((index + 1) * size)]].concat();
            Layout { end: segment.len(), ..*self }.adjust(&mut segment, index, index * size, index + 1 == count);
            segment
        };
        (0..count).map(cut).collect()
    }

    /// Makes the large packet's headers right for the segment that starts `offset` bytes into its payload.
    fn adjust(&self, segment: &mut [u8], index: usize, offset: usize, last: bool) {
        if self.ipv6 {
            put(segment, self.network + IPV6_LENGTH, (self.end - self.network - IPV6_HEADER) as u16);
        } else {
            let first = field(segment, self.network + IPV4_IDENTIFICATION).unwrap_or(0);
            put(segment, self.network + IPV4_IDENTIFICATION, first.wrapping_add(index as u16));
            put(segment, self.network + IPV4_LENGTH, (self.end - self.network) as u16);
            self.set_ip_checksum(segment);
        }
        let header = &mut segment[self.transport..];
        if self.protocol == Some(TCP) {
            if let Some(sequence) = header[TCP_SEQUENCE..].first_chunk_mut() {
                *sequence = u32::from_be_bytes(*sequence).wrapping_add(offset as u32).to_be_bytes();
            }
            header[TCP_FLAGS] &= !(if last { 0 } else { TCP_FIN_AND_PSH } | if index == 0 { 0 } else { TCP_CWR });
        } else {
            put(header, UDP_LENGTH, (self.end - self.transport) as u16);
        }
        self.set_transport_checksum(segment);
    }
}

/// Where the frame's packet starts, and its type.
pub fn network_header(frame: &[u8]) -> Option<(usize, u16)> {
    let tag = if ethernet::tag(frame, ethernet::TYPE_VLAN).is_some() { ethernet::TAG } else { 0 };
    Some((ethernet::HEADER + tag, field(frame, ethernet::TYPE_OFFSET + tag)?))
}
