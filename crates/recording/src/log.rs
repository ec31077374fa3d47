//! The log: events in the order of their steps. Each is its distance from the one before, a tag and a body.

use crate::chunk::field;

/// The largest input that fits the log.
pub const MAX_INPUT_BYTES: usize = 512 << 10;
/// The largest payload of a log chunk. It is small because a reader holds a whole chunk's events in memory.
pub(crate) const MAX_LOG_PAYLOAD: usize = 1 << 20;

const TAG_INPUT: u8 = 1;
const TAG_HASHES: u8 = 2;
const TAG_BOOKMARK: u8 = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// An input in CBOR. Applying it is the step that leaves this position.
    Input(Vec<u8>),
    /// Short hashes of the state at this position, one for each of the manifest's parts.
    Hashes(Vec<u32>),
    /// A name for this position: a snapshot taken while recording.
    Bookmark(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub step: u64,
    pub event: Event,
}

pub(crate) fn encode(distance: u64, event: &Event, into: &mut Vec<u8>) {
    let hash_bytes: Vec<u8>;
    let (tag, body) = match event {
        Event::Input(bytes) => (TAG_INPUT, &bytes[..]),
        Event::Bookmark(name) => (TAG_BOOKMARK, name.as_bytes()),
        Event::Hashes(hashes) => {
            hash_bytes = hashes.iter().flat_map(|hash| hash.to_le_bytes()).collect();
            (TAG_HASHES, &hash_bytes[..])
        }
    };
    put_varint(distance, into);
    into.push(tag);
    put_varint(body.len() as u64, into);
    into.extend_from_slice(body);
}

/// The events of a chunk that covers the positions `first..=last`, or `None` if they are malformed.
pub(crate) fn decode(mut payload: &[u8], [first, last]: [u64; 2], parts: usize) -> Option<Vec<Entry>> {
    let mut entries = Vec::new();
    let (mut step, mut earliest) = (first, first);
    while !payload.is_empty() {
        step = step.checked_add(take_varint(&mut payload)?)?;
        let tag = *payload.split_off_first()?;
        let length = usize::try_from(take_varint(&mut payload)?).ok()?;
        let body = payload.split_off(..length)?;
        let event = match tag {
            TAG_INPUT => Event::Input(body.to_vec()),
            TAG_HASHES if length == parts * 4 => {
                Event::Hashes(body.chunks_exact(4).map(|hash| u32::from_le_bytes(field(hash, 0))).collect())
            }
            TAG_BOOKMARK => Event::Bookmark(String::from_utf8(body.to_vec()).ok()?),
            _ => return None,
        };
        if step < earliest {
            return None;
        }
        // An input takes a step, so nothing else follows it at its position.
        earliest = step.checked_add(u64::from(tag == TAG_INPUT))?;
        entries.push(Entry { step, event });
    }
    (earliest <= last).then_some(entries)
}

fn put_varint(mut value: u64, into: &mut Vec<u8>) {
    while value >= 0x80 {
        into.push(value as u8 | 0x80);
        value >>= 7;
    }
    into.push(value as u8);
}

fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0u128;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        value |= u128::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return value.try_into().ok();
        }
    }
    None
}
