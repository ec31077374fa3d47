//! Scripts for the IDE and floppy controllers.

use super::puppet::Puppet;
use super::puppet::Window::{Bar, Ports};

const ATA_COMMANDS: &[u8] = b"\x08\x20\x24\x25\x27\x29\x30\x34\x35\x39\x40\x90\x91\xc4\xc5\xc6\xc8\xca\xe7\xec\xef\xf8";
const PACKET_COMMANDS: &[u8] = b"\x00\x03\x12\x1b\x1e\x25\x28\x28\x2b\x43\x46\x4a\x51\x5a\xa8\xa8\xbd\xbe";

pub fn ide(puppet: &mut Puppet) {
    let (table, buffer, random) = (puppet.page(0), puppet.page(1), &mut *puppet.random);
    let is_cd = random.one_in(2);
    let (base, master) = if is_cd { (0x170, 8) } else { (0x1f0, 0) };
    // Each register takes the upper half of a 48-bit command first.
    let task = [(); 5].map(|()| [random.pick(&[0, 0, 0, 0, 0, 0, 1]), random.size(20) as u8]);
    let (device, command) = (random.pick(&[0x40, 0x40, 0, 0x50]), if is_cd { 0xa0 } else { random.pick(ATA_COMMANDS) });
    let mut packet = [(); 12].map(|()| if random.one_in(3) { random.size(64) } else { 0 });
    packet[0] = random.pick(PACKET_COMMANDS).into();
    let (length, accesses, writes) = (random.size(0x1_0000), random.size(600), random.one_in(2));

    puppet.store(table, &[buffer, length, buffer, 1 << 31]);
    puppet.write(Bar(4), master + 4, 4, table);
    puppet.set(Bar(4), 1, &[(master, 0), (master, 1)]);
    puppet.out(base + 6, &[device]);
    (base + 1..base + 5).zip(task).for_each(|(port, halves)| puppet.out(port, &halves));
    puppet.out(base + 5, &[0, 0]);
    puppet.out(base + 7, &[command]);
    for [low, high] in packet.as_chunks().0.iter().filter(|_| is_cd) {
        puppet.write(Ports, base, 2, high << 8 | low);
    }
    puppet.wait();
    (0..accesses).for_each(|word| _ = puppet.access(Ports, base, 4, writes.then_some(word)));
    puppet.wait();
}

pub fn floppy(puppet: &mut Puppet) {
    let [_, _, page, ..] = puppet.page(0).to_le_bytes();
    let random = &mut *puppet.random;
    let [cylinder, head, sector, count] = [82, 2, 20, 40].map(|limit| random.below(limit) as u8);
    let (mode, opcode) = (random.pick(&[0x46, 0x4a, 0x56, 0x66]), random.pick(b"\x02\x05\x06\x06\x16") | 0xc0 >> head);
    let commands: [&[u8]; 5] = [
        &[opcode, head << 2, cylinder, head, sector, 2, 18, 0x1b, 0xff],
        &[opcode, head << 2, cylinder, head, sector, 2, count, 0x1b, 0xff],
        &[0x4d, head << 2, 2, count, 0x54, 0xf6],
        &[0x0f, 0, cylinder, 0x08],
        &[random.below(32) as u8, head, cylinder, sector],
    ];
    let command = random.pick(&commands);
    puppet.set(Ports, 1, &[(0x3f2, 0), (0x3f2, 0x1c), (0x3f7, 0), (0x0c, 0), (0x0b, mode), (0x81, page.into())]);
    puppet.out(0x04, &[0, 0]);
    puppet.out(0x05, &[0xff, count]);
    puppet.out(0x0a, &[2]);
    puppet.out(0x3f5, command);
    for _ in 0..7 {
        puppet.wait();
        puppet.read(Ports, 0x3f5, 1);
    }
}
