//! Scripts for sound, USB and video, and for the chips whose registers lie behind an index or a command.

use retake_machine::Input;

use super::puppet::Puppet;
use super::puppet::Window::{Bar, Memory, Ports};

pub fn ac97(puppet: &mut Puppet) {
    let (list, buffer, random) = (puppet.page(0), puppet.page(1), &mut *puppet.random);
    let (master, last, rate) = (16 * random.below(3), random.size(32), random.below(50_000));
    let descriptors: Vec<_> = (0..8).flat_map(|_| [buffer, random.bits() & 1 << 31 | random.size(0x1_0000)]).collect();
    let heard = Input::Microphone { rate: random.size(200_000) as u32, samples: random.bytes(4000) };
    puppet.body.apply(&heard);
    puppet.store(list, &descriptors);
    puppet.set(Bar(0), 2, &[(2, 0), (0x18, 0x808), (0x1c, 0), (0x2a, 9), (0x2c, rate), (0x32, rate), (0x34, rate)]);
    puppet.write(Bar(1), master, 4, list);
    puppet.set(Bar(1), 1, &[(master + 5, last), (master + 0xb, 0x1d)]);
    (0..3).for_each(|_| puppet.wait());
}

/// A control transfer, and then a request for a report.
pub fn uhci(puppet: &mut Puppet) {
    const ACTIVE: u64 = 1 << 23 | 1 << 24 | 3 << 27;
    let ([frames, queue, setup, data], random) = ([0, 1, 2, 3].map(|page| puppet.page(page)), &mut *puppet.random);
    let requests = [0x0100_0680, 0x0200_0680, 0x0301_0680, 0x2200_0681, 0x0001_0900, 0x0100_0a21, 0x01a1, 0x0001_0300];
    let request =
        if random.one_in(4) { random.below(12) << 8 | random.bits() & 0x0303_00a3 } else { random.pick(&requests) };
    let length = random.size(100);
    let token = |pid: u64, endpoint: u64, length: u64| (length.wrapping_sub(1) & 0x7ff) << 21 | endpoint << 15 | pid;
    let transfers = [
        (token(0x2d, 0, 8), setup),
        (token(0x69, 0, length), data),
        (token(0xe1, 0, 0), data),
        (token(0x69, 1, 8), data),
    ];
    puppet.store(setup, &[request, length << 16]);
    for (index, (token, buffer)) in (1..).zip(transfers) {
        puppet.store(
            queue + 32 * index,
            &[if index == 4 { 1 } else { (queue + 32 * (index + 1)) | 4 }, ACTIVE, token, buffer],
        );
    }
    let next_queue = puppet.random.pick(&[1, queue | 2]);
    puppet.store(queue, &[next_queue, queue + 32]);
    puppet.store(frames, &[queue | 2; 8]);
    puppet.write(Bar(4), 8, 4, frames);
    puppet.set(Bar(4), 2, &[(0, 0), (6, 0), (4, 0xf), (0x10, 4), (0, 1)]);
    puppet.body.apply(&Input::Tablet { x: length as u16, y: 0, wheel: 0, buttons: length as u8 });
    puppet.wait();
}

pub fn vga(puppet: &mut Puppet) {
    for _ in 0..puppet.random.size(30) {
        let random = &mut *puppet.random;
        let (port, registers) = random.pick(&[(0x3c4, 5), (0x3ce, 9), (0x3d4, 25), (0x3d4, 25), (0x3c0, 21)]);
        let (index, value) = (random.below(registers) as u8, random.pattern() as u8);
        if port == 0x3c0 {
            puppet.read(Ports, 0x3da, 1);
            puppet.out(port, &[index | 0x20, value]);
        } else {
            puppet.write(Ports, port, 2, u64::from(value) << 8 | u64::from(index));
        }
    }
    if puppet.random.one_in(3) {
        let random = &mut *puppet.random;
        let (depth, enable) = (random.pick(&[4, 8, 15, 16, 24, 32]), random.bits() & 0xe3);
        let [width, height, bank, line, x, y] =
            [5000, 2000, 300, 0x1_0000, 0x1_0000, 0x1_0000].map(|most| random.size(most));
        let registers = [(1, width), (2, height), (3, depth), (4, enable), (5, bank), (6, line), (8, x), (9, y)];
        puppet.set(Bar(2), 2, &registers.map(|(index, value)| (0x500 + 2 * index, value)));
    }
}

pub fn i8042(puppet: &mut Puppet) {
    let random = &mut *puppet.random;
    let (command, argument) = (0xe6 + random.below(26) as u8, random.pick(&[0, 1, 2, 3, 80, 200, 255]));
    let dialogues: [&[u8]; 4] =
        [&[command, argument], &[0xf4], &[0xf3, 200, 0xf3, 100, 0xf3, 80], &[0xf3, 200, 0xf3, 200, 0xf3, 80]];
    let (bytes, controller) = (random.pick(&dialogues), random.pick(&[0xd4, 0xd4, 0xae, 0xae, 0x60, 0xd2, 0xd3, 0xa8]));
    for &byte in bytes {
        puppet.out(0x64, &[controller]);
        puppet.out(0x60, &[byte]);
    }
    (0..puppet.random.size(20)).for_each(|_| _ = puppet.read(Ports, 0x60, 1));
}

pub fn rtc(puppet: &mut Puppet) {
    for _ in 0..puppet.random.size(16) {
        let (register, value) = (puppet.random.below(15), puppet.random.size(256));
        puppet.set(Ports, 1, &[(0x70, if register == 14 { 0x32 } else { register }), (0x71, value)]);
    }
    puppet.wait();
    puppet.read(Ports, 0x71, 1);
}

/// Routes the PIT and others, with any kind of delivery.
pub fn io_apic(puppet: &mut Puppet) {
    puppet.out(0x43, &[0x34]);
    puppet.out(0x40, &[50, 0]);
    let (register, entry) = (puppet.random.pick(&[0x14, 0x15, 0x18, 0x10, 0x3f]), puppet.random.bits() & 0xff00_afff);
    puppet.set(Memory, 4, &[(0xfec0_0000, register), (0xfec0_0010, entry)]);
    puppet.wait();
}

pub fn local_apic(puppet: &mut Puppet) {
    let random = &mut *puppet.random;
    let timer = [(0x3e0, random.below(16)), (0x320, random.bits() & 0x6_00ff), (0x380, random.number())];
    let message = [(0x310, random.size(256) << 24), (0x300, random.bits() & 0xc_cfff), (0xb0, 0)];
    [timer, message].concat().into_iter().for_each(|(at, value)| puppet.write(Memory, 0xfee0_0000 + at, 4, value));
    puppet.wait();
}

pub fn gic(puppet: &mut Puppet) {
    let (word, lines) = (4 * puppet.random.size(10), puppet.random.pattern());
    let distributor = [(0, 1), (0x100 + word, lines), (0x200 + word, lines), (0x800 + 8 * word, 0x0303_0303)];
    puppet.set(Memory, 4, &distributor.map(|(offset, value)| (0x800_0000 + offset, value)));
    puppet.set(Memory, 4, &[(0x801_0004, 0xff), (0x801_0000, 1)]);
    let acknowledged = puppet.read(Memory, 0x801_000c, 4);
    if puppet.random.one_in(2) {
        puppet.write(Memory, 0x801_0010, 4, acknowledged);
    }
}
