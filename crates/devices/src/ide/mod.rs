//! The PIIX3's IDE function: two channels at their legacy ports, each with two drives and a bus master.
//!
//! The timing registers are kept but mean nothing. A drive that is absent reads as zeros.

mod ata;
mod atapi;
mod bus_master;
mod drive;
mod identify;

use serde::{Deserialize, Serialize};

use self::bus_master::BusMaster;
pub use self::drive::IdeDrive;
use crate::chipset::INTEL;
use crate::pci::{Bar, ConfigSpace, Identity, Register};
use crate::{Address, Context, Device, Time, Window, require};

/// Each channel's command block, control port and interrupt.
const CHANNELS: [(u16, u16, u8); 2] = [(0x1f0, 0x3f6, 14), (0x170, 0x376, 15)];
const DATA: u16 = 0;
const DEVICE: u16 = 6;
const COMMAND: u16 = 7;
const COMMAND_BLOCK_LENGTH: u16 = 8;

const CONTROL_NIEN: u8 = 0x02;
const CONTROL_SRST: u8 = 0x04;
const CONTROL_HOB: u8 = 0x80;
const DEVICE_DEV: u8 = 0x10;
const EXECUTE_DEVICE_DIAGNOSTIC: u8 = 0x90;

const IDETIM: u8 = 0x40;
const IDETIM_DECODE_BOTH: u32 = 0x8000_8000;
const SIDETIM: u8 = 0x44;
const BUS_MASTER_BAR: usize = 4;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ide {
    channels: [Channel; 2],
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Channel {
    drives: [Option<IdeDrive>; 2],
    slave_selected: bool,
    control: u8,
    bus_master: BusMaster,
    /// The level of INTRQ.
    interrupt: bool,
}

impl Ide {
    /// The drives in the order primary master, primary slave, secondary master, secondary slave.
    pub fn new([a, b, c, d]: [Option<IdeDrive>; 4]) -> Ide {
        Ide { channels: [[a, b], [c, d]].map(|drives| Channel { drives, ..Channel::default() }) }
    }

    /// Someone has put a medium into the machine's drive of that number, or taken it out.
    pub fn medium_changed(&mut self, context: &mut dyn Context, number: u8) {
        let drives = self.channels.iter_mut().flat_map(Channel::present);
        drives.filter(|drive| drive.number == number).for_each(|drive| drive.medium_changed(context));
        self.update_interrupts(context);
    }

    /// Whether the guest has locked the tray of that drive, and whether it has opened it.
    pub fn tray(&self, number: u8) -> Option<(bool, bool)> {
        let mut drives = self.channels.iter().flat_map(|channel| channel.drives.iter().flatten());
        drives.find(|drive| drive.number == number)?.cd.as_ref().map(|cd| (cd.locked, cd.tray_open))
    }

    fn update_interrupts(&mut self, context: &mut dyn Context) {
        for (channel, (.., irq)) in self.channels.iter_mut().zip(CHANNELS) {
            channel.update_interrupt(context, irq);
        }
    }

    /// The channel that has `port`, and the port's place in its command block.
    fn decode(&mut self, port: u16) -> (&mut Channel, Option<u16>) {
        let (base, control, _) = CHANNELS[0];
        let index = usize::from(port != control && !(base..base + COMMAND_BLOCK_LENGTH).contains(&port));
        let register = port.wrapping_sub(CHANNELS[index].0);
        (&mut self.channels[index], (register < COMMAND_BLOCK_LENGTH).then_some(register))
    }

    fn read_byte(&mut self, address: Address, byte: u8) -> u8 {
        match address {
            Address::Port(port) => match self.decode(port) {
                (channel, None) => channel.selected().map_or(0, |drive| drive.status),
                (channel, Some(register)) => channel.read(register + u16::from(byte)),
            },
            Address::Bar { offset, .. } => {
                let offset = offset as usize + usize::from(byte);
                let channel = self.channels.get(offset / bus_master::LENGTH);
                channel.map_or(0xff, |channel| channel.bus_master.read(offset % bus_master::LENGTH))
            }
            Address::Memory(_) => 0xff,
        }
    }

    fn write_byte(&mut self, context: &mut dyn Context, address: Address, byte: u8, value: u8) {
        match address {
            Address::Port(port) => match self.decode(port) {
                (channel, None) => channel.write_control(context, value),
                (channel, Some(register)) => channel.write(context, register + u16::from(byte), value),
            },
            Address::Bar { offset, .. } => {
                let offset = offset as usize + usize::from(byte);
                if let Some(channel) = self.channels.get_mut(offset / bus_master::LENGTH) {
                    channel.bus_master.write(offset % bus_master::LENGTH, value);
                    channel.start_dma(context);
                }
            }
            Address::Memory(_) => {}
        }
    }

    /// The channel whose data port this is.
    fn data_port(&mut self, address: Address) -> Option<&mut Channel> {
        let index = CHANNELS.iter().position(|&(base, ..)| address == Address::Port(base + DATA))?;
        Some(&mut self.channels[index])
    }
}

impl Channel {
    fn present(&mut self) -> impl Iterator<Item = &mut IdeDrive> {
        self.drives.iter_mut().flatten()
    }

    fn selected(&mut self) -> Option<&mut IdeDrive> {
        self.drives[usize::from(self.slave_selected)].as_mut()
    }

    fn read(&mut self, register: u16) -> u8 {
        let previous = self.control & CONTROL_HOB != 0;
        self.selected().map_or(0, |drive| drive.read_register(register, previous))
    }

    fn write(&mut self, context: &mut dyn Context, register: u16, value: u8) {
        self.control &= !CONTROL_HOB;
        match register {
            COMMAND if value == EXECUTE_DEVICE_DIAGNOSTIC => {
                self.reset_drives(context);
                self.selected().into_iter().for_each(IdeDrive::raise_interrupt);
            }
            COMMAND => {
                self.selected().into_iter().for_each(|drive| drive.execute(context, value));
                self.start_dma(context);
            }
            _ => self.present().for_each(|drive| drive.write_register(register, value)),
        }
        if register == DEVICE {
            self.slave_selected = value & DEVICE_DEV != 0;
        }
    }

    fn write_control(&mut self, context: &mut dyn Context, value: u8) {
        if (std::mem::replace(&mut self.control, value) ^ value) & CONTROL_SRST != 0 {
            self.reset_drives(context);
            if value & CONTROL_SRST != 0 {
                self.present().for_each(|drive| drive.status = drive::BSY);
            }
        }
    }

    fn reset_drives(&mut self, context: &mut dyn Context) {
        self.slave_selected = false;
        self.present().for_each(|drive| drive.soft_reset(context));
    }

    /// A DMA command and the bus master each wait for the other.
    fn start_dma(&mut self, context: &mut dyn Context) {
        if self.bus_master.is_active() {
            self.present().for_each(|drive| drive.start_dma(context));
        }
    }

    fn update_interrupt(&mut self, context: &mut dyn Context, irq: u8) {
        let enabled = self.control & CONTROL_NIEN == 0;
        let (level, anew) =
            self.selected().map_or((false, false), |drive| (drive.interrupt, std::mem::take(&mut drive.raised_anew)));
        // A drive that goes straight from one interrupt to the next still makes an edge.
        if self.interrupt && (anew || !(level && enabled)) {
            self.interrupt = false;
            context.set_irq(irq, false);
        }
        if level && enabled && !self.interrupt {
            self.interrupt = true;
            self.bus_master.note_interrupt();
            context.set_irq(irq, true);
        }
    }
}

impl Device for Ide {
    fn pci(&self) -> Option<Identity> {
        let mut identity = Identity::new(INTEL, 0x7010, 0x01_01_80);
        identity.bars[BUS_MASTER_BAR] = Bar::Ports(2 * bus_master::LENGTH as u32);
        identity.registers =
            vec![Register::writable(IDETIM, 4, 0, 0xf3ff_f3ff), Register::writable(SIDETIM, 1, 0, 0xff)];
        Some(identity)
    }

    fn windows(&self, _: &ConfigSpace) -> Vec<Window> {
        let of_channel =
            |(base, control, _)| [Window::ports(base, COMMAND_BLOCK_LENGTH), Window::byte_ports(control, 1)];
        CHANNELS.into_iter().flat_map(of_channel).collect()
    }

    fn reset(&mut self, context: &mut dyn Context) {
        for channel in &mut self.channels {
            *channel = Channel { drives: std::mem::take(&mut channel.drives), ..Channel::default() };
            channel.present().for_each(|drive| drive.hard_reset(context));
        }
    }

    fn set_up_as_firmware(&mut self, context: &mut dyn Context) {
        context.config().set(IDETIM, 4, IDETIM_DECODE_BOTH);
    }

    fn read(&mut self, context: &mut dyn Context, address: Address, size: u8) -> u64 {
        let value = match self.data_port(address) {
            Some(channel) => channel.selected().map_or(0, |drive| drive.read_data(context, size)),
            None => (0..size).map(|byte| u64::from(self.read_byte(address, byte)) << (8 * byte)).sum(),
        };
        self.update_interrupts(context);
        value
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, size: u8, value: u64) {
        match self.data_port(address) {
            Some(channel) => {
                channel.selected().into_iter().for_each(|drive| drive.write_data(context, size, value));
                channel.start_dma(context);
            }
            None => (0..size).for_each(|byte| self.write_byte(context, address, byte, (value >> (8 * byte)) as u8)),
        }
        self.update_interrupts(context);
    }

    fn deadline(&self) -> Time {
        let drives = self.channels.iter().flat_map(|channel| channel.drives.iter().flatten());
        drives.map(IdeDrive::deadline).fold(Time::NEVER, Time::min)
    }

    fn on_timer(&mut self, context: &mut dyn Context) {
        for Channel { drives, bus_master, .. } in &mut self.channels {
            for drive in drives.iter_mut().flatten() {
                if drive.deadline() <= context.now() {
                    drive.on_timer(context, bus_master);
                }
            }
        }
        self.update_interrupts(context);
    }

    fn check(&self, built: &Self) -> Result<(), String> {
        let drives = |ide: &Ide| ide.channels.each_ref().map(|channel| channel.drives.each_ref().map(wiring));
        fn wiring(drive: &Option<IdeDrive>) -> Option<(u8, bool)> {
            drive.as_ref().map(|drive| (drive.number, drive.cd.is_some()))
        }
        require(drives(self) == drives(built), "it has other drives")?;
        self.channels.iter().flat_map(|channel| channel.drives.iter().flatten()).try_for_each(IdeDrive::check)
    }
}
