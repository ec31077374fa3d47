//! The 82093AA I/O APIC, with the EOI register of its successors.
//!
//! Lines are given as asserted or not, so an entry's polarity is stored and has no effect.

use serde::{Deserialize, Serialize};

use crate::local_apic::{Delivery, Message};

pub const BASE: u64 = 0xfec0_0000;
pub const LENGTH: u64 = 0x1000;
pub const PINS: u8 = 24;

const IOREGSEL: u64 = 0x00;
const IOWIN: u64 = 0x10;
const EOI: u64 = 0x40;
const IOAPICID: u8 = 0;
const IOAPICVER: u8 = 1;
const IOAPICARB: u8 = 2;
const IOREDTBL: u8 = 0x10;
const VERSION: u32 = 0x20;
const REMOTE_IRR: u32 = 1 << 14;
const LEVEL_TRIGGERED: u32 = 1 << 15;
const MASKED: u32 = 1 << 16;
const WRITABLE: u32 = 0x1_afff;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Entry {
    low: u32,
    destination: u8,
}

impl Entry {
    fn message(self) -> Option<Message> {
        (self.low & MASKED == 0).then(|| Message::new(self.low, self.destination))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct IoApic {
    id: u8,
    selected: u8,
    lines: u32,
    entries: [Entry; PINS as usize],
}

impl Default for IoApic {
    fn default() -> IoApic {
        IoApic { id: 0, selected: 0, lines: 0, entries: [Entry { low: MASKED, destination: 0 }; PINS as usize] }
    }
}

impl IoApic {
    pub fn set_line(&mut self, pin: u8, level: bool, send: &mut impl FnMut(Message)) {
        let Some(entry) = self.entries.get(usize::from(pin)) else { return };
        let rose = level && self.lines >> pin & 1 == 0;
        self.lines = self.lines & !(1 << pin) | u32::from(level) << pin;
        match entry.message() {
            Some(message) if rose && message.level_triggered => self.send_levels(send),
            Some(message) if rose => send(message),
            _ => {}
        }
    }

    /// Where pin 0, the 8259's output, goes in virtual wire mode.
    pub fn external_interrupt_route(&self) -> Option<Message> {
        self.entries[0].message().filter(|message| message.delivery == Delivery::ExtInt)
    }

    pub fn end_of_interrupt(&mut self, vector: u8, send: &mut impl FnMut(Message)) {
        for entry in self.entries.iter_mut().filter(|entry| entry.low as u8 == vector) {
            entry.low &= !REMOTE_IRR;
        }
        self.send_levels(send);
    }

    pub fn read(&self, offset: u64) -> u32 {
        match (offset, self.selected) {
            (IOREGSEL, selected) => selected.into(),
            (IOWIN, IOAPICID | IOAPICARB) => u32::from(self.id) << 24,
            (IOWIN, IOAPICVER) => u32::from(PINS - 1) << 16 | VERSION,
            (IOWIN, selected) => match self.selected_pin().map(|pin| self.entries[pin]) {
                Some(entry) if selected % 2 == 0 => entry.low,
                Some(entry) => u32::from(entry.destination) << 24,
                None => 0,
            },
            _ => 0,
        }
    }

    pub fn write(&mut self, offset: u64, value: u32, send: &mut impl FnMut(Message)) {
        match (offset, self.selected_pin()) {
            (IOREGSEL, _) => self.selected = value as u8,
            (IOWIN, None) if self.selected == IOAPICID => self.id = (value >> 24) as u8 & 0xf,
            (IOWIN, Some(pin)) if self.selected % 2 == 1 => self.entries[pin].destination = (value >> 24) as u8,
            (IOWIN, Some(pin)) => {
                // Switching to edge clears Remote IRR, which is how drivers for the 82093AA end an interrupt by hand.
                let kept = if value & LEVEL_TRIGGERED != 0 { self.entries[pin].low & REMOTE_IRR } else { 0 };
                self.entries[pin].low = value & WRITABLE | kept;
                self.send_levels(send);
            }
            (EOI, _) => self.end_of_interrupt(value as u8, send),
            _ => {}
        }
    }

    fn selected_pin(&self) -> Option<usize> {
        self.selected.checked_sub(IOREDTBL).map(|index| index / 2).filter(|&pin| pin < PINS).map(usize::from)
    }

    fn send_levels(&mut self, send: &mut impl FnMut(Message)) {
        for (pin, entry) in self.entries.iter_mut().enumerate() {
            let due = self.lines >> pin & 1 != 0 && entry.low & (LEVEL_TRIGGERED | REMOTE_IRR) == LEVEL_TRIGGERED;
            if due && let Some(message) = entry.message() {
                entry.low |= REMOTE_IRR;
                send(message);
            }
        }
    }
}
