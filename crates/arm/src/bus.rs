//! The board, as one processor sees it.

use retake_engine::Core;

/// A processor's two generic timers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timer {
    Physical,
    Virtual,
}

/// A timer interrupts while it is enabled, is not masked, and the counter has reached `compare`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct TimerRegisters {
    pub enabled: bool,
    pub masked: bool,
    pub compare: u64,
}

/// `elapsed` counts the steps that this call of [`crate::run`] has completed. The run returns after any step that
/// touches a device's memory or sets a timer, so that the board can look at its timers again.
pub trait Bus {
    /// Reads one to eight bytes where there is no RAM.
    fn read_memory(&mut self, memory: &mut Core, elapsed: u64, address: u64, bytes: usize) -> u64;
    /// Writes one to eight bytes where there is no writable RAM.
    fn write_memory(&mut self, memory: &mut Core, elapsed: u64, address: u64, bytes: usize, value: u64);

    /// Whether this processor's IRQ line is raised.
    fn interrupt_pending(&self) -> bool;

    /// Whether `brk #0xdecb` with [`Event::STUB_MAGIC`](retake_engine::Event::STUB_MAGIC) in W2 is a stub.
    fn stubs_armed(&self) -> bool {
        false
    }

    /// The system counter. The virtual count is the same.
    fn counter(&mut self, elapsed: u64) -> u64;
    fn timer(&self, timer: Timer) -> TimerRegisters;
    fn set_timer(&mut self, elapsed: u64, timer: Timer, registers: TimerRegisters);
}
