//! The board, as one processor sees it.

use retake_engine::Core;

/// `elapsed` counts the steps that this call of [`crate::run`] has completed. The run returns after any step that
/// touches a port, a device's memory or the local APIC, so that the board can look at its timers again.
pub trait Bus {
    fn read_port(&mut self, memory: &mut Core, elapsed: u64, port: u16, bytes: usize) -> u32;
    fn write_port(&mut self, memory: &mut Core, elapsed: u64, port: u16, bytes: usize, value: u32);

    /// Reads one to eight bytes where there is no RAM.
    fn read_memory(&mut self, memory: &mut Core, elapsed: u64, address: u64, bytes: usize) -> u64;
    /// Writes one to eight bytes where there is no writable RAM.
    fn write_memory(&mut self, memory: &mut Core, elapsed: u64, address: u64, bytes: usize, value: u64);

    /// Whether a maskable interrupt waits for this processor.
    fn interrupt_pending(&self) -> bool;
    /// Takes the waiting interrupt, and returns its vector.
    fn acknowledge_interrupt(&mut self) -> u8;

    /// The step is a PAUSE. The board may account for it at once, and say how many more steps the run can take.
    fn pause(&mut self, _elapsed: u64) -> Option<u64> {
        None
    }

    /// The time-stamp counter, before the processor's own offset is added.
    fn timestamp(&mut self, elapsed: u64) -> u64;
    /// The next value of the machine's seeded generator.
    fn random(&mut self) -> u64;

    fn apic_base(&self) -> u64;
    /// Returns false for a value that must raise #GP.
    fn set_apic_base(&mut self, value: u64) -> bool;
    /// CR8.
    fn task_priority(&self) -> u8;
    fn set_task_priority(&mut self, priority: u8);
    /// When the APIC timer fires, as a [`Bus::timestamp`]; `None` if it is not armed in TSC-deadline mode.
    fn tsc_deadline(&self) -> Option<u64>;
    fn set_tsc_deadline(&mut self, elapsed: u64, deadline: Option<u64>);

    /// Whether INT3 with [`Event::STUB_MAGIC`](retake_engine::Event::STUB_MAGIC) in ECX is a stub.
    fn stubs_armed(&self) -> bool {
        false
    }

    /// FERR#: an x87 exception is pending while CR0.NE is clear. A PC raises IRQ 13.
    fn report_float_error(&mut self);
    /// The guest ran a valid instruction that this processor lacks, and gets #UD.
    fn report_missing_instruction(&mut self, name: &str);
}
