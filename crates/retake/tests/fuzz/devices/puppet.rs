//! A guest that makes whatever access the host asks of it. Its one instruction is rewritten by an input.

use std::collections::BTreeMap;

use retake_machine::{Board, BootImages, Description, DriveHost, Epoch, Input, Machine, PAGE_SIZE, Time};
use retake_timeline::Session;

use crate::guests::x86::bz_image;
use crate::guests::{VIRT_RAM, aarch64_kernel, run_to, words};
use crate::{Random, mutate};

const LOOP_STEPS: u64 = 4;
/// The offset in RAM of descriptors and buffers.
const ARENA: u64 = 0x30_0000;
const VIRT_PORTS: u64 = 0x3eff_0000;
const VIRT_CONFIG: u64 = 0x3f00_0000;

/// Where a device's registers are.
#[derive(Clone, Copy, PartialEq)]
pub enum Window {
    Ports,
    Memory,
    /// These two are of the PCI function that was opened last.
    Config,
    Bar(u64),
}

/// What the guest runs in.
pub trait Body {
    fn machine(&self) -> &Machine;
    fn apply(&mut self, input: &Input);
    fn step(&mut self, steps: u64);
}

/// Machines in lockstep.
impl Body for Vec<Machine> {
    fn machine(&self) -> &Machine {
        &self[0]
    }

    fn apply(&mut self, input: &Input) {
        self.iter_mut().for_each(|machine| machine.apply(input));
    }

    fn step(&mut self, steps: u64) {
        self.iter_mut().for_each(|machine| drop(run_to(machine, machine.position() + steps)));
    }
}

impl Body for Session {
    fn machine(&self) -> &Machine {
        Session::machine(self)
    }

    fn apply(&mut self, input: &Input) {
        Session::apply(self, input).unwrap();
    }

    fn step(&mut self, steps: u64) {
        self.advance(self.position() + steps, &mut |_, _| false).unwrap();
    }
}

/// A base of noise, under an overlay in memory.
#[derive(Default)]
struct Disk(BTreeMap<u64, Vec<u8>>);

impl DriveHost for Disk {
    fn read_base(&mut self, _: u64, offset: u64, bytes: &mut [u8]) -> Result<(), String> {
        bytes.fill((offset >> 12) as u8);
        Ok(())
    }

    fn writes_through(&self) -> bool {
        false
    }

    fn write_base(&mut self, _: u64, _: &[u8]) -> Result<(), String> {
        unreachable!("nothing is committed")
    }

    fn read_overlay(&self, offset: u64, bytes: &mut [u8]) -> Result<(), String> {
        let pages = (offset..).step_by(PAGE_SIZE).zip(bytes.chunks_mut(PAGE_SIZE));
        pages.for_each(|(at, page)| page.copy_from_slice(&self.0[&at]));
        Ok(())
    }

    fn write_overlay(&mut self, offset: u64, bytes: &[u8]) -> Result<(), String> {
        self.0.extend((offset..).step_by(PAGE_SIZE).zip(bytes.chunks(PAGE_SIZE).map(Vec::from)));
        Ok(())
    }

    fn flush(&mut self) -> Result<(), String> {
        Ok(())
    }
}

fn with_disks(mut machine: Machine) -> Machine {
    (0..machine.description().drives.len() as u8)
        .for_each(|drive| machine.connect_drive(drive, Box::<Disk>::default()));
    machine
}

pub fn kernel(board: Board) -> BootImages {
    match board {
        Board::Pc => BootImages { kernel: bz_image(b"\xeb\xfe", true), ..BootImages::default() },
        Board::Virt => aarch64_kernel(&[0x1400_0000]),
    }
}

pub fn power_on(description: Description) -> Machine {
    let images = kernel(description.board).into();
    with_disks(Machine::new(description, images).unwrap())
}

/// Whatever state a guest can bring about must be one that can be restored.
pub fn copy_of(machine: &Machine) -> Machine {
    let mut copy = with_disks(Machine::blank(machine.description().clone(), machine.images().clone()).unwrap());
    copy.restore(&machine.save()).unwrap();
    for number in machine.pages_written_since(Epoch::START) {
        copy.restore_page(number, &machine.read_page(number).unwrap()).unwrap();
    }
    copy
}

pub struct Puppet<'a> {
    pub body: &'a mut dyn Body,
    pub random: &'a mut Random,
    /// One value in so many is spoiled on its way to a register or to memory.
    pub noise: u64,
    function: u64,
    /// Where the function's BARs lead.
    bars: [(Window, u64); 6],
}

impl<'a> Puppet<'a> {
    pub fn new(body: &'a mut dyn Body, noise: u64, random: &'a mut Random) -> Self {
        Puppet { body, random, noise, function: 0, bars: [(Window::Ports, 0); 6] }
    }

    pub fn is_pc(&self) -> bool {
        self.body.machine().description().board == Board::Pc
    }

    pub fn read(&mut self, window: Window, offset: u64, size: u8) -> u64 {
        self.access(window, offset, size, None)
    }

    pub fn write(&mut self, window: Window, offset: u64, size: u8, value: u64) {
        let value = self.spoil(value);
        self.access(window, offset, size, Some(value));
    }

    /// Writes registers of one size, each at its offset.
    pub fn set(&mut self, window: Window, size: u8, registers: &[(u64, u64)]) {
        registers.iter().for_each(|&(offset, value)| self.write(window, offset, size, value));
    }

    /// Writes bytes to a port, one after the other.
    pub fn out(&mut self, port: u64, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write(Window::Ports, port, 1, byte.into()));
    }

    /// The address of one of the pages that are kept for descriptors and buffers.
    pub fn page(&self, number: u64) -> u64 {
        (if self.is_pc() { ARENA } else { VIRT_RAM + ARENA }) + number * PAGE_SIZE as u64
    }

    pub fn store(&mut self, address: u64, values: &[u64]) {
        let values: Vec<_> = values.iter().map(|&value| self.spoil(value) as u32).collect();
        self.store_bytes(address, words(&values));
    }

    pub fn store_bytes(&mut self, physical_address: u64, bytes: Vec<u8>) {
        self.body.apply(&Input::WriteMemory { physical_address, bytes });
    }

    /// Lets a few timers fire.
    pub fn wait(&mut self) {
        for _ in 0..=self.random.size(4) {
            self.body.apply(&Input::Wake { after: Time::from_millis(30) });
        }
    }

    /// Finds a PCI function by its device and vendor, gives it addresses, and makes it a bus master.
    pub fn open(&mut self, id: u64) {
        let mut functions = [9, 10, 11].into_iter().chain((0..12).map(|device| 8 * device));
        let found = functions.find(|&function| {
            self.function = function;
            self.read(Window::Config, 0, 4) == id
        });
        let Some(function) = found else { return };
        let place = function / 8 + function % 8 * 4;
        for index in 0..6 {
            let memory = if self.is_pc() { 0xc000_0000 } else { 0x1000_0000 } + (place << 25) + (index.min(1) << 24);
            let bar = match self.read(Window::Config, 0x10 + 4 * index, 4) & 1 {
                0 => (Window::Memory, memory + (index << 20)),
                _ => (Window::Ports, 0x8000 + (place << 11) + (index << 8)),
            };
            self.bars[index as usize] = bar;
            self.access(Window::Config, 0x10 + 4 * index, 4, Some(bar.1));
        }
        self.access(Window::Config, 4, 2, Some(7));
    }

    fn spoil(&mut self, value: u64) -> u64 {
        if self.random.one_in(self.noise) { mutate::number(value, self.random) } else { value }
    }

    /// Writes a value, or else reads.
    pub fn access(&mut self, window: Window, offset: u64, size: u8, value: Option<u64>) -> u64 {
        let code = match (window, self.is_pc()) {
            (Window::Bar(index), _) => {
                let (window, base) = self.bars[index as usize];
                return self.access(window, base + offset, size, value);
            }
            (Window::Config, true) => {
                self.access(Window::Ports, 0xcf8, 4, Some(1 << 31 | self.function << 8 | offset & 0xfc));
                return self.access(Window::Ports, 0xcfc + offset % 4, size, value);
            }
            (Window::Config, false) => aarch64_access(VIRT_CONFIG + (self.function << 12) + offset, size, value),
            (Window::Ports, false) => aarch64_access(VIRT_PORTS + offset, size, value),
            (Window::Memory, false) => aarch64_access(offset, size, value),
            (_, true) => x86_access(window == Window::Ports, offset, size, value),
        };
        let (entry, name) = if self.is_pc() { (0x10_0200, "rip") } else { (VIRT_RAM + 0x20_0040, "pc") };
        if self.body.machine().place(0).pc != entry {
            self.body.apply(&Input::WriteRegister { processor: 0, name: name.into(), value: entry.into() });
        }
        self.store_bytes(entry, code);
        self.body.step(LOOP_STEPS);
        let machine = self.body.machine();
        let of_x86 = machine.x86_processor(0).map(|cpu| cpu.registers.general[0]);
        of_x86.or(machine.arm_processor(0).map(|cpu| cpu.registers.x[0])).unwrap()
    }
}

/// MOV to RDX and to RAX, the access, and a jump back.
fn x86_access(is_port: bool, address: u64, size: u8, value: Option<u64>) -> Vec<u8> {
    let (is_write, is_wide) = (u8::from(value.is_some()), u8::from(size > 1));
    let prefix = match size {
        2 => 0x66,
        8 => 0x48,
        _ => 0x3e,
    };
    let access = match is_port {
        true => [0x3e, prefix, 0xec | is_write << 1 | is_wide],
        false => [prefix, 0x8a ^ is_write << 1 | is_wide, 0x02],
    };
    let value = value.unwrap_or(0).to_le_bytes();
    [&[0x48, 0xba][..], &address.to_le_bytes(), &[0x48, 0xb8], &value, &access, &[0xeb, 0xe7]].concat()
}

/// LDR to X1 and to X0, the access, a branch back, and the two literals.
fn aarch64_access(address: u64, size: u8, value: Option<u64>) -> Vec<u8> {
    let access = size.ilog2() << 30 | if value.is_some() { 0x3900_0020 } else { 0x3940_0020 };
    let literals = [address, value.unwrap_or(0)].map(u64::to_le_bytes);
    [&words(&[0x5800_0081, 0x5800_00a0, access, 0x17ff_fffd]), literals.as_flattened()].concat()
}
