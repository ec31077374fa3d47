//! A board with one device on it.

use retake_devices::disk::Disk;
use retake_devices::pci::ConfigSpace;
use retake_devices::{Address, Context, Device, Output, Signal, Time, all_ones};

use crate::disks::Counting;

#[derive(Default)]
pub struct Wires {
    pub now: Time,
    pub irqs: [bool; 16],
    /// The line and the time of each rising edge.
    pub edges: Vec<(u8, Time)>,
    pub signals: Vec<Signal>,
    pub sent: Vec<u8>,
    pub config: ConfigSpace,
    pub pci_irq: bool,
    pub disk: Counting,
    /// What DMA reaches, or the chip's own memory.
    pub ram: Vec<u8>,
    pub outputs: Vec<Output>,
}

impl Context for Wires {
    fn now(&self) -> Time {
        self.now
    }

    fn set_irq(&mut self, line: u8, level: bool) {
        if !std::mem::replace(&mut self.irqs[usize::from(line)], level) && level {
            self.edges.push((line, self.now));
        }
    }

    fn config(&mut self) -> &mut ConfigSpace {
        &mut self.config
    }

    fn signal(&mut self, signal: Signal) {
        self.signals.push(signal);
    }

    fn output_serial(&mut self, _: u8, byte: u8) {
        self.sent.push(byte);
    }

    fn set_pci_irq(&mut self, level: bool) {
        self.pci_irq = level;
    }

    fn dma_read(&mut self, address: u64, bytes: &mut [u8]) {
        bytes.fill(0xff);
        bytes.iter_mut().zip(self.ram.iter().skip(address as usize)).for_each(|(byte, stored)| *byte = *stored);
    }

    fn dma_write(&mut self, address: u64, bytes: &[u8]) {
        self.ram.iter_mut().skip(address as usize).zip(bytes).for_each(|(stored, byte)| *stored = *byte);
    }

    fn read_own(&mut self, offset: u64, bytes: &mut [u8]) {
        self.dma_read(offset, bytes);
    }

    fn write_own(&mut self, offset: u64, bytes: &[u8]) {
        self.dma_write(offset, bytes);
    }

    fn disk(&mut self, _: u8) -> &mut dyn Disk {
        &mut self.disk
    }

    fn random(&mut self) -> u64 {
        unreachable!("these chips need no entropy");
    }

    fn output(&mut self, output: Output) {
        self.outputs.push(output);
    }
}

pub struct Bench<D> {
    pub chip: D,
    pub wires: Wires,
}

impl<D: Device> Bench<D> {
    pub fn new(mut chip: D) -> Bench<D> {
        let mut wires = Wires { ram: vec![0; chip.memory_size() as usize], ..Wires::default() };
        chip.reset(&mut wires);
        Bench { chip, wires }
    }

    pub fn read(&mut self, address: Address, size: u8) -> u64 {
        self.chip.read(&mut self.wires, address, size) & all_ones(size)
    }

    pub fn write(&mut self, address: Address, size: u8, value: u64) {
        self.chip.write(&mut self.wires, address, size, value);
    }

    pub fn get(&mut self, bar: u8, offset: u64, size: u8) -> u64 {
        self.read(Address::Bar { index: bar, offset }, size)
    }

    pub fn set(&mut self, bar: u8, offset: u64, size: u8, value: u64) {
        self.write(Address::Bar { index: bar, offset }, size, value);
    }

    /// Stores little-endian words in RAM.
    pub fn store(&mut self, address: u64, words: &[u32]) {
        self.wires.dma_write(address, &words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>());
    }

    pub fn load(&self, address: usize) -> u32 {
        u32::from_le_bytes(*self.wires.ram[address..].first_chunk().unwrap())
    }

    pub fn inb(&mut self, port: u16) -> u8 {
        self.read(Address::Port(port), 1) as u8
    }

    pub fn outb(&mut self, port: u16, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write(Address::Port(port), 1, byte.into()));
    }

    pub fn run_to(&mut self, time: Time) {
        while self.chip.deadline() <= time {
            self.wires.now = self.wires.now.max(self.chip.deadline());
            self.chip.on_timer(&mut self.wires);
        }
        self.wires.now = time;
    }

    pub fn pass(&mut self, span: Time) {
        self.run_to(self.wires.now + span);
    }
}

/// The same numbers on every run.
pub fn noise() -> impl FnMut() -> u64 {
    let mut state = 1u64;
    move || {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        state >> 32 | state & !0xffff_ffff
    }
}
