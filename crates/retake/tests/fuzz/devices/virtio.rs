//! Scripts for virtio devices, through the legacy, modern and memory-mapped registers.

use super::network::{lay_frame, receive};
use super::puppet::Puppet;
use super::puppet::Window::{Bar, Memory};

pub const FIRST_TRANSPORT: u64 = 0xa00_3e00;
const NEXT: u64 = 1;
const WRITE: u64 = 2;
const INDIRECT: u64 = 4;

/// Each buffer's address, length and flags.
type Chain = Vec<[u64; 3]>;

pub fn block(puppet: &mut Puppet, is_mapped: bool) {
    let (headers, data) = (puppet.page(16), puppet.page(32));
    let request = |index: u64| {
        let (header, random) = (headers + 32 * index, &mut *puppet.random);
        let (kind, sector, length) = (random.pick(&[0, 0, 1, 1, 4, 8, 13]), random.size(3000), 512 * random.size(3000));
        puppet.store(header, &[kind, 0, sector, 0]);
        vec![[header, 16, 0], [data, length, if kind == 1 { 0 } else { WRITE }], [header + 16, 1, WRITE]]
    };
    let requests = (0..4).map(request).collect();
    offer(puppet, is_mapped, &[requests]);
}

pub fn entropy(puppet: &mut Puppet, is_mapped: bool) {
    let room = room(puppet);
    offer(puppet, is_mapped, &[room]);
}

pub fn network(puppet: &mut Puppet, is_mapped: bool) {
    let (header, frame) = (puppet.page(16), puppet.page(17));
    let (length, random) = (lay_frame(puppet, frame), &mut *puppet.random);
    let kind = random.below(2) | random.pick(&[0, 1, 3, 4, 5, 0x81]) << 8;
    let fields = [54 << 16 | kind, random.pick(&[34, 38, 54]) << 16 | random.size(1500), random.pick(&[6, 16])];
    let sent = vec![[header, random.pick(&[10, 12]), 0], [frame, length, 0]];
    puppet.store(header, &fields);
    let room = room(puppet);
    offer(puppet, is_mapped, &[room, vec![sent; 2]]);
    receive(puppet);
}

fn room(puppet: &mut Puppet) -> Vec<Chain> {
    (0..4).map(|_| vec![[puppet.page(32), puppet.random.size(5000), WRITE]]).collect()
}

/// Resets the device, and starts it with these chains in its queues.
fn offer(puppet: &mut Puppet, is_mapped: bool, queues: &[Vec<Chain>]) {
    let (is_legacy, wanted) = (!is_mapped && puppet.random.one_in(2), puppet.random.bits() | puppet.random.bits());
    let mapped = |offset| (Memory, FIRST_TRANSPORT + offset, 4);
    let [status, offered, accepted, select, size, notify] = match (is_mapped, is_legacy) {
        (true, _) => [0x70, 0x10, 0x20, 0x30, 0x34, 0x50].map(mapped),
        (_, true) => [(18, 1), (0, 4), (4, 4), (14, 2), (12, 2), (16, 2)].map(|(at, size)| (Bar(0), at, size)),
        _ => [(0x14, 1), (4, 4), (0xc, 4), (0x16, 2), (0x18, 2), (0x3000, 2)].map(|(at, size)| (Bar(4), at, size)),
    };
    let set = |puppet: &mut Puppet, (window, offset, size), value| puppet.write(window, offset, size, value);
    set(puppet, status, 0);
    let features = puppet.read(offered.0, offered.1, 4) & wanted;
    set(puppet, accepted, features);
    if !is_legacy {
        set(puppet, if is_mapped { mapped(0x24) } else { (Bar(4), 8, 4) }, 1);
        set(puppet, accepted, 1);
    }
    for (number, chains) in (0..).zip(queues) {
        set(puppet, select, number);
        let (table, entries) = (puppet.page(4 * number), puppet.read(size.0, size.1, size.2) & 0x7ff);
        let (available, used) = (table + 16 * entries, puppet.page(4 * number + 3));
        lay_queue(puppet, chains, table, available);
        match (is_mapped, is_legacy) {
            (true, _) => {
                let registers = [(0x80, table), (0x90, available), (0xa0, used), (0x44, 1)];
                registers.into_iter().for_each(|(offset, value)| set(puppet, mapped(offset), value));
            }
            (_, true) => puppet.write(Bar(0), 8, 4, table >> 12),
            _ => puppet.set(Bar(4), 4, &[(0x20, table), (0x28, available), (0x30, used), (0x1c, 1)]),
        }
    }
    set(puppet, status, 0xf);
    (0..queues.len() as u64).for_each(|number| set(puppet, notify, number));
    (0..3).for_each(|_| puppet.wait());
}

fn lay_queue(puppet: &mut Puppet, chains: &[Chain], table: u64, available: u64) {
    let (mut free, mut heads) = (0, Vec::new());
    for (number, chain) in (0..).zip(chains) {
        heads.push(free);
        let (mut at, mut first) = (table, free);
        if puppet.random.one_in(3) {
            (at, first) = (table + 0x2800 + 0x100 * number, 0);
            puppet.store(table + 16 * free, &[at, 0, 16 * chain.len() as u64, INDIRECT]);
        }
        for (index, &[address, length, flags]) in (first..).zip(chain) {
            let more = if index + 1 < first + chain.len() as u64 { NEXT } else { 0 };
            puppet.store(at + 16 * index, &[address, 0, length, (index + 1) << 16 | flags | more]);
        }
        free += chain.len() as u64;
    }
    let ring = heads.as_chunks().0.iter().map(|[first, second]| second << 16 | first);
    puppet.store(available, &[(heads.len() as u64) << 16].into_iter().chain(ring).collect::<Vec<_>>());
}
