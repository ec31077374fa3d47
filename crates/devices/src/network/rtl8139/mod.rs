//! Realtek's RTL8139C+, in its classic mode and in C+ mode. Wake-on-LAN and early receive are left out.

mod c_plus;
mod classic;
mod registers;

use serde::{Deserialize, Serialize};

use self::registers::*;
use super::eeprom::{self, Eeprom};
use super::ethernet::{self, Cast};
use super::wire::Wire;
use super::{CLASS_ETHERNET, Controller, Reception, bits_if};
use crate::pci::{Bar, Identity};
use crate::{Address, Context, Device, Frequency, Time, little_endian};

const VENDOR: u16 = 0x10ec;
const DEVICE: u16 = 0x8139;
const EEPROM_SIGNATURE: u16 = 0x8129;
const EEPROM_MAC: usize = 7;
const PCI_CLOCK: Frequency = Frequency::hertz(33_000_000);
/// With the check sequence, this still fits the 13 bits of a length.
const MAX_RECEIVED: usize = 8180;

#[derive(Serialize, Deserialize)]
pub struct Rtl8139 {
    wire: Wire,
    mac: [u8; 6],
    registers: Registers,
    eeprom: Eeprom,
    rings: c_plus::Rings,
    tally: c_plus::Tally,
    /// When TCTR was zero, and when it next reaches TimerInt.
    timer_start: Time,
    timeout: Time,
}

impl Rtl8139 {
    pub fn new(wire: Wire, mac: [u8; 6]) -> Rtl8139 {
        let mut chip = Rtl8139 {
            wire,
            mac,
            registers: Registers::at_power_on(),
            eeprom: Eeprom::default(),
            rings: c_plus::Rings::default(),
            tally: c_plus::Tally::default(),
            timer_start: Time::ZERO,
            timeout: Time::NEVER,
        };
        chip.load_address();
        chip
    }

    fn load_address(&mut self) {
        (IDR0..).zip(self.mac).for_each(|(offset, byte)| self.registers.store(offset, byte));
    }

    /// The addresses and the configuration stay.
    fn software_reset(&mut self) {
        for (offset, size) in [(CR, 1), (CBR, 2), (IMR, 2), (ISR, 2), (TPPOLL, 1), (CPCR, 2)] {
            self.registers.set(offset, size, 0);
        }
        (0..4).for_each(|index| self.registers.set(TSD0 + 4 * index, 4, TSD_OWN));
        self.registers.set(CAPR, 2, CAPR_LAG.wrapping_neg());
        self.rings = c_plus::Rings::default();
    }

    /// Acts on a byte that the guest writes, once all bytes of the access are stored.
    fn act(&mut self, context: &mut dyn Context, offset: u8, byte: u32, command_before: u32) {
        let c_plus = self.registers.has(CPCR, CPCR_TX | CPCR_RX);
        match offset {
            CR if byte & CR_RST != 0 => self.software_reset(),
            CR => {
                let started = byte & !command_before;
                self.rings.rewind(started & CR_RE != 0, started & CR_TE != 0);
            }
            _ if offset & !1 == ISR => self.registers.change(offset, byte, 0),
            _ if offset & !3 == TCTR => {
                self.timer_start = context.now();
                self.arm_timer(context.now());
            }
            _ if offset & !3 == TIMER_INT => self.arm_timer(context.now()),
            CR9346 => self.command_eeprom(byte),
            TPPOLL => {
                self.raise(bits_if(byte & TPPOLL_FSWINT != 0, ISR_SWINT));
                self.registers.change(TPPOLL, 0, byte & (TPPOLL_HPQ | TPPOLL_NPQ));
                self.send_from_rings(context);
            }
            DTCCR if c_plus && byte & DTCCR_DUMP != 0 => self.dump_tally(context),
            // The second byte of a transmit status holds OWN.
            TSD0..TSAD0 if offset % 4 == 1 && !self.registers.has(CPCR, CPCR_TX) => {
                self.send_from_register(context, (offset - TSD0) / 4);
            }
            _ => {}
        }
    }

    fn command_eeprom(&mut self, command: u32) {
        let mut words = [0; 64];
        words[..3].copy_from_slice(&[EEPROM_SIGNATURE, VENDOR, DEVICE]);
        words[EEPROM_MAC..][..3].copy_from_slice(&eeprom::mac_words(self.mac));
        let select = command & CR9346_MODE == CR9346_PROGRAM && command & CR9346_EECS != 0;
        self.eeprom.drive(&words, select, command & CR9346_EESK != 0, command & CR9346_EEDI != 0);
        self.registers.change(CR9346, CR9346_EEDO, bits_if(self.eeprom.data_out, CR9346_EEDO));
        if command & CR9346_MODE == CR9346_AUTO_LOAD {
            self.load_address();
            self.registers.change(CR9346, CR9346_MODE, 0);
        }
    }

    fn arm_timer(&mut self, now: Time) {
        let (ticks, target) = (PCI_CLOCK.ticks(now - self.timer_start), self.registers.get(TIMER_INT, 4));
        let left = u64::from(target.wrapping_sub(ticks as u32).wrapping_sub(1)) + 1;
        self.timeout = if target == 0 { Time::NEVER } else { self.timer_start + PCI_CLOCK.span(ticks + left) };
    }

    fn raise(&mut self, causes: u32) {
        self.registers.change(ISR, 0, causes);
    }

    fn update_interrupt(&self, context: &mut dyn Context) {
        context.set_pci_irq(self.registers.get(ISR, 2) & self.registers.get(IMR, 2) != 0);
    }

    fn accepts(&self, frame: &[u8]) -> bool {
        let wants = |bit| self.registers.has(RCR, bit);
        let destination = &frame[..6];
        wants(RCR_AAP)
            || match ethernet::cast(frame) {
                Cast::Broadcast => wants(RCR_AB),
                Cast::Unicast => wants(RCR_APM) && self.registers.bytes(IDR0).starts_with(destination),
                Cast::Multicast => {
                    let hash = (!crc32fast::hash(destination)).reverse_bits() >> 26;
                    wants(RCR_AM) && self.registers.address(MAR0) >> hash & 1 != 0
                }
            }
    }

    fn send(&mut self, context: &mut dyn Context, frame: Vec<u8>) {
        self.tally.count_sent();
        let frame = ethernet::padded(frame);
        if self.registers.get(TCR, 4) & TCR_LOOPBACK == TCR_LOOPBACK {
            self.wire.charge(frame.len());
            self.receive(context, &frame);
        } else {
            self.wire.send(context, frame);
        }
    }
}

impl Controller for Rtl8139 {
    fn receive(&mut self, context: &mut dyn Context, frame: &[u8]) -> Reception {
        if !self.registers.has(CR, CR_RE) || frame.len() > MAX_RECEIVED || !self.accepts(frame) {
            return Reception::Done;
        }
        let reception = if self.registers.has(CPCR, CPCR_RX) {
            self.receive_into_ring(context, frame)
        } else {
            self.receive_into_buffer(context, frame)
        };
        if reception == Reception::Done {
            self.tally.count_received(ethernet::cast(frame));
            self.raise(ISR_ROK);
            self.update_interrupt(context);
        }
        reception
    }
}

impl Device for Rtl8139 {
    fn pci(&self) -> Option<Identity> {
        let mut identity =
            Identity { revision: REVISION, interrupt_pin: 1, ..Identity::new(VENDOR, DEVICE, CLASS_ETHERNET) };
        identity.bars[..2].copy_from_slice(&[Bar::Ports(256), Bar::Registers(256)]);
        Some(identity)
    }

    fn reset(&mut self, context: &mut dyn Context) {
        *self = Rtl8139 { timer_start: context.now(), ..Rtl8139::new(self.wire.fresh(), self.mac) };
    }

    fn read(&mut self, context: &mut dyn Context, address: Address, size: u8) -> u64 {
        let Address::Bar { offset, .. } = address else { return 0 };
        self.registers.set(TCTR, 4, PCI_CLOCK.ticks(context.now() - self.timer_start) as u32);
        self.summarise_classic_mode();
        little_endian::get(self.registers.bytes(offset as u8), size)
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, size: u8, value: u64) {
        let Address::Bar { offset, .. } = address else { return };
        let bytes = (offset as u8..=u8::MAX).zip(value.to_le_bytes()).take(size.into());
        let command = self.registers.get(CR, 1);
        bytes.clone().for_each(|(offset, byte)| self.registers.store(offset, byte));
        bytes.for_each(|(offset, byte)| self.act(context, offset, byte.into(), command));
        self.update_interrupt(context);
    }

    fn deadline(&self) -> Time {
        self.timeout.min(self.wire.deadline())
    }

    fn on_timer(&mut self, context: &mut dyn Context) {
        if self.timeout <= context.now() {
            self.raise(ISR_TIMEOUT);
            self.arm_timer(context.now());
        }
        self.send_from_rings(context);
        self.update_interrupt(context);
    }
}
