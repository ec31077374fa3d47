//! The high precision event timer: a 100 MHz counter and three 64-bit comparators, without FSB delivery.

use serde::{Deserialize, Serialize};

use crate::pci::ConfigSpace;
use crate::{Address, Context, Device, Frequency, Signal, Time, Window, all_ones};

pub const BASE: u64 = 0xfed0_0000;
pub const LENGTH: u64 = 0x400;
/// Intel's, with legacy replacement, a 64-bit counter and three timers, at revision 1.
pub const BLOCK_ID: u32 = 0x8086_a201;

const CLOCK: Frequency = Frequency::hertz(100_000_000);
const PERIOD_IN_FEMTOSECONDS: u64 = 10_000_000;

const CAPABILITIES: u64 = 0x00;
const CONFIGURATION: u64 = 0x10;
const INTERRUPT_STATUS: u64 = 0x20;
const MAIN_COUNTER: u64 = 0xf0;
const TIMERS: u64 = 0x100;
const TIMERS_END: u64 = 0x160;
const TIMER_STRIDE: u64 = 0x20;
const TIMER_CONFIGURATION: u64 = 0;
const TIMER_COMPARATOR: u64 = 8;

const ENABLE_CNF: u64 = 1 << 0;
const LEG_RT_CNF: u64 = 1 << 1;
const INT_TYPE_LEVEL: u64 = 1 << 1;
const INT_ENB: u64 = 1 << 2;
const TYPE_PERIODIC: u64 = 1 << 3;
const PER_INT_CAP: u64 = 1 << 4;
const SIZE_CAP: u64 = 1 << 5;
const VAL_SET: u64 = 1 << 6;
const MODE_32: u64 = 1 << 8;
const INT_ROUTE_SHIFT: u64 = 9;
const INT_ROUTE: u64 = 0x1f << INT_ROUTE_SHIFT;
/// Pins 20 to 23 of the I/O APIC, which nothing else drives.
const ROUTES: u64 = 0xf0_0000;
const LEGACY_IRQS: [u8; 2] = [0, 8];

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Timer {
    configuration: u64,
    comparator: u64,
    period: u64,
}

impl Timer {
    fn has(&self, bits: u64) -> bool {
        self.configuration & bits != 0
    }

    fn width(&self) -> u64 {
        all_ones(if self.has(MODE_32) { 4 } else { 8 })
    }

    /// The ticks from `counter` to the next match.
    fn distance(&self, counter: u64) -> u64 {
        (self.comparator.wrapping_sub(counter).wrapping_sub(1) & self.width()).saturating_add(1)
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Hpet {
    configuration: u64,
    status: u64,
    counter: u64,
    /// The tick of the clock at which the counter and comparators had these values.
    as_of: u64,
    timers: [Timer; 3],
}

impl Hpet {
    fn running(&self) -> bool {
        self.configuration & ENABLE_CNF != 0
    }

    fn drive(&self, context: &mut dyn Context, index: usize, level: bool) {
        let pin = ((self.timers[index].configuration & INT_ROUTE) >> INT_ROUTE_SHIFT) as u8;
        match LEGACY_IRQS.get(index) {
            Some(&irq) if self.configuration & LEG_RT_CNF != 0 => context.set_irq(irq, level),
            _ if ROUTES >> pin & 1 != 0 => context.signal(Signal::IoApicPin { pin, level }),
            _ => {}
        }
    }

    fn holding(&self) -> impl Iterator<Item = usize> {
        (0..3).filter(|&index| self.running() && self.status >> index & 1 != 0 && self.timers[index].has(INT_ENB))
    }

    fn catch_up(&mut self, context: &mut dyn Context) {
        let tick = CLOCK.ticks(context.now());
        let elapsed = if self.running() { tick.saturating_sub(self.as_of) } else { 0 };
        for index in 0..self.timers.len() {
            let timer = &mut self.timers[index];
            let Some(late) = elapsed.checked_sub(timer.distance(self.counter)) else { continue };
            if timer.has(TYPE_PERIODIC) && timer.period != 0 {
                let advance = (late / timer.period + 1).wrapping_mul(timer.period);
                timer.comparator = timer.comparator.wrapping_add(advance) & timer.width();
            }
            if timer.has(INT_TYPE_LEVEL) {
                self.status |= 1 << index;
            } else if timer.has(INT_ENB) {
                self.drive(context, index, true);
                self.drive(context, index, false);
            }
        }
        self.counter = self.counter.wrapping_add(elapsed);
        self.as_of = tick;
        self.holding().for_each(|index| self.drive(context, index, true));
    }

    fn write_timer(timer: &mut Timer, register: u64, merge: impl Fn(u64) -> u64) {
        if register == TIMER_CONFIGURATION {
            let writable = INT_TYPE_LEVEL | INT_ENB | TYPE_PERIODIC | VAL_SET | MODE_32 | INT_ROUTE;
            timer.configuration = merge(timer.configuration) & writable;
        } else if register == TIMER_COMPARATOR {
            if !timer.has(TYPE_PERIODIC) || timer.has(VAL_SET) {
                timer.comparator = merge(timer.comparator);
            }
            timer.period = merge(timer.period);
            timer.configuration &= !VAL_SET;
        }
        timer.comparator &= timer.width();
        timer.period &= timer.width();
    }
}

/// The 64-bit register that an access falls in, and the access's shift within it.
fn locate(address: Address) -> (u64, u64) {
    let Address::Memory(address) = address else { return (LENGTH, 0) };
    ((address % LENGTH) & !7, 8 * (address % 8))
}

fn timer_index(register: u64) -> usize {
    ((register - TIMERS) / TIMER_STRIDE) as usize
}

impl Device for Hpet {
    fn windows(&self, _: &ConfigSpace) -> Vec<Window> {
        vec![Window::memory(BASE, LENGTH)]
    }

    fn reset(&mut self, _: &mut dyn Context) {
        *self = Hpet { timers: [Timer { comparator: u64::MAX, ..Timer::default() }; 3], ..Hpet::default() };
    }

    fn read(&mut self, context: &mut dyn Context, address: Address, _: u8) -> u64 {
        self.catch_up(context);
        let (register, shift) = locate(address);
        let value = match register {
            CAPABILITIES => PERIOD_IN_FEMTOSECONDS << 32 | u64::from(BLOCK_ID),
            CONFIGURATION => self.configuration,
            INTERRUPT_STATUS => self.status,
            MAIN_COUNTER => self.counter,
            TIMERS..TIMERS_END => match (&self.timers[timer_index(register)], register % TIMER_STRIDE) {
                (timer, TIMER_CONFIGURATION) => ROUTES << 32 | PER_INT_CAP | SIZE_CAP | timer.configuration,
                (timer, TIMER_COMPARATOR) => timer.comparator,
                _ => 0,
            },
            _ => 0,
        };
        value >> shift
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, size: u8, value: u64) {
        self.catch_up(context);
        // The write may reroute or end a level-triggered interrupt; those that remain are raised again below.
        self.holding().for_each(|index| self.drive(context, index, false));
        let (register, shift) = locate(address);
        let mask = all_ones(size) << shift;
        let merge = |old: u64| old & !mask | value << shift & mask;
        match register {
            CONFIGURATION => {
                self.configuration = merge(self.configuration) & (ENABLE_CNF | LEG_RT_CNF);
                context.signal(Signal::LegacyReplacement(self.configuration & LEG_RT_CNF != 0));
            }
            INTERRUPT_STATUS => self.status &= !merge(0),
            MAIN_COUNTER => self.counter = merge(self.counter),
            TIMERS..TIMERS_END => {
                Hpet::write_timer(&mut self.timers[timer_index(register)], register % TIMER_STRIDE, merge);
            }
            _ => {}
        }
        self.holding().for_each(|index| self.drive(context, index, true));
    }

    fn deadline(&self) -> Time {
        let armed = self.timers.iter().filter(|timer| self.running() && timer.has(INT_ENB));
        let nearest = armed.map(|timer| timer.distance(self.counter)).min();
        nearest.map_or(Time::NEVER, |ticks| CLOCK.span(self.as_of.saturating_add(ticks)))
    }

    fn on_timer(&mut self, context: &mut dyn Context) {
        self.catch_up(context);
    }
}
