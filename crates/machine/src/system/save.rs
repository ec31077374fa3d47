//! The named parts of a machine's state.

use super::{Platform, System};
use crate::clock::Clock;
use crate::schedule::Schedule;
use crate::state::{Part, invalid};
use crate::{Error, Machine, SavedState};

impl<P: Platform> System<P> {
    pub fn visit_parts(&self, visit: &mut dyn FnMut(&str, &dyn Part)) {
        let board = &self.board;
        visit("clock", &self.clock);
        visit("schedule", &self.schedule);
        visit("entropy", &board.shared.entropy);
        board.platform.visit_parts(visit);
        for (index, cpu) in self.cpus.iter().enumerate() {
            visit(&format!("cpu{index}"), cpu);
        }
        for (index, drive) in board.shared.drives.all.iter().enumerate() {
            visit(&format!("drive{index}"), &drive.state);
        }
        for slot in &board.slots {
            visit(&slot.name, &*slot.device.part(&slot.wiring));
        }
    }

    pub fn restore(&mut self, state: &SavedState) -> Result<(), Error> {
        let clock: Clock = state.part("clock")?;
        if !Machine::STEP_COSTS.contains(&clock.step_cost) {
            return Err(invalid("clock", "the cost of a step is out of range"));
        }
        let schedule: Schedule = state.part("schedule")?;
        let processors = 0..self.cpus.len();
        if !processors.contains(&schedule.current()) {
            return Err(invalid("schedule", "it names a processor that this machine lacks"));
        }
        let load_cpu = |index| {
            let name = format!("cpu{index}");
            let cpu = state.part(&name)?;
            P::validate(&cpu).map_err(|reason| invalid(&name, reason))?;
            Ok(cpu)
        };
        let cpus = processors.map(load_cpu).collect::<Result<_, Error>>()?;
        let slots = self.board.slots.iter().map(|slot| slot.device.load(state, &slot.name));
        let slots = slots.collect::<Result<Vec<_>, _>>()?;
        let drives = (0..self.description.drives.len()).map(|index| state.part(&format!("drive{index}")));
        let drives = drives.collect::<Result<Vec<_>, _>>()?;
        let entropy = state.part("entropy")?;
        self.board.platform.restore(state)?;

        // Nothing fails from here on.
        let board = &mut self.board;
        (self.clock, self.schedule, self.cpus, board.shared.entropy) = (clock, schedule, cpus, entropy);
        board.slots.iter_mut().zip(slots).for_each(|(slot, loaded)| slot.restore(loaded));
        (0..).zip(drives).for_each(|(number, drive)| board.shared.drives.touch(number).restore(drive));
        board.shared.outbox.take();
        board.rebuild_caches(&mut self.engine.core);
        self.engine.core.take_events();
        self.engine.core.take_sifted_events();
        (self.passed_breakpoint, self.last_processor_step) = (None, None);
        self.settle();
        Ok(())
    }
}
