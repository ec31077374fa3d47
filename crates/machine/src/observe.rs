//! Looking at a machine, and choosing how it runs. None of this changes its state.

use retake_engine::{CodeCache, Owner};

use crate::system::{AnySystem, with_system};
use crate::{Event, EventKind, Machine, Sieve, Statistics, Tier, TracePlace, Watch};

impl Machine {
    /// Turns the JIT on or off.
    pub fn set_jit(&mut self, enabled: bool) {
        self.set_tier(if enabled { Tier::Jit } else { Tier::Interpreter });
    }

    pub fn set_tier(&mut self, tier: Tier) {
        self.drop_caches();
        with_system!(&mut self.system, |system| system.engine.code = CodeCache::new(tier));
    }

    /// Drops the TLB, the decoded blocks and the generated code.
    pub fn drop_caches(&mut self) {
        with_system!(&mut self.system, |system| system.engine.drop_caches());
    }

    pub fn statistics(&self) -> Statistics {
        with_system!(&self.system, |system| system.engine.code.statistics())
    }

    pub fn traces(&self) -> &[TracePlace] {
        with_system!(&self.system, |system| system.engine.code.traces())
    }

    /// The processor that takes the next step, or that took the last one if the machine is idle.
    pub fn current_processor(&self) -> usize {
        with_system!(&self.system, |system| system.schedule.current())
    }

    pub fn x86_processor(&self, index: usize) -> Option<&retake_x86::Cpu> {
        let AnySystem::Pc(pc) = &self.system else { return None };
        pc.cpus.get(index)
    }

    pub fn arm_processor(&self, index: usize) -> Option<&retake_arm::Cpu> {
        let AnySystem::Virt(virt) = &self.system else { return None };
        virt.cpus.get(index)
    }

    /// Reads RAM and ROM. Devices are not touched, and read as ones.
    pub fn read_physical(&self, address: u64, bytes: &mut [u8]) {
        self.core().peek_physical(address, bytes);
    }

    /// The physical address of a virtual one, as a processor's page tables map it now.
    pub fn translate(&self, processor: usize, address: u64) -> Option<u64> {
        with_system!(&self.system, |system, isa| isa::translate(system.cpus.get(processor)?, self.core(), address))
    }

    /// Likewise, with the page tables at `root` in place of the processor's own.
    pub fn translate_in(&self, processor: usize, root: u64, address: u64) -> Option<u64> {
        with_system!(&self.system, |system, isa| isa::translate_in(
            system.cpus.get(processor)?,
            self.core(),
            root,
            address
        ))
    }

    /// Replaces the breakpoints, which are virtual addresses on any processor.
    pub fn set_breakpoints(&mut self, addresses: &[u64]) {
        self.core_mut().set_breakpoints(Owner::Tool, addresses);
    }

    /// Lets the next step pass a breakpoint, as if the machine had just stopped for it.
    pub fn skip_breakpoint(&mut self) {
        with_system!(&mut self.system, |system| system.passed_breakpoint = Some(system.clock.position));
    }

    pub fn set_watches(&mut self, watches: &[Watch]) {
        self.core_mut().set_watches(Owner::Tool, watches);
    }

    pub fn enable_events(&mut self, kind: EventKind, enabled: bool) {
        self.core_mut().enable_events(kind, enabled);
    }

    /// Makes a run return after each step that has output, so that its exact position is known.
    pub fn stop_at_output(&mut self, enabled: bool) {
        with_system!(&mut self.system, |system| system.board.shared.outbox.eager = enabled);
    }

    /// What the last step did, after [`Stop::Event`](crate::Stop::Event).
    pub fn take_events(&mut self) -> Vec<Event> {
        self.core_mut().take_events()
    }

    /// Replaces all that a watcher looks out for. It works beside a debugger, which uses the methods above.
    pub fn set_lookout(&mut self, sieve: Option<Sieve>, breakpoints: &[u64], watches: &[Watch]) {
        let core = self.core_mut();
        core.set_sieve(sieve);
        core.set_breakpoints(Owner::Watcher, breakpoints);
        core.set_watches(Owner::Watcher, watches);
    }

    /// What the last step did that a watcher looks out for, after [`Stop::Event`](crate::Stop::Event).
    pub fn take_sifted_events(&mut self) -> Vec<Event> {
        self.core_mut().take_sifted_events()
    }

    pub fn stubs_armed(&self) -> bool {
        with_system!(&self.system, |system| system.clock.stubs_armed)
    }

    pub fn has_events(&self) -> bool {
        self.core().has_events()
    }

    /// The processor that took the step just before this position. None did after an input, a wait or a restore.
    pub fn last_actor(&self) -> Option<usize> {
        with_system!(&self.system, |system| (system.last_processor_step == Some(self.position()))
            .then_some(system.last_processor))
    }

    /// The processor that took the last step that any did.
    pub fn last_processor(&self) -> usize {
        with_system!(&self.system, |system| system.last_processor)
    }
}
