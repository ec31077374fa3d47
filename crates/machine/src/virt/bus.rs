//! The board as a processor sees it. Where there is nothing, reads give ones and writes are dropped.

use retake_arm::{Bus, Timer, TimerRegisters};
use retake_devices::virtio::mmio;
use retake_devices::{Space, all_ones};
use retake_engine::Core;

use super::layout::{
    ECAM, ECAM_LENGTH, GIC_DISTRIBUTOR, GIC_INTERFACE, GIC_LENGTH, LOW_ECAM, PCI_PORTS, VIRTIO, VIRTIO_END,
};
use super::{Board, timers};
use crate::clock::Clock;
use crate::routes::Route;

/// One run of one processor.
pub struct CpuBus<'a> {
    pub board: &'a mut Board,
    pub clock: &'a Clock,
    pub cpu: usize,
}

enum Target {
    Distributor(u64),
    Interface(u64),
    /// A PCI function, and an offset in its configuration space.
    Config(u8, u8),
    Device(Route, u64),
    /// Nothing that takes this access whole.
    Bytes,
    Constant(u64),
}

impl CpuBus<'_> {
    fn decode(&self, address: u64, size: u8) -> Target {
        const GIC_END: u64 = GIC_INTERFACE + GIC_LENGTH;
        let in_ecam = [ECAM, LOW_ECAM].map(|base| address.wrapping_sub(base)).into_iter().find(|&at| at < ECAM_LENGTH);
        let (space, routed) = match (address, in_ecam) {
            (GIC_DISTRIBUTOR..GIC_INTERFACE, _) => return Target::Distributor(address - GIC_DISTRIBUTOR),
            (GIC_INTERFACE..GIC_END, _) => return Target::Interface((address - GIC_INTERFACE) & !3),
            // No function has an extended configuration space.
            (_, Some(at)) if at & 0xf00 != 0 || size > 4 => return Target::Constant(u64::MAX),
            (_, Some(at)) => return Target::Config((at >> 12) as u8, at as u8),
            (PCI_PORTS..LOW_ECAM, _) => (Space::Port, address - PCI_PORTS),
            _ => (Space::Memory, address),
        };
        match self.board.routes.find(space, routed) {
            Some(route) if route.takes(size) => Target::Device(route, routed),
            Some(_) => Target::Bytes,
            None if (VIRTIO..VIRTIO_END).contains(&address) => {
                Target::Constant(mmio::read_vacant(address % mmio::LENGTH))
            }
            None => Target::Constant(u64::MAX),
        }
    }
}

impl Bus for CpuBus<'_> {
    fn read_memory(&mut self, memory: &mut Core, elapsed: u64, address: u64, bytes: usize) -> u64 {
        let (now, size) = (self.clock.time_after(elapsed), bytes as u8);
        let value = match self.decode(address, size) {
            Target::Distributor(offset) => self.board.platform.gic.read_distributor(self.cpu, offset, size).into(),
            Target::Interface(offset) => self.board.platform.gic.read_interface(self.cpu, offset).into(),
            Target::Config(function, offset) => self.board.read_config(function, (offset, size)).into(),
            Target::Device(route, at) => self
                .board
                .call(route.slot, memory, now, |device, context| device.read(context, route.address(at), size)),
            Target::Bytes => (0..u64::from(size))
                .map(|byte| self.read_memory(memory, elapsed, address.wrapping_add(byte), 1) << (8 * byte))
                .sum(),
            Target::Constant(value) => value,
        };
        value & all_ones(size)
    }

    fn write_memory(&mut self, memory: &mut Core, elapsed: u64, address: u64, bytes: usize, value: u64) {
        let (now, size, value) = (self.clock.time_after(elapsed), bytes as u8, value & all_ones(bytes as u8));
        match self.decode(address, size) {
            Target::Distributor(at) => self.board.platform.gic.write_distributor(self.cpu, at, size, value as u32),
            Target::Interface(offset) => self.board.platform.gic.write_interface(self.cpu, offset, value as u32),
            Target::Config(function, at) => self.board.write_config(memory, now, function, (at, size), value as u32),
            Target::Device(route, at) => {
                let address = route.address(at);
                self.board.call(route.slot, memory, now, |device, context| device.write(context, address, size, value));
            }
            Target::Bytes => {
                for byte in 0..u64::from(size) {
                    self.write_memory(memory, elapsed, address.wrapping_add(byte), 1, value >> (8 * byte));
                }
            }
            Target::Constant(_) => {}
        }
    }

    fn interrupt_pending(&self) -> bool {
        self.board.platform.gic.interrupts(self.cpu)
    }

    fn stubs_armed(&self) -> bool {
        self.clock.stubs_armed
    }

    fn counter(&mut self, elapsed: u64) -> u64 {
        timers::counter(self.clock.time_after(elapsed))
    }

    fn timer(&self, timer: Timer) -> TimerRegisters {
        self.board.platform.timers[self.cpu].get(timer)
    }

    fn set_timer(&mut self, elapsed: u64, timer: Timer, registers: TimerRegisters) {
        let (timers, gic) = (&mut self.board.platform.timers[self.cpu], &mut self.board.platform.gic);
        timers.set(timer, registers);
        timers.update(self.clock.time_after(elapsed), gic, self.cpu);
    }
}
