//! Puts fragmented IPv4 packets together again.

use std::collections::VecDeque;
use std::net::Ipv4Addr;

use smoltcp::storage::Assembler;
use smoltcp::wire::{IPV4_HEADER_LEN, IpProtocol, Ipv4Packet};

/// The oldest unfinished packet makes way for a new one.
const MAX_PACKETS: usize = 16;
const MAX_PAYLOAD: usize = u16::MAX as usize - IPV4_HEADER_LEN;

#[derive(Default)]
pub struct Fragments(VecDeque<Partial>);

struct Partial {
    key: (Ipv4Addr, Ipv4Addr, IpProtocol, u16),
    payload: Vec<u8>,
    present: Assembler,
    length: Option<usize>,
}

impl Fragments {
    /// Returns the whole payload, if this fragment completes it.
    pub fn add(&mut self, fragment: &Ipv4Packet<&[u8]>) -> Option<Vec<u8>> {
        let key = (fragment.src_addr(), fragment.dst_addr(), fragment.next_header(), fragment.ident());
        let start = usize::from(fragment.frag_offset());
        let end = Some(start + fragment.payload().len()).filter(|&end| start < end && end <= MAX_PAYLOAD)?;
        let known = self.0.iter().position(|partial| partial.key == key).and_then(|index| self.0.remove(index));
        let mut partial =
            known.unwrap_or_else(|| Partial { key, payload: Vec::new(), present: Assembler::new(), length: None });
        partial.present.add(start, end - start).ok()?;
        partial.payload.resize(partial.payload.len().max(end), 0);
        partial.payload[start..end].copy_from_slice(fragment.payload());
        if !fragment.more_frags() {
            partial.length = Some(end);
        }
        if partial.length == Some(partial.present.peek_front()) {
            partial.payload.truncate(partial.present.peek_front());
            return Some(partial.payload);
        }
        self.0.truncate(MAX_PACKETS - 1);
        self.0.push_front(partial);
        None
    }
}
