//! What all controllers know of a frame: its destination, VLAN tag, padding and check sequence.

use std::borrow::Cow;

pub const HEADER: usize = 14;
pub const MIN_FRAME: usize = 60;
pub const TYPE_OFFSET: usize = 12;
pub const TYPE_VLAN: u16 = 0x8100;
pub const TAG: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cast {
    Unicast,
    Multicast,
    Broadcast,
}

pub fn cast(frame: &[u8]) -> Cast {
    match frame {
        [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, ..] => Cast::Broadcast,
        [first, ..] if first & 1 != 0 => Cast::Multicast,
        _ => Cast::Unicast,
    }
}

/// The big-endian field at `offset`, if the frame reaches that far.
pub fn field(frame: &[u8], offset: usize) -> Option<u16> {
    frame.get(offset..)?.first_chunk().copied().map(u16::from_be_bytes)
}

pub fn padded(mut frame: Vec<u8>) -> Vec<u8> {
    frame.resize(frame.len().max(MIN_FRAME), 0);
    frame
}

/// The control information of the frame's tag, if it has one of this type.
pub fn tag(frame: &[u8], tag_type: u16) -> Option<u16> {
    field(frame, TYPE_OFFSET + 2).filter(|_| field(frame, TYPE_OFFSET) == Some(tag_type))
}

pub fn insert_tag(frame: &mut Vec<u8>, tag_type: u16, control: u16) {
    if frame.len() >= HEADER {
        frame.splice(TYPE_OFFSET..TYPE_OFFSET, [tag_type, control].into_iter().flat_map(u16::to_be_bytes));
    }
}

/// A received frame as it goes to memory.
pub fn for_memory(frame: &[u8], strip_tag: bool, add_check_sequence: bool) -> Cow<'_, [u8]> {
    let mut stored = Cow::from(frame);
    if strip_tag {
        stored.to_mut().drain(TYPE_OFFSET..TYPE_OFFSET + TAG);
    }
    if add_check_sequence {
        stored.to_mut().extend(crc32fast::hash(frame).to_le_bytes());
    }
    stored
}
