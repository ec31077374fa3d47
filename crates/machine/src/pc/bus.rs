//! The board as a processor sees it.

use retake_devices::chipset::HostBridge;
use retake_devices::pic::Pics;
use retake_devices::{Frequency, Space, all_ones, io_apic};
use retake_engine::Core;
use retake_x86::Bus;

use super::Board;
use super::catalog::HOST_BRIDGE;
use super::layout::{MIB, OPTION_ROMS};
use super::pci_host::{ADDRESS_WRITABLE, CONFIG_ADDRESS, CONFIG_DATA, CONFIG_DATA_END};
use crate::clock::{Clock, PAUSE_COST};
use crate::{Output, Time};

/// What a port access takes on top of its step, as on hardware. Linux counts on it when it calibrates the TSC.
const PORT_COST: Time = Time::from_micros(1);
const TSC: Frequency = Frequency::hertz(1_000_000_000);
const FLOAT_ERROR_IRQ: u8 = 13;

impl Board {
    fn read(&mut self, core: &mut Core, now: Time, space: Space, address: u64, size: u8) -> u64 {
        let port = u16::try_from(address).ok().filter(|_| space == Space::Port);
        let value = match (port, self.routes.find(space, address)) {
            (Some(CONFIG_ADDRESS), _) if size == 4 => self.platform.latches.pci_address.into(),
            (Some(port @ CONFIG_DATA..CONFIG_DATA_END), _) => self.read_config_data(port, size).into(),
            (Some(port), _) if size == 1 && Pics::decodes(port) => self.platform.interrupts.pics.read(port).into(),
            (_, Some(route)) if route.takes(size) => {
                self.call(route.slot, core, now, |device, context| device.read(context, route.address(address), size))
            }
            _ if size == 1 => u64::MAX,
            _ => (0..u64::from(size))
                .map(|byte| self.read(core, now, space, address.wrapping_add(byte), 1) << (8 * byte))
                .sum(),
        };
        value & all_ones(size)
    }

    pub(super) fn write(&mut self, core: &mut Core, now: Time, space: Space, address: u64, size: u8, value: u64) {
        let port = u16::try_from(address).ok().filter(|_| space == Space::Port);
        let value = value & all_ones(size);
        match (port, self.routes.find(space, address)) {
            (Some(CONFIG_ADDRESS), _) if size == 4 => {
                self.platform.latches.pci_address = value as u32 & ADDRESS_WRITABLE
            }
            (Some(port @ CONFIG_DATA..CONFIG_DATA_END), _) => {
                self.write_config_data(core, now, port, size, value as u32)
            }
            (Some(port), _) if size == 1 && Pics::decodes(port) => {
                self.platform.interrupts.pics.write(port, value as u8)
            }
            (_, Some(route)) if route.takes(size) => {
                let address = route.address(address);
                self.call(route.slot, core, now, |device, context| device.write(context, address, size, value));
            }
            (None, _) if size == 1 && space == Space::Memory => self.write_under_rom(core, address, value as u8),
            _ if size == 1 => {}
            _ => {
                for byte in 0..u64::from(size) {
                    self.write(core, now, space, address.wrapping_add(byte), 1, value >> (8 * byte));
                }
            }
        }
    }

    /// Shadow RAM can take writes while reads still go to the ROM.
    fn write_under_rom(&self, core: &mut Core, address: u64, byte: u8) {
        let mut shadows = HostBridge::shadows(&self.slots[HOST_BRIDGE].wiring.config);
        if (OPTION_ROMS..MIB).contains(&address)
            && shadows.any(|shadow| shadow.writes_ram && address.wrapping_sub(shadow.base) < shadow.length)
        {
            core.write_ram(address as usize, &[byte]);
        }
    }
}

/// One run of one processor.
pub struct CpuBus<'a> {
    pub board: &'a mut Board,
    pub clock: &'a Clock,
    pub cpu: usize,
    /// The time that the last step takes beyond its usual cost.
    pub stall: Time,
    /// Likewise for the pauses before it.
    pub pauses: Time,
    /// When the next timer fires, if no other processor waits for a turn.
    pub alone_until: Option<Time>,
}

impl CpuBus<'_> {
    #[inline]
    fn now(&self, elapsed: u64) -> Time {
        self.clock.time_after(elapsed) + self.pauses
    }
}

fn io_apic_offset(address: u64) -> Option<u64> {
    Some(address.wrapping_sub(io_apic::BASE)).filter(|&offset| offset < io_apic::LENGTH)
}

impl Bus for CpuBus<'_> {
    fn read_port(&mut self, memory: &mut Core, elapsed: u64, port: u16, bytes: usize) -> u32 {
        self.stall = PORT_COST;
        let now = self.now(elapsed);
        self.board.read(memory, now, Space::Port, port.into(), bytes as u8) as u32
    }

    fn write_port(&mut self, memory: &mut Core, elapsed: u64, port: u16, bytes: usize, value: u32) {
        self.stall = PORT_COST;
        let now = self.now(elapsed);
        self.board.write(memory, now, Space::Port, port.into(), bytes as u8, value.into());
    }

    fn read_memory(&mut self, memory: &mut Core, elapsed: u64, address: u64, bytes: usize) -> u64 {
        let now = self.now(elapsed);
        let interrupts = &self.board.platform.interrupts;
        let apic = &interrupts.bus.apics[self.cpu];
        let register = match (apic.decode(address), io_apic_offset(address)) {
            (Some(offset), _) => apic.read(now, offset),
            (_, Some(offset)) => interrupts.io_apic.read(offset & !3),
            _ => return self.board.read(memory, now, Space::Memory, address, bytes as u8),
        };
        u64::from(register) >> (8 * (address % 4)) & all_ones(bytes as u8)
    }

    fn write_memory(&mut self, memory: &mut Core, elapsed: u64, address: u64, bytes: usize, value: u64) {
        let now = self.now(elapsed);
        let register = (value & all_ones(bytes as u8)) as u32;
        match (self.board.platform.interrupts.bus.apics[self.cpu].decode(address), io_apic_offset(address)) {
            (Some(offset), _) => self.board.platform.interrupts.write_local_apic(self.cpu, now, offset, register),
            (_, Some(offset)) => self.board.platform.interrupts.write_io_apic(offset, register),
            _ => self.board.write(memory, now, Space::Memory, address, bytes as u8, value),
        }
    }

    fn interrupt_pending(&self) -> bool {
        self.board.platform.interrupts.pending(self.cpu)
    }

    fn acknowledge_interrupt(&mut self) -> u8 {
        self.board.platform.interrupts.acknowledge(self.cpu)
    }

    fn pause(&mut self, elapsed: u64) -> Option<u64> {
        let after = self.now(elapsed + 1) + PAUSE_COST;
        let deadline = self.alone_until.filter(|&deadline| deadline > after)?;
        self.pauses += PAUSE_COST;
        Some(self.clock.steps_in(deadline - after))
    }

    fn timestamp(&mut self, elapsed: u64) -> u64 {
        TSC.ticks(self.now(elapsed))
    }

    fn random(&mut self) -> u64 {
        self.board.shared.entropy.word()
    }

    fn apic_base(&self) -> u64 {
        self.board.platform.interrupts.bus.apics[self.cpu].base_msr()
    }

    fn set_apic_base(&mut self, value: u64) -> bool {
        self.board.platform.interrupts.bus.apics[self.cpu].set_base_msr(value)
    }

    fn task_priority(&self) -> u8 {
        self.board.platform.interrupts.bus.apics[self.cpu].task_priority() >> 4
    }

    fn set_task_priority(&mut self, priority: u8) {
        self.board.platform.interrupts.bus.apics[self.cpu].set_task_priority(priority << 4);
    }

    fn tsc_deadline(&self) -> Option<u64> {
        self.board.platform.interrupts.bus.apics[self.cpu].tsc_deadline().map(|time| TSC.ticks(time))
    }

    fn set_tsc_deadline(&mut self, _: u64, deadline: Option<u64>) {
        self.board.platform.interrupts.bus.apics[self.cpu].set_tsc_deadline(deadline.map(|ticks| TSC.span(ticks)));
    }

    fn stubs_armed(&self) -> bool {
        self.clock.stubs_armed
    }

    fn report_float_error(&mut self) {
        for level in [true, false] {
            self.board.platform.interrupts.set_irq(FLOAT_ERROR_IRQ, level);
        }
    }

    fn report_missing_instruction(&mut self, name: &str) {
        let warning = format!("the guest ran {name}, which this processor lacks; it gets an invalid-opcode exception");
        self.board.shared.outbox.push(Output::Warning(warning));
    }
}
