//! Changes to the chunks of recordings and checkpoint stores.

use super::container::Container;
use crate::guests::cbor;
use crate::{Random, devices, mutate};

const LOG: u16 = 6;
const PAGES: [u16; 2] = [3, 4];
const PAGE_LIST: u16 = 34;
const TAG_HASHES: u8 = 2;

/// Its distance from the one before, its tag and its body.
type Event = (u64, u8, Vec<u8>);

impl Container {
    /// Without its hashes, a replay goes on however far it has strayed.
    pub fn drop_hashes(&mut self) {
        for chunk in self.chunks.iter_mut().filter(|chunk| chunk.kind == LOG) {
            let mut events = events(&chunk.payload);
            events.iter_mut().filter(|event| event.1 == TAG_HASHES).for_each(|event| *event = (event.0, 3, vec![b'h']));
            chunk.payload = log(&events);
        }
    }

    /// Each kind of chunk is as likely to be hit as the next.
    pub fn mutate(&mut self, random: &mut Random) {
        let mut kinds: Vec<_> = self.chunks.iter().map(|chunk| chunk.kind).collect();
        kinds.sort_unstable();
        kinds.dedup();
        let kind = random.pick(&kinds);
        let places: Vec<_> = (0..self.chunks.len()).filter(|&index| self.chunks[index].kind == kind).collect();
        let (index, other) = (random.pick(&places), random.index(self.chunks.len()));
        let chunk = &mut self.chunks[index];
        match random.below(20) {
            0 => chunk.kind = random.pick(&kinds) | random.pick(&[0, 0, 0x8000, 0x40]),
            1 | 2 => {
                let argument = &mut chunk.arguments[random.index(2)];
                *argument = mutate::number(*argument, random);
            }
            3 => mutate::bytes(&mut chunk.payload, random),
            4 => self.chunks.swap(index, other),
            5 => self.chunks.insert(other, self.chunks[index].clone()),
            6 => drop(self.chunks.remove(index)),
            _ if kind == LOG => mutate_log(&mut chunk.payload, random),
            _ if PAGES.contains(&kind) => mutate_pages(&mut chunk.payload, 4100, random),
            _ if kind == PAGE_LIST => mutate_pages(&mut chunk.payload, 12, random),
            _ => mutate::cbor(&mut chunk.payload, random),
        }
    }
}

/// Each record starts with the number of a page.
fn mutate_pages(payload: &mut [u8], record: usize, random: &mut Random) {
    let (first, stride) = (random.index(payload.len() / record), random.size(1 << 20) as u32);
    let (start, count) = (random.pick(&[0, 1 << 27, 3 << 27]) + random.size(1 << 32) as u32 / 2, 1 + random.size(2000));
    for (index, record) in (0..count as u32).zip(payload.chunks_exact_mut(record).skip(first)) {
        match stride % 2 {
            0 => record[..4].copy_from_slice(&start.wrapping_add(index * stride).to_le_bytes()),
            _ => mutate::field(&mut record[4..], random),
        }
    }
}

fn mutate_log(payload: &mut Vec<u8>, random: &mut Random) {
    let mut events = events(payload);
    for _ in 0..random.size(100) {
        let index = random.index(events.len());
        let Some((distance, _, body)) = events.get_mut(index) else { return };
        match random.below(40) {
            0 => *distance = mutate::number(*distance, random),
            1..10 => mutate::cbor(body, random),
            _ => *body = cbor(&devices::input(random)),
        }
    }
    *payload = log(&events);
}

/// As far as they can be read.
fn events(mut payload: &[u8]) -> Vec<Event> {
    let varint = |bytes: &mut &[u8]| {
        let digits = bytes.split_off(..=bytes.iter().position(|&byte| byte < 0x80)?)?;
        Some(digits.iter().rfold(0, |value: u64, &byte| value << 7 | u64::from(byte & 0x7f)))
    };
    let next = || {
        let (distance, tag, length) = (varint(&mut payload)?, *payload.split_off_first()?, varint(&mut payload)?);
        Some((distance, tag, payload.split_off(..length as usize)?.to_vec()))
    };
    std::iter::from_fn(next).collect()
}

fn log(events: &[Event]) -> Vec<u8> {
    let varint = |value: u64| {
        let rests = std::iter::successors(Some(value), |rest| Some(rest >> 7).filter(|&rest| rest != 0));
        rests.map(|rest| rest as u8 & 0x7f | u8::from(rest >= 0x80) << 7).collect::<Vec<_>>()
    };
    let encode =
        |(distance, tag, body): &Event| [varint(*distance), vec![*tag], varint(body.len() as u64), body.clone()];
    events.iter().flat_map(encode).flatten().collect()
}
