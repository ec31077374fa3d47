//! The disk controllers, where Linux and SeaBIOS do not go.

use retake_devices::disk::{Disk, MAX_TRANSFER, Medium, Transfer};
use retake_devices::floppy::Floppy;
use retake_devices::ide::{Ide, IdeDrive};
use retake_devices::virtio::{Transport, Virtio, VirtioBlock};
use retake_devices::{Address, Device, Time};

use crate::bench::Bench;
use crate::noise::Noise;

/// Each eight bytes of it hold their own offset. It remembers what is written, and does not change.
#[derive(Default)]
pub struct Counting {
    medium: Option<Medium>,
    offset: u64,
    written: Vec<(u64, Vec<u8>)>,
}

impl Disk for Counting {
    fn medium(&self) -> Option<Medium> {
        self.medium
    }

    fn begin(&mut self, transfer: Transfer) {
        if let Transfer::Read { offset, length } | Transfer::Write { offset, length } = transfer {
            assert!(length <= MAX_TRANSFER);
            self.offset = offset;
        }
    }

    fn finish_read(&mut self, length: usize) -> Vec<u8> {
        (self.offset..).step_by(8).flat_map(u64::to_le_bytes).take(length).collect()
    }

    fn finish_write(&mut self, bytes: &[u8]) {
        self.written.push((self.offset, bytes.into()));
    }

    fn finish(&mut self) {}
}

fn with_disk<D: Device>(chip: D, sectors: u64) -> Bench<D> {
    let mut bench = Bench::new(chip);
    bench.wires.disk.medium = Some(Medium { sectors, ..Medium::default() });
    bench.wires.ram = vec![0; 0x2_0000];
    bench
}

fn ide() -> Bench<Ide> {
    with_disk(Ide::new([Some(IdeDrive::hard_disk(0, "")), None, Some(IdeDrive::cd(0, "")), None]), 1 << 40)
}

/// Writes the count, the three address registers, the device register and the command, and waits.
fn command(bench: &mut Bench<Ide>, registers: [&[u8]; 6]) -> u8 {
    (0x1f2..).zip(registers).for_each(|(port, values)| bench.outb(port, values));
    bench.pass(Time::from_millis(1));
    bench.inb(0x1f7)
}

#[test]
fn dma_reaches_past_28_bits_and_stops_where_its_table_ends() {
    let mut bench = ide();
    bench.store(0x100, &[0x1000, 0x300, 0x2000, 1 << 31 | 0x100]);
    bench.set(4, 4, 4, 0x100);
    let mut read = |sectors: u8| {
        [0, 9].into_iter().for_each(|start| bench.set(4, 0, 1, start));
        let status = command(&mut bench, [&[0, sectors], &[0x44, 0x11], &[0x55, 0x22], &[0, 0x33], &[0x40], &[0x25]]);
        (status, bench.get(4, 2, 1), bench.load(0x2000), bench.load(0x2004))
    };
    let offset = 0x55_4433_2211_u64 * 512 + 0x300;
    assert_eq!(read(2), (0x50, 4, offset as u32, (offset >> 32) as u32));
    assert_eq!(read(3).0, 0x51);
}

#[test]
fn pio_writes_by_chs_interrupt_after_each_block() {
    let mut bench = ide();
    assert_eq!(command(&mut bench, [&[17], &[], &[], &[], &[0xa3], &[0x91]]), 0x50);
    assert_eq!(command(&mut bench, [&[2], &[], &[], &[], &[], &[0xc6]]), 0x50);
    assert_eq!(command(&mut bench, [&[3], &[18], &[1], &[0], &[0xa2], &[0xc5]]), 0x51, "a track has 17 sectors");
    assert_eq!(command(&mut bench, [&[3], &[5], &[1], &[0], &[0xa2], &[0xc5]]), 0x58);
    for (words, status) in [(512, 0x58), (256, 0x50)] {
        assert!(!bench.wires.irqs[14]);
        (0..words).for_each(|_| bench.write(Address::Port(0x1f0), 2, 0x0707));
        bench.pass(Time::from_millis(1));
        assert_eq!((bench.wires.irqs[14], bench.inb(0x1f7)), (true, status));
    }
    let first = ((4 + 2) * 17 + 4) * 512;
    assert_eq!(bench.wires.disk.written, [(first, vec![7; 1024]), (first + 1024, vec![7; 512])]);
}

#[test]
fn a_descriptor_loop_stops_a_virtio_disk_until_it_is_reset() {
    let medium = Medium { sectors: 100, ..Medium::default() };
    let mut bench = with_disk(Virtio::new(Transport::Pci, VirtioBlock::new(0, medium, "")), 100);
    for (last_flags, status, data) in [(3 | 1 << 16, 0x47, 0), (2, 0x07, 5 * 512)] {
        // Through the legacy registers: a reset, the queue's page, and the driver's readiness.
        [(18, 1, 0), (8, 4, 1), (18, 1, 7)]
            .into_iter()
            .for_each(|(offset, size, value)| bench.set(0, offset, size, value));
        bench.store(0x100, &[0, 0, 5, 0]);
        bench.store(0x1000, &[0x100, 0, 16, 1 | 1 << 16, 0x8000, 0, 513, last_flags]);
        bench.store(0x2000, &[1 << 16, 0]);
        bench.set(0, 16, 2, 0);
        bench.pass(Time::from_millis(1));
        assert_eq!((bench.get(0, 18, 1), bench.load(0x8000)), (status, data));
        bench.store(0x2000, &[0]);
    }
}

#[test]
fn a_virtio_drive_tells_of_a_new_disc_by_its_size() {
    const INTERRUPTS: u64 = 19;
    const CAPACITY: u64 = 20;
    let built = Virtio::new(Transport::Pci, VirtioBlock::new(0, VirtioBlock::disc(None), ""));
    let mut bench = Bench::new(built.clone());
    bench.set(0, 18, 1, 7);
    for (drive, sectors, interrupts, capacity) in [(0, Some(100), 2, 100), (1, Some(7), 0, 100), (0, None, 2, 0)] {
        bench.wires.disk.medium = sectors.map(|sectors| Medium { id: 1, sectors, read_only: true });
        bench.chip.with_device(&mut bench.wires, |block, link| block.medium_changed(link, drive));
        assert_eq!((bench.get(0, INTERRUPTS, 1), bench.get(0, CAPACITY, 4)), (interrupts, capacity));
        bench.chip.check(&built).unwrap();
    }
}

/// Writes commands and other bytes to `ports`, and reads them.
fn batter<D: Device + Clone>(
    mut bench: Bench<D>,
    ports: &[u16],
    commands: &[u8],
    mut also: impl FnMut(&mut Bench<D>, &mut Noise),
) {
    let (built, mut noise) = (Bench::new(bench.chip.clone()), Noise(5));
    for _ in 0..100_000 {
        let (port, any) = (noise.pick(ports), noise.word() as u8);
        let command = noise.pick(commands);
        match noise.below(16) {
            0..4 => _ = bench.inb(port),
            4 => also(&mut bench, &mut noise),
            _ => bench.outb(port, &[noise.pick(&[0, 1, 2, any, command, command])]),
        }
        bench.pass(Time::from_micros(noise.pick(&[0, 0, 30])));
        bench.chip.check(&built.chip).unwrap();
    }
    assert!(bench.wires.edges.len() > 50);
}

#[test]
fn nothing_that_a_guest_writes_breaks_a_controller() {
    let ports: Vec<_> = (0x1f0..0x1f8).chain(0x170..0x178).chain([0x170; 12]).chain([0x3f6, 0x376]).collect();
    let commands = [0xa0, 0xa0, 0x20, 0x30, 0xc4, 0xc6, 0xc8, 0xca, 0x91, 0xec, 0x28, 0x43, 0x46, 0x5a, 0x40, 0xe7];
    batter(ide(), &ports, &commands, |bench, noise| noise.poke(bench, &[(4, 0), (4, 4), (4, 8), (4, 12), (4, 15)]));

    let ports: Vec<_> = [0x3f5; 30].into_iter().chain([0x3f2, 0x3f4, 0x3f7, 4, 5, 10, 11, 0x81, 0xdf]).collect();
    let floppy = with_disk(Floppy::new([Some(0), None]), 2880);
    batter(floppy, &ports, &[0xe6, 0xc5, 0x4d, 0x4a, 0x0f, 0x08], |bench, _| bench.outb(0x3f2, &[0x1c]));

    let medium = Medium { sectors: 1 << 20, ..Medium::default() };
    let (mut virtio, mut noise) =
        (with_disk(Virtio::new(Transport::Pci, VirtioBlock::new(0, medium, "")), 1 << 20), Noise(6));
    let registers: Vec<_> =
        (0..24).map(|at| (0, at)).chain((0..0x38).step_by(2).map(|at| (4, at))).chain([(4, 0x3000); 9]).collect();
    (0..100_000).for_each(|_| noise.poke(&mut virtio, &registers));
}
