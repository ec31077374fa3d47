//! Intel's 82540EM. Interrupts are never delayed or throttled, and flow control and wake-up are left out: their
//! registers only keep what is written.

mod phy;
mod receive;
mod registers;
mod transmit;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use self::phy::Phy;
use self::registers::*;
use self::transmit::Transmitter;
use super::eeprom::{self, Eeprom};
use super::ethernet::TYPE_VLAN;
use super::wire::Wire;
use super::{CLASS_ETHERNET, bits_if, join};
use crate::pci::{Bar, Identity};
use crate::{Address, Context, Device, Time, all_ones};

const VENDOR: u16 = 0x8086;
const DEVICE: u16 = 0x100e;
const REGISTER_BAR: u8 = 0;
/// All words of the EEPROM add up to this.
const EEPROM_SUM: u16 = 0xbaba;
const EEPROM_IDS: usize = 0x0b;
const CHECK_SEQUENCE: u64 = 4;

#[derive(Serialize, Deserialize)]
pub struct E1000 {
    wire: Wire,
    mac: [u8; 6],
    /// By offset. Those that hold zero are absent.
    registers: BTreeMap<u32, u32>,
    io_address: u32,
    eeprom: Eeprom,
    phy: Phy,
    transmitter: Transmitter,
}

/// A ring of descriptors. The controller owns those from the head up to the tail.
struct Ring {
    base: u64,
    size: u32,
    head: u32,
    /// Zero if the head or the tail lies outside the ring.
    owned: u32,
}

impl Ring {
    fn address(&self, ahead: u32) -> u64 {
        self.base.wrapping_add(16 * u64::from(self.index(ahead)))
    }

    fn index(&self, ahead: u32) -> u32 {
        (self.head + ahead) % self.size.max(1)
    }
}

impl E1000 {
    pub fn new(wire: Wire, mac: [u8; 6]) -> E1000 {
        let [low, middle, high] = eeprom::mac_words(mac).map(u32::from);
        let mut chip = E1000 {
            wire,
            mac,
            registers: BTreeMap::new(),
            io_address: 0,
            eeprom: Eeprom::default(),
            phy: Phy::default(),
            transmitter: Transmitter::default(),
        };
        let at_reset = [
            (CTRL, CTRL_FD | CTRL_SLU | CTRL_SPEED_1000),
            (STATUS, STATUS_FD | STATUS_LU | STATUS_SPEED_1000 | STATUS_ASDV_1000),
            (EECD, EECD_PRES),
            (VET, TYPE_VLAN.into()),
            (LEDCTL, 0x0706_8302),
            // 16 KiB to send from and 48 to receive into.
            (PBA, 0x0010_0030),
            (RAL0, middle << 16 | low),
            (RAL0 + 4, RAH_AV | high),
        ];
        at_reset.into_iter().for_each(|(register, value)| chip.set(register, value));
        chip
    }

    fn get(&self, register: u32) -> u32 {
        self.registers.get(&register).copied().unwrap_or(0)
    }

    fn has(&self, register: u32, bits: u32) -> bool {
        self.get(register) & bits != 0
    }

    fn set(&mut self, register: u32, value: u32) {
        match value {
            0 => self.registers.remove(&register),
            _ => self.registers.insert(register, value),
        };
    }

    fn raise(&mut self, causes: u32) {
        self.set(ICR, self.get(ICR) | causes & ICR_ALL);
    }

    fn update_interrupt(&self, context: &mut dyn Context) {
        context.set_pci_irq(self.has(ICR, self.get(IMS)));
    }

    /// The ring whose registers start at `first`.
    fn ring(&self, first: u32) -> Ring {
        let size = (self.get(first + RING_LEN) & 0xf_ff80) / 16;
        let [head, tail] = [RING_HEAD, RING_TAIL].map(|register| self.get(first + register) & 0xffff);
        let owned = match () {
            // Some drivers hand over the whole ring with a tail just past its end.
            _ if head >= size || tail > size => 0,
            _ if tail >= head => tail - head,
            _ => tail + size - head,
        };
        Ring { base: join(self.get(first) & !0xf, self.get(first + RING_BAH)), size, head, owned }
    }

    /// Counts a frame in the counters of frames and in the 64-bit counters of octets.
    fn count(&mut self, frames: &[u32], octets: [u32; 2], length: usize) {
        frames.iter().for_each(|&counter| self.set(counter, self.get(counter).saturating_add(1)));
        for low in octets {
            let total = join(self.get(low), self.get(low + 4)).saturating_add(length as u64 + CHECK_SEQUENCE);
            self.set(low, total as u32);
            self.set(low + 4, (total >> 32) as u32);
        }
    }

    fn eeprom_words(&self) -> eeprom::Words {
        let mut words = [0; 64];
        words[..3].copy_from_slice(&eeprom::mac_words(self.mac));
        words[EEPROM_IDS..][..4].copy_from_slice(&[DEVICE, VENDOR, DEVICE, VENDOR]);
        words[63] = words.iter().fold(EEPROM_SUM, |rest, &word| rest.wrapping_sub(word));
        words
    }

    fn read_register(&mut self, register: u32) -> u32 {
        let value = self.get(register);
        if matches!(register, ICR | STATISTICS..STATISTICS_END) {
            self.set(register, 0);
        }
        value
    }

    fn write_register(&mut self, context: &mut dyn Context, register: u32, value: u32) {
        match register {
            CTRL if value & CTRL_RST != 0 => {
                *self = E1000 { phy: std::mem::take(&mut self.phy), ..E1000::new(self.wire.clone(), self.mac) };
            }
            CTRL => {
                if value & CTRL_PHY_RST != 0 {
                    self.phy = Phy::default();
                }
                self.set(CTRL, value);
            }
            EECD => {
                let high = |pin| value & pin != 0;
                self.eeprom.drive(&self.eeprom_words(), high(EECD_CS), high(EECD_SK), high(EECD_DI));
                let answers = EECD_PRES | bits_if(high(EECD_REQ), EECD_GNT) | bits_if(self.eeprom.data_out, EECD_DO);
                self.set(EECD, value & (EECD_SK | EECD_CS | EECD_DI | EECD_FWE | EECD_REQ) | answers);
            }
            EERD => {
                let word = self.eeprom_words()[(value >> 8) as usize % 64];
                self.set(
                    EERD,
                    value & EERD_ADDRESS | bits_if(value & EERD_START != 0, u32::from(word) << 16 | EERD_DONE),
                );
            }
            MDIC => self.command_phy(value),
            ICR => self.set(ICR, self.get(ICR) & !value),
            ICS => self.raise(value),
            IMS => self.set(IMS, self.get(IMS) | value & ICR_ALL),
            IMC => self.set(IMS, self.get(IMS) & !value),
            TCTL | TDT => {
                self.set(register, value);
                self.transmit(context);
            }
            STATUS | STATISTICS..STATISTICS_END | REGISTERS_END.. => {}
            _ => self.set(register, value),
        }
    }

    fn command_phy(&mut self, command: u32) {
        let register = command >> MDIC_REGISTER_SHIFT;
        let result = if command >> MDIC_PHY_SHIFT & 0x1f != phy::ADDRESS {
            MDIC_ERROR
        } else if command & MDIC_WRITE != 0 {
            let negotiated = self.phy.write(register, command as u16);
            self.raise(bits_if(negotiated, ICR_LSC));
            command & MDIC_DATA
        } else {
            self.phy.read(register).into()
        };
        self.set(MDIC, command & !(MDIC_DATA | MDIC_ERROR) | result | MDIC_READY);
        self.raise(bits_if(command & MDIC_INTERRUPT != 0, ICR_MDAC));
    }

    /// The offset in the register BAR that an access stands for.
    fn decode(&self, address: Address) -> Option<u32> {
        match address {
            Address::Bar { index: REGISTER_BAR, offset } => Some(offset as u32),
            Address::Bar { offset: IODATA, .. } => Some(self.io_address & 0x1_fffc),
            _ => None,
        }
    }
}

impl Device for E1000 {
    fn pci(&self) -> Option<Identity> {
        let mut identity = Identity { revision: 3, interrupt_pin: 1, ..Identity::new(VENDOR, DEVICE, CLASS_ETHERNET) };
        identity.bars[..2].copy_from_slice(&[Bar::Registers(128 << 10), Bar::Ports(64)]);
        Some(identity)
    }

    fn reset(&mut self, _: &mut dyn Context) {
        *self = E1000::new(self.wire.fresh(), self.mac);
    }

    fn read(&mut self, context: &mut dyn Context, address: Address, size: u8) -> u64 {
        let Some(offset) = self.decode(address) else {
            return bits_if(matches!(address, Address::Bar { offset: IOADDR, .. }), self.io_address).into();
        };
        let low = self.read_register(offset & !3);
        let high = if size == 8 { self.read_register((offset & !3) + 4) } else { 0 };
        self.update_interrupt(context);
        join(low, high) >> (8 * (offset % 4))
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, size: u8, value: u64) {
        match self.decode(address) {
            // The chip knows only whole registers.
            Some(offset) if offset % 4 == 0 => {
                self.write_register(context, offset, (value & all_ones(size)) as u32);
                if size == 8 {
                    self.write_register(context, offset + 4, (value >> 32) as u32);
                }
                self.update_interrupt(context);
            }
            None if matches!(address, Address::Bar { offset: IOADDR, .. }) => self.io_address = value as u32,
            _ => {}
        }
    }

    fn deadline(&self) -> Time {
        self.wire.deadline()
    }

    fn on_timer(&mut self, context: &mut dyn Context) {
        self.transmit(context);
        self.update_interrupt(context);
    }
}
