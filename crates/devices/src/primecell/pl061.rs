//! The PL061 with its eight general-purpose pins. The power button is on one of them, and the others are pulled low.

use serde::{Deserialize, Serialize};

use super::identification;
use crate::{Address, Context, Device, Time};

const ID: u32 = 0x0004_1061;

/// Below this, bits 2 to 9 of the address select the pins that are read or written.
const DIR: u64 = 0x400;
const IS: u64 = 0x404;
const IBE: u64 = 0x408;
const IEV: u64 = 0x40c;
const IE: u64 = 0x410;
const RIS: u64 = 0x414;
const MIS: u64 = 0x418;
const IC: u64 = 0x41c;
const AFSEL: u64 = 0x420;

/// Longer than any driver waits for a contact to settle.
const PRESS: Time = Time::from_millis(100);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pl061 {
    data: u8,
    outputs: u8,
    level_sensitive: u8,
    both_edges: u8,
    rising: u8,
    enabled: u8,
    edges: u8,
    alternate: u8,
    released_at: Option<Time>,
}

impl Pl061 {
    pub const POWER_BUTTON_PIN: u8 = 3;

    pub fn press_power_button(&mut self, context: &mut dyn Context) {
        let released_at = context.now() + PRESS;
        self.change(context, |chip| chip.released_at = Some(released_at));
    }

    fn pins(&self) -> u8 {
        let inputs = u8::from(self.released_at.is_some()) << Pl061::POWER_BUTTON_PIN;
        self.data & self.outputs | inputs & !self.outputs
    }

    fn raised(&self) -> u8 {
        self.edges & !self.level_sensitive | !(self.pins() ^ self.rising) & self.level_sensitive
    }

    fn change(&mut self, context: &mut dyn Context, change: impl FnOnce(&mut Pl061)) {
        let before = self.pins();
        change(self);
        self.edges |= (before ^ self.pins()) & (self.both_edges | !(self.pins() ^ self.rising));
        context.set_irq(0, self.raised() & self.enabled != 0);
    }
}

impl Device for Pl061 {
    fn reset(&mut self, _: &mut dyn Context) {
        *self = Pl061::default();
    }

    fn read(&mut self, _: &mut dyn Context, address: Address, _: u8) -> u64 {
        u64::from(match address.offset() {
            offset @ ..DIR => self.pins() & (offset >> 2) as u8,
            DIR => self.outputs,
            IS => self.level_sensitive,
            IBE => self.both_edges,
            IEV => self.rising,
            IE => self.enabled,
            RIS => self.raised(),
            MIS => self.raised() & self.enabled,
            AFSEL => self.alternate,
            offset => identification(ID, offset) as u8,
        })
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, _: u8, value: u64) {
        let value = value as u8;
        self.change(context, |chip| match address.offset() {
            offset @ ..DIR => chip.data ^= (chip.data ^ value) & (offset >> 2) as u8 & chip.outputs,
            DIR => chip.outputs = value,
            IS => chip.level_sensitive = value,
            IBE => chip.both_edges = value,
            IEV => chip.rising = value,
            IE => chip.enabled = value,
            IC => chip.edges &= !value,
            AFSEL => chip.alternate = value,
            _ => {}
        });
    }

    fn deadline(&self) -> Time {
        self.released_at.unwrap_or(Time::NEVER)
    }

    fn on_timer(&mut self, context: &mut dyn Context) {
        self.change(context, |chip| chip.released_at = None);
    }
}
