//! Scripts for the e1000 and the RTL8139, and frames that their offloads look into.

use retake_machine::Input;

use super::puppet::Puppet;
use super::puppet::Window::Bar;
use crate::{Random, mutate};

const DESCRIPTORS: u64 = 8;

/// TCP or UDP, in IPv4 or IPv6, with or without a VLAN tag.
pub fn frame(random: &mut Random) -> Vec<u8> {
    let (length, protocol) = (random.size(9000), random.pick(&[6, 17]));
    let [high, low] = (length as u16 + 40).to_be_bytes();
    let destination = random.pick(&[[0xff; 6], [0x52, 0x54, 0, 0x12, 0x34, 0x56], [1, 0, 0x5e, 0, 0, 1]]);
    let tag: &[u8] = if random.one_in(4) { &[0x81, 0, 0, 5] } else { &[] };
    let network = match random.one_in(3) {
        true => [&[0x86, 0xdd, 0x60, 0, 0, 0, high, low, protocol, 64][..], &[1; 32]].concat(),
        false => [&[0x08, 0, 0x45, 0, high, low, 0, 1, 0, 0, 64, protocol][..], &[1; 10]].concat(),
    };
    let transport = [0, 9, 0, 9, 0, 0, 0, 1, 0, 0, 0, 1, 0x50, 0x19, 1, 0, 0, 0, 0, 0];
    let mut frame = [&destination[..], &[2; 6], tag, &network, &transport].concat();
    if random.one_in(2) {
        mutate::few(random, |random| mutate::bytes(&mut frame, random));
    }
    frame.resize(frame.len() + length as usize, 7);
    frame
}

/// Puts the headers of a frame at `address`, and tells its length.
pub fn lay_frame(puppet: &mut Puppet, address: u64) -> u64 {
    let frame = frame(puppet.random);
    puppet.store_bytes(address, frame.iter().copied().take(100).collect());
    if puppet.random.one_in(10) { puppet.random.size(0x1_1000) } else { frame.len() as u64 }
}

pub fn receive(puppet: &mut Puppet) {
    for _ in 0..puppet.random.size(12) {
        puppet.body.apply(&Input::Frame { card: 0, bytes: frame(puppet.random) });
    }
    puppet.wait();
}

pub fn e1000(puppet: &mut Puppet) {
    let [sent, received, buffer, room] = [0, 1, 2, 32].map(|page| puppet.page(page));
    let length = lay_frame(puppet, buffer);
    for index in 0..DESCRIPTORS {
        let random = &mut *puppet.random;
        let (options, end) = (random.bits() & 0x5c00_0000, u64::from(!random.one_in(4)) << 24);
        let (transport, kind) = random.pick(&[(0x3222, 3), (0x2822, 2), (0x4636, 1)]);
        let descriptor = match random.below(3) {
            0 => [buffer, 0, options | end | 0x32 << 16 | length & 0xffff, 0x2200],
            1 => [0x21_180e, transport, 1 << 29 | options | kind << 24 | length, random.size(1500) << 16 | 0x3600],
            _ => [buffer, 0, 1 << 29 | 1 << 20 | options | end | length, random.below(4) << 8],
        };
        puppet.store(sent + 16 * index, &descriptor);
        puppet.store(received + 16 * index, &[room, 0, 0, 0]);
    }
    let (control, receiving) = (puppet.random.bits() & 1 << 30, 0x801a | puppet.random.pattern() & 0x0607_33e0);
    puppet.set(Bar(0), 4, &[(0, control), (0xd0, !0), (0x5000, 0x300), (0x100, receiving), (0x400, 0xa)]);
    for (ring, at) in [(0x2800, received), (0x3800, sent)] {
        let registers = [(0, at), (4, 0), (8, 16 * DESCRIPTORS), (0x10, 0), (0x18, DESCRIPTORS - 1)];
        puppet.set(Bar(0), 4, &registers.map(|(offset, value)| (ring + offset, value)));
    }
    receive(puppet);
}

pub fn rtl8139(puppet: &mut Puppet) {
    let [sent, received, buffer, room] = [0, 1, 2, 32].map(|page| puppet.page(page));
    let (length, has_rings) = (lay_frame(puppet, buffer), puppet.random.one_in(2));
    let (receiving, sending) = (0xf | puppet.random.bits() & 0x1880, puppet.random.pick(&[0, 0, 3 << 17]));
    puppet.set(Bar(0), 2, &[(0xe0, if has_rings { 0x63 } else { 0 }), (0x3c, 0xffff)]);
    puppet.set(Bar(0), 4, &[(0x30, room), (0x44, receiving), (0x40, sending), (0xe4, received)]);
    puppet.write(Bar(0), 0x37, 1, 0x0c);
    if has_rings {
        for index in 0..DESCRIPTORS {
            let random = &mut *puppet.random;
            let flags = 1 << 31 | u64::from(index + 1 == DESCRIPTORS) << 30;
            let (edges, offloads) =
                (random.pick(&[3, 3, 2, 1]) << 28, random.bits() & 1 << 27 | random.size(0x800) << 16);
            let (tag, size) = (random.bits() & 0x2_ffff, random.size(0x2000));
            puppet.store(sent + 16 * index, &[flags | edges | offloads | length & 0xffff, tag, buffer, 0]);
            puppet.store(received + 16 * index, &[flags | size, 0, room, 0]);
        }
        puppet.set(Bar(0), 4, &[(0x20, sent), (0x24, 0), (0x14, 0), (0x10, room | 8)]);
        puppet.write(Bar(0), 0xd9, 1, 0x40);
    } else {
        (0..4).for_each(|slot| puppet.set(Bar(0), 4, &[(0x20 + 4 * slot, buffer), (0x10 + 4 * slot, length & 0x1fff)]));
    }
    receive(puppet);
    let reached = puppet.read(Bar(0), 0x3a, 2);
    puppet.write(Bar(0), 0x38, 2, reached.wrapping_sub(16));
}
