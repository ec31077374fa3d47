//! The run loop.
//!
//! A processor runs until the next timer, the end of its turn or an access to a device, whichever is first. All of
//! these are positions that follow from the state, and all else happens at the end of the step that causes it. So a
//! further stop, wherever it falls, finds nothing to do.

use super::{Platform, Ran, System, Turn};
use crate::board::Requests;
use crate::clock::PAUSE_COST;
use crate::{Event, Output, Shutdown, Step, Stop, Time};

impl<P: Platform> System<P> {
    pub fn run(&mut self, until: Step) -> Stop {
        loop {
            if self.engine.core.has_events() {
                return Stop::Event;
            }
            if let Some(shutdown) = self.clock.shutdown {
                return Stop::Shutdown(shutdown);
            }
            if self.clock.position >= until {
                return Stop::Limit;
            }
            let drives = &mut self.board.shared.drives;
            if let Err(failure) = drives.prepare() {
                drives.failure = Some(failure);
                return Stop::HostError;
            }
            if drives.has_moved_much() || self.board.shared.outbox.newly_full() {
                return Stop::Output;
            }
            if self.runnable == 0 {
                return Stop::Idle { deadline: self.next_timer() };
            }
            if self.run_processor(until) {
                self.passed_breakpoint = Some(self.clock.position);
                return Stop::Breakpoint;
            }
        }
    }

    pub fn wait(&mut self) -> bool {
        let idle = self.runnable == 0 && self.clock.shutdown.is_none() && self.board.shared.drives.prepare().is_ok();
        let Some(deadline) = self.next_timer().filter(|_| idle) else { return false };
        self.clock.advance(1, deadline);
        self.finish_step();
        true
    }

    fn next_timer(&self) -> Option<Time> {
        Some(self.board.deadline()).filter(|&deadline| deadline != Time::NEVER)
    }

    /// Tells whether it stopped at a breakpoint.
    fn run_processor(&mut self, until: Step) -> bool {
        let (cpu, timer) = (self.schedule.current(), self.next_timer());
        let to_timer = timer.map_or(u64::MAX, |deadline| self.clock.steps_until(deadline));
        let budget = (until - self.clock.position).min(to_timer).min(self.schedule.allowance(self.runnable));
        let skip_breakpoint = self.passed_breakpoint == Some(self.clock.position);
        let alone_until = self.runnable.is_power_of_two().then_some(timer.unwrap_or(Time::NEVER));
        let Ran { steps, stall, paused, at_breakpoint } =
            P::run(self, Turn { cpu, budget, skip_breakpoint, alone_until });
        if steps > 0 {
            let stall = if paused { stall + PAUSE_COST } else { stall };
            self.clock.advance(steps, self.clock.time_after(steps) + stall);
            self.schedule.spend(self.runnable, steps, paused);
            (self.last_processor, self.last_processor_step) = (cpu, Some(self.clock.position));
            self.board.shared.entropy.kernel_unstarted = false;
            self.finish_step();
        }
        at_breakpoint
    }

    /// Does what falls at the end of a step.
    pub(super) fn finish_step(&mut self) {
        self.board.fire_timers(&mut self.engine.core, self.clock.time);
        self.board.platform.finish_step(&mut self.cpus);
        if self.board.requests != Requests::default() {
            self.serve_requests();
        }
        self.settle();
    }

    pub(super) fn settle(&mut self) {
        self.find_runnable();
        if self.cpus.len() > 1 {
            let from = self.schedule.current();
            self.schedule.settle(self.runnable, self.description.chaos);
            if self.schedule.current() != from {
                P::end_turn(&mut self.cpus[from]);
                self.engine.core.observe(Event::Turn { from, to: self.schedule.current() });
            }
        }
    }

    fn find_runnable(&mut self) {
        self.runnable = 0;
        for (index, cpu) in self.cpus.iter().enumerate() {
            self.runnable |= u32::from(self.board.platform.is_runnable(index, cpu)) << index;
        }
    }

    fn serve_requests(&mut self) {
        let requests = std::mem::take(&mut self.board.requests);
        if requests.power_off {
            self.clock.shutdown = Some(Shutdown::PowerOff);
        } else if requests.reset && self.description.no_reboot {
            self.clock.shutdown = Some(Shutdown::Reset);
        } else if requests.reset {
            self.reset();
            self.board.shared.outbox.push(Output::Reset { by_guest: true });
        }
    }
}
