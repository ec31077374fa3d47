//! The 8254 interval timer in all six modes, and port 0x61, which holds the third counter's gate and output.
//!
//! Counters do not tick: their values follow from the time. The speaker makes no sound.

use serde::{Deserialize, Serialize};

use crate::pci::ConfigSpace;
use crate::{Address, Context, Device, Frequency, Time, Window, require};

pub const BASE_PORT: u16 = 0x40;
pub const CONTROL_PORT: u16 = 0x43;
pub const PORT_B: u16 = 0x61;
pub const CLOCK: Frequency = Frequency::hertz(1_193_182);

const IRQ: u8 = 0;
const READ_BACK: u8 = 3;
const READ_BACK_NO_COUNT: u8 = 1 << 5;
const READ_BACK_NO_STATUS: u8 = 1 << 4;
const LATCH: u8 = 0;
const LOW_BYTE: u8 = 1;
const HIGH_BYTE: u8 = 2;
const BCD: u8 = 1;
const PORT_B_GATE: u8 = 1;
const PORT_B_WRITABLE: u8 = 0x0f;
/// The memory refresh bit toggles every 15 microseconds.
const REFRESH_TICKS: u64 = 18;

/// A count in the counting element.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Run {
    initial: u32,
    /// The tick at which it had counted `counted` ticks.
    since: u64,
    counted: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Counter {
    /// The low six bits of the control word.
    control: u8,
    gate: bool,
    count_register: Option<u16>,
    run: Option<Run>,
    /// In modes 2 and 3, the run that takes over at the end of this cycle.
    next_run: Option<Run>,
    /// The count register is not loaded before this tick.
    null_count_until: u64,
    low_byte_written: Option<u8>,
    low_byte_read: bool,
    latched_count: Option<u16>,
    latched_status: Option<u8>,
}

impl Counter {
    fn mode(&self) -> u8 {
        match self.control >> 1 & 7 {
            mode @ 6.. => mode - 4,
            mode => mode,
        }
    }

    fn access(&self) -> u8 {
        self.control >> 4 & 3
    }

    fn modulus(&self) -> u64 {
        if self.control & BCD != 0 { 10_000 } else { 0x1_0000 }
    }

    /// A run of the count register from its start, on tick `since`.
    fn fresh_run(&self, since: u64) -> Option<Run> {
        let written = u32::from(self.count_register?);
        let decimal = || (0..4).rev().fold(0, |sum, digit| sum * 10 + (written >> (4 * digit) & 0xf));
        let count = if self.control & BCD != 0 { decimal() } else { written };
        Some(Run { initial: if count == 0 { self.modulus() as u32 } else { count }, since, counted: 0 })
    }

    fn load(&mut self, tick: u64) {
        self.run = self.fresh_run(tick + 1);
        self.next_run = None;
        self.null_count_until = self.null_count_until.min(tick + 1);
    }

    fn catch_up(&mut self, tick: u64) {
        if let Some(run) = self.next_run.take_if(|run| run.since <= tick) {
            self.run = Some(run);
        }
    }

    /// The initial count and the ticks counted since.
    fn progress(&self, tick: u64) -> Option<(u64, u64)> {
        let run = self.run?;
        let counting = self.gate || matches!(self.mode(), 1 | 5);
        Some((run.initial.into(), run.counted + if counting { tick.saturating_sub(run.since) } else { 0 }))
    }

    fn output(&self, tick: u64) -> bool {
        let Some((initial, counted)) = self.progress(tick) else { return self.mode() != 0 };
        match self.mode() {
            0 | 1 => counted >= initial,
            2 => !self.gate || counted % initial != initial - 1,
            3 => !self.gate || counted % initial < initial.div_ceil(2),
            _ => counted != initial,
        }
    }

    fn count(&self, tick: u64) -> u16 {
        let Some((initial, counted)) = self.progress(tick) else { return self.count_register.unwrap_or(0) };
        let modulus = self.modulus();
        let count = match self.mode() {
            2 => initial - counted % initial,
            3 => (initial & !1) - 2 * (counted % initial % initial.div_ceil(2)),
            _ => initial + modulus - counted % modulus,
        } % modulus;
        if self.control & BCD == 0 {
            return count as u16;
        }
        (0..4).map(|digit| ((count / 10u64.pow(digit) % 10) as u16) << (4 * digit)).sum()
    }

    /// The first tick after `tick` on which the output rises, with the gate high.
    fn next_rise(&self, tick: u64) -> Option<u64> {
        let (initial, counted) = self.progress(tick)?;
        let remaining = match self.mode() {
            0 | 1 => initial.checked_sub(counted)?,
            2 | 3 => initial - counted % initial,
            _ => (initial + 1).checked_sub(counted)?,
        };
        let rise = tick.max(self.run?.since) + remaining;
        match self.next_run {
            // A square wave that changes its count as it falls stays low for half of the new count.
            Some(next) if next.since < rise => Some(next.since + u64::from(next.initial).saturating_sub(next.counted)),
            _ => (remaining > 0).then_some(rise),
        }
    }

    fn set_gate(&mut self, tick: u64, gate: bool) {
        if gate == self.gate {
            return;
        }
        if let (Some((_, counted)), Some(run), 0 | 2..=4) = (self.progress(tick), self.run, self.mode()) {
            self.run = Some(Run { since: run.since.max(tick), counted, ..run });
            self.next_run = None;
        }
        self.gate = gate;
        if gate && !matches!(self.mode(), 0 | 4) {
            self.load(tick);
        }
    }

    fn write_control(&mut self, tick: u64, value: u8) {
        if value >> 4 & 3 == LATCH {
            return self.latch_count(tick);
        }
        *self = Counter { control: value & 0x3f, gate: self.gate, null_count_until: u64::MAX, ..Counter::default() };
    }

    fn latch_count(&mut self, tick: u64) {
        self.latched_count = self.latched_count.or(Some(self.count(tick)));
    }

    fn latch_status(&mut self, tick: u64) {
        let status = u8::from(self.output(tick)) << 7 | u8::from(tick < self.null_count_until) << 6 | self.control;
        self.latched_status.get_or_insert(status);
    }

    fn read(&mut self, tick: u64) -> u8 {
        if let Some(status) = self.latched_status.take() {
            return status;
        }
        let [low, high] = self.latched_count.unwrap_or_else(|| self.count(tick)).to_le_bytes();
        if !matches!(self.access(), LOW_BYTE | HIGH_BYTE) {
            self.low_byte_read = !self.low_byte_read;
            if self.low_byte_read {
                return low;
            }
        }
        self.latched_count = None;
        if self.access() == LOW_BYTE { low } else { high }
    }

    fn write(&mut self, tick: u64, value: u8) {
        let bytes = match (self.access(), self.low_byte_written.take()) {
            (LOW_BYTE, _) => [value, 0],
            (HIGH_BYTE, _) => [0, value],
            (_, Some(low)) => [low, value],
            (_, None) => {
                self.low_byte_written = Some(value);
                if self.mode() == 0 {
                    self.run = None;
                }
                return;
            }
        };
        self.count_register = Some(u16::from_le_bytes(bytes));
        self.null_count_until = u64::MAX;
        match (self.mode(), self.progress(tick)) {
            (1 | 5, _) => {}
            (mode @ (2 | 3), Some((initial, counted))) if self.gate => {
                let (phase, half) = (counted % initial, initial.div_ceil(2));
                let at_half = mode == 3 && phase < half;
                let since = tick + if at_half { half } else { initial } - phase;
                let skipped = |run: Run| if at_half { run.initial.div_ceil(2).into() } else { 0 };
                self.next_run = self.fresh_run(since).map(|run| Run { counted: skipped(run), ..run });
                self.null_count_until = since;
            }
            _ => self.load(tick),
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pit {
    counters: [Counter; 3],
    port_b: u8,
    interrupt_at: Option<Time>,
}

impl Pit {
    /// The current tick, with every counter brought up to it.
    fn catch_up(&mut self, now: Time) -> u64 {
        let tick = CLOCK.ticks(now);
        self.counters.iter_mut().for_each(|counter| counter.catch_up(tick));
        tick
    }

    fn schedule(&mut self, tick: u64) {
        self.interrupt_at = self.counters[0].next_rise(tick).map(|rise| CLOCK.span(rise));
    }

    fn read_back(&mut self, tick: u64, command: u8) {
        for (_, counter) in self.counters.iter_mut().enumerate().filter(|(index, _)| command & 2 << index != 0) {
            if command & READ_BACK_NO_COUNT == 0 {
                counter.latch_count(tick);
            }
            if command & READ_BACK_NO_STATUS == 0 {
                counter.latch_status(tick);
            }
        }
    }
}

impl Device for Pit {
    fn windows(&self, _: &ConfigSpace) -> Vec<Window> {
        vec![Window::byte_ports(BASE_PORT, 4), Window::byte_ports(PORT_B, 1)]
    }

    fn reset(&mut self, _: &mut dyn Context) {
        const SQUARE_WAVE: u8 = 0x36;
        *self = Pit::default();
        for (index, counter) in self.counters.iter_mut().enumerate() {
            counter.gate = index != 2;
            counter.write_control(0, SQUARE_WAVE);
        }
    }

    /// Starts the 18.2 Hz tick.
    fn set_up_as_firmware(&mut self, context: &mut dyn Context) {
        for _ in 0..2 {
            self.write(context, Address::Port(BASE_PORT), 1, 0);
        }
    }

    fn read(&mut self, context: &mut dyn Context, address: Address, _: u8) -> u64 {
        let tick = self.catch_up(context.now());
        match address {
            Address::Port(PORT_B) => {
                u64::from(self.port_b) | (tick / REFRESH_TICKS % 2) << 4 | u64::from(self.counters[2].output(tick)) << 5
            }
            Address::Port(port @ BASE_PORT..CONTROL_PORT) => self.counters[usize::from(port % 4)].read(tick).into(),
            _ => 0xff,
        }
    }

    fn write(&mut self, context: &mut dyn Context, address: Address, _: u8, value: u64) {
        let (tick, value) = (self.catch_up(context.now()), value as u8);
        let was_high = self.counters[0].output(tick);
        match address {
            Address::Port(PORT_B) => {
                self.port_b = value & PORT_B_WRITABLE;
                self.counters[2].set_gate(tick, value & PORT_B_GATE != 0);
            }
            Address::Port(CONTROL_PORT) if value >> 6 == READ_BACK => self.read_back(tick, value),
            Address::Port(CONTROL_PORT) => self.counters[usize::from(value >> 6)].write_control(tick, value),
            Address::Port(port @ BASE_PORT..CONTROL_PORT) => self.counters[usize::from(port % 4)].write(tick, value),
            _ => {}
        }
        if !was_high && self.counters[0].output(tick) {
            context.pulse_irq(IRQ);
        }
        self.schedule(tick);
    }

    fn deadline(&self) -> Time {
        self.interrupt_at.unwrap_or(Time::NEVER)
    }

    fn on_timer(&mut self, context: &mut dyn Context) {
        let tick = self.catch_up(context.now());
        context.pulse_irq(IRQ);
        self.schedule(tick);
    }

    fn check(&self, _: &Pit) -> Result<(), String> {
        let mut runs = self.counters.iter().flat_map(|counter| [counter.run, counter.next_run]).flatten();
        let end_of_time = 2 * CLOCK.ticks(Time::NEVER);
        require(runs.all(|run| run.initial > 0 && run.since.max(run.counted) < end_of_time), "a count is out of range")
    }
}
