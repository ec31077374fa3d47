//! Each device's registers and DMA, in a whole machine.
//!
//! A script does what a driver would, so that the device gets to work. Some of its values are spoiled, and random
//! accesses and inputs come between its rounds.

mod chips;
pub mod firmware;
mod network;
pub mod puppet;
mod storage;
mod virtio;

use retake_machine::{
    Architecture, Attachment, Board, Description, DriveDescription, Input, Machine, Medium, NetworkCard, NetworkModel,
    Time,
};

use self::puppet::Window::{Bar, Config, Memory, Ports};
use self::puppet::{Body, Puppet, Window};
use crate::Random;
use crate::guests::differences;

pub const DISK: Medium = Medium { id: 0, sectors: 2880, read_only: false };

#[derive(Clone, Copy)]
pub struct Driver {
    /// The start of the name of its part of the state.
    pub part: &'static str,
    plug: fn(&mut Description),
    /// Its PCI device and vendor, if it has them.
    id: u64,
    /// The start and length of each range.
    registers: &'static [(Window, u64, u64)],
    script: fn(&mut Puppet),
}

const fn chip(part: &'static str, registers: &'static [(Window, u64, u64)], script: fn(&mut Puppet)) -> Driver {
    Driver { part, plug: |_| (), id: 0, registers, script }
}

impl Driver {
    const fn plugged(self, id: u64, plug: fn(&mut Description)) -> Driver {
        Driver { id, plug, ..self }
    }
}

const VIRTIO_PCI: &[(Window, u64, u64)] =
    &[(Bar(0), 0, 0x40), (Bar(4), 0, 0x40), (Bar(4), 0x1000, 4), (Bar(4), 0x2000, 0x80), (Bar(4), 0x3000, 4)];
const VIRTIO_MMIO: &[(Window, u64, u64)] = &[(Memory, virtio::FIRST_TRANSPORT, 0x200), (Memory, 0xa00_3a00, 0x600)];

#[rustfmt::skip]
const CARDS: [Driver; 8] = [
    chip("net", &[(Bar(0), 0, 0x440), (Bar(0), 0x2800, 0x20), (Bar(0), 0x3800, 0x20), (Bar(0), 0x4000, 0x1c10), (Bar(1), 0, 8)], network::e1000)
        .plugged(0x100e_8086, |machine| add_card(machine, NetworkModel::E1000)),
    chip("net", &[(Bar(0), 0, 0x100), (Bar(1), 0, 0x100)], network::rtl8139)
        .plugged(0x8139_10ec, |machine| add_card(machine, NetworkModel::Rtl8139)),
    chip("net", VIRTIO_PCI, |puppet| virtio::network(puppet, false))
        .plugged(0x1000_1af4, |machine| add_card(machine, NetworkModel::Virtio)),
    chip("virtio-blk", VIRTIO_PCI, |puppet| virtio::block(puppet, false))
        .plugged(0x1001_1af4, |machine| add_drive(machine, Attachment::Virtio)),
    chip("virtio-rng", VIRTIO_PCI, |puppet| virtio::entropy(puppet, false))
        .plugged(0x1005_1af4, |machine| machine.virtio_rng = true),
    chip("ac97", &[(Bar(0), 0, 0x80), (Bar(1), 0, 0x40)], chips::ac97).plugged(0x2415_8086, |machine| machine.ac97 = true),
    chip("uhci", &[(Bar(4), 0, 0x20)], chips::uhci).plugged(0x7020_8086, |machine| machine.usb_tablet = true),
    chip("vga", &[(Ports, 0x3b0, 0x30), (Ports, 0x1ce, 3), (Bar(2), 0x400, 0x120), (Memory, 0xa_0000, 0x2_0000)], chips::vga)
        .plugged(0x1111_1234, |machine| machine.vga = true),
];

#[rustfmt::skip]
const PC: [Driver; 12] = [
    chip("ide", &[(Ports, 0x1f0, 8), (Ports, 0x170, 8), (Ports, 0x3f6, 1), (Ports, 0x376, 1), (Bar(4), 0, 16)], storage::ide)
        .plugged(0x7010_8086, |machine| [Attachment::IdeDisk(0), Attachment::IdeCd(2)].into_iter().for_each(|at| add_drive(machine, at))),
    chip("floppy", &[(Ports, 0x3f2, 6), (Ports, 0, 16), (Ports, 0x80, 16), (Ports, 0xc0, 32)], storage::floppy)
        .plugged(0, |machine| add_drive(machine, Attachment::Floppy(0))),
    chip("i8042", &[(Ports, 0x60, 1), (Ports, 0x64, 1), (Ports, 0x92, 1)], chips::i8042),
    chip("rtc", &[(Ports, 0x70, 2)], chips::rtc),
    chip("ioapic", &[(Memory, 0xfec0_0000, 0x48)], chips::io_apic),
    chip("apic", &[(Memory, 0xfee0_0000, 0x400)], chips::local_apic),
    chip("hpet", &[(Memory, 0xfed0_0000, 0x180), (Memory, 0xfed0_0100, 0x60), (Memory, 0xfed0_0010, 1)], Puppet::idle),
    chip("pit", &[(Ports, 0x40, 4), (Ports, 0x61, 1)], Puppet::idle),
    chip("pic", &[(Ports, 0x20, 2), (Ports, 0xa0, 2), (Ports, 0x4d0, 2)], Puppet::idle),
    chip("serial", &[(Ports, 0x3f8, 8)], Puppet::idle),
    chip("acpi", &[(Ports, 0x600, 0x40), (Ports, 0xb2, 2)], Puppet::idle).plugged(0x7113_8086, |_| ()),
    chip("i440fx", &[(Config, 0x58, 8), (Memory, 0xc_0000, 0x4_0000), (Ports, 0xcf8, 8), (Ports, 0, 0x1_0000)], Puppet::idle)
        .plugged(0x1237_8086, |_| ()),
];

#[rustfmt::skip]
const VIRT: [Driver; 7] = [
    chip("net", VIRTIO_MMIO, |puppet| virtio::network(puppet, true)).plugged(0, |machine| add_card(machine, NetworkModel::VirtioMmio)),
    chip("virtio-blk", VIRTIO_MMIO, |puppet| virtio::block(puppet, true)).plugged(0, |machine| add_drive(machine, Attachment::VirtioMmio)),
    chip("virtio-mmio", VIRTIO_MMIO, |puppet| virtio::entropy(puppet, true)).plugged(0, |machine| machine.virtio_mmio_rng = true),
    chip("gic", &[(Memory, 0x800_0000, 0x1000), (Memory, 0x800_0f00, 0x30), (Memory, 0x801_0000, 0x30), (Memory, 0x801_0000, 0x1010)], chips::gic),
    chip("serial", &[(Memory, 0x900_0000, 0x50), (Memory, 0x900_0fe0, 0x20)], Puppet::idle),
    chip("rtc", &[(Memory, 0x901_0000, 0x20)], Puppet::idle),
    chip("gpio", &[(Memory, 0x903_0000, 0x430), (Memory, 0x903_0400, 0x30)], Puppet::idle),
];

fn add_card(machine: &mut Description, model: NetworkModel) {
    machine.network_cards.push(NetworkCard::numbered(model, 0));
}

fn add_drive(machine: &mut Description, attachment: Attachment) {
    let name = format!("drive{}", machine.drives.len());
    machine.drives.push(DriveDescription { name, attachment, medium: Some(DISK), ..DriveDescription::usual_cd() });
}

pub fn drivers(architecture: Architecture) -> Vec<Driver> {
    [&CARDS[..], if architecture.board() == Board::Pc { &PC } else { &VIRT }].concat()
}

/// A small machine with the devices of these drivers.
pub fn describe(architecture: Architecture, drivers: &[Driver]) -> Description {
    let mut description =
        Description { memory_mib: 4, vga: false, drives: Vec::new(), ..Description::new(architecture) };
    drivers.iter().for_each(|driver| (driver.plug)(&mut description));
    description
}

pub fn pc(random: &mut Random) -> bool {
    drive(Architecture::X86_64, random)
}

pub fn virt(random: &mut Random) -> bool {
    drive(Architecture::Aarch64, random)
}

/// Half of the way, a copy joins the machine, and must end as it does.
fn drive(architecture: Architecture, random: &mut Random) -> bool {
    let (driver, mut machines) = choose(architecture, random);
    let before = machines[0].hash();
    driver.play(&mut machines, random);
    machines.push(puppet::copy_of(&machines[0]));
    driver.play(&mut machines, random);
    let [machine, copy] = &mut machines[..] else { unreachable!() };
    assert_eq!(differences(machine, copy), [""; 0], "a restored machine goes another way");
    machine.hash().parts.iter().any(|(name, hash)| name.starts_with(driver.part) && before.parts[name] != *hash)
}

/// One driver, and a machine for it.
pub fn choose(architecture: Architecture, random: &mut Random) -> (Driver, Vec<Machine>) {
    let driver = random.pick(&drivers(architecture));
    let mut description = describe(architecture, &[driver]);
    description.processors = 1 + random.below(2) as u32;
    for drive in description.drives.iter_mut().filter(|drive| !matches!(drive.attachment, Attachment::Floppy(_))) {
        let huge = Medium { sectors: Medium::MAX_SECTORS, read_only: true, ..DISK };
        drive.medium = Some(random.pick(&[DISK, DISK, Medium { sectors: 1, ..DISK }, huge]));
    }
    (driver, vec![puppet::power_on(description)])
}

impl Driver {
    /// One round, with nothing spoiled.
    pub fn rehearse(&self, body: &mut dyn Body, random: &mut Random) {
        let puppet = &mut Puppet::new(body, u64::MAX, random);
        self.open(puppet);
        (self.script)(puppet);
    }

    pub fn play(&self, body: &mut dyn Body, random: &mut Random) {
        let puppet = &mut Puppet::new(body, random.pick(&[500, 50, 50, 10]), random);
        self.open(puppet);
        for _ in 0..=puppet.random.below(8) {
            if !puppet.random.one_in(4) {
                (self.script)(puppet);
            }
            (0..puppet.random.size(100)).for_each(|_| self.poke(puppet));
        }
        drop(puppet.body.machine().screen());
    }

    fn open(&self, puppet: &mut Puppet) {
        if self.id != 0 {
            puppet.open(self.id);
        }
    }

    fn poke(&self, puppet: &mut Puppet) {
        let address = puppet.page(0) + puppet.random.size(0x8000);
        let random = &mut *puppet.random;
        let (window, start, length) = if random.one_in(40) { (Config, 0, 0x100) } else { random.pick(self.registers) };
        let size = random.pick(if window == Ports { &[1, 1, 1, 1, 2, 4] } else { &[1, 2, 4, 4, 4, 8] });
        let offset = start + (random.below(length) & if random.one_in(8) { !0 } else { !(u64::from(size) - 1) });
        let values = [random.number(), random.bits(), random.size(256), 1 << random.below(32), address];
        let value = random.pick(&values);
        match random.below(20) {
            0 => puppet.wait(),
            1 => puppet.body.apply(&input(random)),
            2 => puppet.store(address & !3, &[value]),
            3..7 => drop(puppet.read(window, offset, size)),
            _ => puppet.write(window, offset, size, value),
        }
    }
}

impl Puppet<'_> {
    /// For chips that random accesses get far enough with.
    fn idle(puppet: &mut Puppet) {
        puppet.wait();
    }
}

/// Any input that leaves the puppet's code alone.
pub fn input(random: &mut Random) -> Input {
    let (number, other, length) = (random.number(), random.number(), random.size(5000));
    let (unit, byte) = (random.pick(&[0, 0, 0, 1, 0xff]), random.bits() as u8);
    match random.below(26) {
        0..3 => Input::Serial { port: unit, bytes: random.bytes(length) },
        3 => Input::SerialBreak { port: unit },
        4..8 => Input::Key { code: byte, down: random.one_in(2) },
        8..11 => Input::Mouse { dx: number as i32, dy: other as i32, wheel: (number >> 32) as i32, buttons: byte },
        11..15 => Input::Frame { card: unit, bytes: network::frame(random) },
        15 | 16 => Input::Microphone { rate: number as u32, samples: random.bytes(length) },
        17 | 18 => Input::Tablet { x: number as u16, y: other as u16, wheel: (other >> 32) as i32, buttons: byte },
        19 => Input::WallClock { unix_seconds: number as i64, nanos: other as u32 },
        20 => Input::Wake { after: Time(number) },
        21 => Input::StepCost { cost: Time(number) },
        22 => Input::ChangeMedium { drive: unit, medium: None },
        23 => Input::ChangeMedium {
            drive: unit,
            medium: Some(Medium { id: other, sectors: number, read_only: byte < 99 }),
        },
        24 => Input::PowerButton,
        _ => Input::Entropy { seed: [byte; 32] },
    }
}
