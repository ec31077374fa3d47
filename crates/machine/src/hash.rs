//! The canonical hashes of a part of the state, and of the pages. Recordings hold them, so they never change.

use ciborium::Value;
use retake_engine::Core;
use xxhash_rust::xxh3::xxh3_64_with_seed as xxh3;

use crate::{Epoch, PAGE_SIZE};

/// Hashes a value by its meaning.
///
/// Neither the order of fields nor the width of integers counts, and a field that is zero, false, absent or empty is as
/// good as none. So fields can be reordered, widened and added without moving the hash.
pub fn canonical(value: &Value) -> u64 {
    const INTEGER: u64 = 1;
    const BYTES: u64 = 2;
    const TEXT: u64 = 3;
    const FLOAT: u64 = 4;
    let of_bytes = |bytes: &[u8], kind| if bytes.is_empty() { 0 } else { xxh3(bytes, kind) };
    let of_integer = |integer: i128| if integer == 0 { 0 } else { xxh3(&integer.to_le_bytes(), INTEGER) };
    let chain = |first: u64, second: u64| xxh3(&second.to_le_bytes(), first);
    match value {
        Value::Integer(integer) => of_integer((*integer).into()),
        Value::Bool(flag) => of_integer((*flag).into()),
        Value::Bytes(bytes) => of_bytes(bytes, BYTES),
        Value::Text(text) => of_bytes(text.as_bytes(), TEXT),
        Value::Float(float) => xxh3(&float.to_le_bytes(), FLOAT),
        Value::Tag(tag, inner) => chain(*tag, canonical(inner)),
        Value::Array(items) => items.iter().map(canonical).fold(0, chain),
        Value::Map(fields) => fields.iter().fold(0, |sum: u64, (name, field)| match canonical(field) {
            0 => sum,
            hash => sum.wrapping_add(chain(canonical(name), hash)),
        }),
        _ => 0,
    }
}

/// The sum of the hashes of the pages that are not all zero, each seeded with its number. This is only a cache.
#[derive(Default)]
pub struct PageHashes {
    of_page: Vec<u64>,
    sum: u64,
    as_of: Epoch,
}

impl PageHashes {
    pub fn update(&mut self, core: &mut Core) -> u64 {
        let (pages, _) = core.ram().as_chunks::<PAGE_SIZE>();
        self.of_page.resize(pages.len(), 0);
        for index in core.pages_written_since(self.as_of) {
            let hash = if pages[index] == [0; PAGE_SIZE] { 0 } else { xxh3(&pages[index], index as u64) };
            self.sum = self.sum.wrapping_sub(std::mem::replace(&mut self.of_page[index], hash)).wrapping_add(hash);
        }
        self.as_of = core.end_epoch();
        self.sum
    }
}

#[cfg(test)]
mod tests {
    use ciborium::cbor;

    use super::canonical;

    #[test]
    fn order_and_empty_fields_do_not_count() {
        let plain = cbor!({ "a" => 1, "b" => [0, 2] }).unwrap();
        let grown = cbor!({ "new" => { "x" => false, "y" => [], "z" => null }, "b" => [0, 2], "a" => true }).unwrap();
        assert_eq!(canonical(&plain), canonical(&grown));
    }

    #[test]
    fn names_places_and_lengths_count() {
        let values = [
            cbor!({ "a" => 1, "b" => 2 }),
            cbor!({ "a" => 2, "b" => 1 }),
            cbor!({ "a" => [1, 2] }),
            cbor!({ "a" => [2, 1] }),
            cbor!({ "a" => [0] }),
            cbor!({ "a" => [0, 0] }),
            cbor!({ "a" => { "b" => 1 } }),
            cbor!({ "b" => { "a" => 1 } }),
            cbor!({}),
        ];
        let hashes: std::collections::BTreeSet<u64> = values.iter().flatten().map(canonical).collect();
        assert_eq!(hashes.len(), values.len());
    }
}
