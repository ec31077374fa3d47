//! The machine as its users see it.

use std::borrow::Cow;
use std::ops::RangeInclusive;
use std::sync::Arc;

use retake_engine::Core;
use serde::{Deserialize, Serialize};

use crate::hash::{self, PageHashes};
use crate::slot::Slot;
use crate::state::{Part, invalid};
use crate::system::{AnySystem, System, with_system};
use crate::{
    Board, BootImages, Description, Epoch, Error, Input, Output, PAGE_SIZE, Page, REVISION, SavedState, StateHash,
    Step, Time,
};

/// Why [`Machine::run`] returned. Stopping never changes what the machine does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The position asked for is reached.
    Limit,
    /// The next step is an idle wait, until the next timer if there is one. Take it whole with [`Machine::wait`], or
    /// cut it short with [`Input::Wake`].
    Idle { deadline: Option<Time> },
    /// Output or disk traffic has piled up, or the machine was reset: call [`Machine::take_output`].
    Output,
    /// Only [`Input::Reset`] makes it run again.
    Shutdown(Shutdown),
    /// The next step is an instruction at a breakpoint. Running again takes that step.
    Breakpoint,
    /// The last step did something that is observed. Nothing runs until [`Machine::take_events`] is called.
    Event,
    /// The host failed a disk: see [`Machine::take_host_error`]. Running again tries again.
    HostError,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Shutdown {
    PowerOff,
    /// The guest reset a machine described with `no_reboot`.
    Reset,
    Quit,
}

pub struct Machine {
    pub(crate) system: AnySystem,
    page_hashes: PageHashes,
}

impl Machine {
    /// The least and the most that a step can cost.
    pub const STEP_COSTS: RangeInclusive<Time> = Time(4)..=Time::from_nanos(1024);

    /// A machine at power-on. The same arguments always give the same state.
    pub fn new(description: Description, images: Arc<BootImages>) -> Result<Machine, Error> {
        let mut machine = Machine::blank(description, images)?;
        with_system!(&mut machine.system, |system| system.power_on());
        Ok(machine)
    }

    /// A machine whose pages are all zero, to [`restore`](Self::restore) into.
    pub fn blank(description: Description, images: Arc<BootImages>) -> Result<Machine, Error> {
        if !(1..=REVISION).contains(&description.revision) {
            let revision = description.revision;
            return Err(Error::Description(format!(
                "the machine is of revision {revision}, and this version of retake knows 1 to {REVISION}"
            )));
        }
        if !Machine::STEP_COSTS.contains(&description.step_cost) {
            return Err(Error::Description("a step must cost from 1/16 to 1024 nanoseconds".into()));
        }
        let Description { processors, sockets, threads, .. } = description;
        if processors > 0 && !processors.is_multiple_of(sockets.saturating_mul(threads)) {
            return Err(Error::Description(format!(
                "{processors} processors do not divide into {sockets} sockets and {threads} threads a core"
            )));
        }
        let system = match description.board {
            board if board != description.architecture.board() => {
                let architecture = description.architecture.name();
                return Err(Error::Description(format!("the board {board:?} takes no {architecture} processor")));
            }
            Board::Pc => AnySystem::Pc(System::new(description, images)?),
            Board::Virt => AnySystem::Virt(System::new(description, images)?),
        };
        Ok(Machine { system, page_hashes: PageHashes::default() })
    }

    pub(crate) fn core(&self) -> &Core {
        with_system!(&self.system, |system| &system.engine.core)
    }

    pub(crate) fn core_mut(&mut self) -> &mut Core {
        with_system!(&mut self.system, |system| &mut system.engine.core)
    }

    pub(crate) fn slots(&self) -> &[Slot] {
        with_system!(&self.system, |system| &system.board.slots)
    }

    fn visit_parts(&self, visit: &mut dyn FnMut(&str, &dyn Part)) {
        with_system!(&self.system, |system| system.visit_parts(visit));
    }

    pub fn description(&self) -> &Description {
        with_system!(&self.system, |system| &system.description)
    }

    pub fn images(&self) -> &Arc<BootImages> {
        with_system!(&self.system, |system| &system.images)
    }

    pub fn position(&self) -> Step {
        with_system!(&self.system, |system| system.clock.position)
    }

    pub fn time(&self) -> Time {
        with_system!(&self.system, |system| system.clock.time)
    }

    pub fn step_cost(&self) -> Time {
        with_system!(&self.system, |system| system.clock.step_cost)
    }

    pub fn shutdown(&self) -> Option<Shutdown> {
        with_system!(&self.system, |system| system.clock.shutdown)
    }

    /// Runs up to the position `until` at most.
    pub fn run(&mut self, until: Step) -> Stop {
        with_system!(&mut self.system, |system| system.run(until))
    }

    /// Takes a whole idle wait, which is one step. Does nothing, and says so, unless the machine is idle and has a
    /// deadline.
    pub fn wait(&mut self) -> bool {
        with_system!(&mut self.system, |system| system.wait())
    }

    /// Applies an input, which is one step. Any input is allowed at any position.
    pub fn apply(&mut self, input: &Input) {
        with_system!(&mut self.system, |system| system.apply(input));
    }

    /// How many bytes the serial port's queue can take now. The guest reads them at its own pace.
    pub fn serial_room(&self, port: u8) -> usize {
        with_system!(&self.system, |system| system.serial_room(port))
    }

    /// How many frames the network card can take now. The guest takes them at its own pace.
    pub fn frame_room(&self, card: u8) -> usize {
        with_system!(&self.system, |system| system.frame_room(card))
    }

    /// How many samples can wait for the guest to record them, beside those that wait already.
    pub fn microphone_room(&self) -> usize {
        with_system!(&self.system, |system| system.microphone_room())
    }

    /// The output since the last call, in order.
    pub fn take_output(&mut self) -> Vec<Output> {
        with_system!(&mut self.system, |system| system.board.shared.outbox.take())
    }

    pub fn save(&self) -> SavedState {
        let mut state = SavedState::default();
        self.visit_parts(&mut |name, part| {
            state.parts.insert(name.into(), part.to_cbor().into());
        });
        state
    }

    /// Restores all but the pages, and drops output not yet taken. An error leaves the machine as it was.
    pub fn restore(&mut self, state: &SavedState) -> Result<(), Error> {
        let mut unknown: Vec<&String> = state.parts.keys().collect();
        self.visit_parts(&mut |name, _| unknown.retain(|part| *part != name));
        match unknown.first() {
            Some(part) => Err(invalid(part, "this machine has no such part")),
            None => with_system!(&mut self.system, |system| system.restore(state)),
        }
    }

    /// The number of pages of memory: RAM first, then that of firmware and devices. The pages of the drives' overlays
    /// have scattered numbers past these, below 2^32, and are zero until they are written.
    pub fn page_count(&self) -> usize {
        self.core().ram().len() / PAGE_SIZE
    }

    /// The page at `index`, which is below [`page_count`](Self::page_count).
    pub fn page(&self, index: usize) -> &Page {
        &self.core().ram().as_chunks().0[index]
    }

    /// Any page, of memory or of an overlay.
    pub fn read_page(&self, index: usize) -> Result<Cow<'_, Page>, Error> {
        if index < self.page_count() { Ok(Cow::Borrowed(self.page(index))) } else { self.drives().read_page(index) }
    }

    /// Sets a page, which counts as a write unless it already holds `data`. An overlay takes its pages in order.
    pub fn restore_page(&mut self, index: usize, data: &Page) -> Result<(), Error> {
        if index >= self.page_count() {
            return self.drives_mut().restore_page(index, data);
        }
        if self.page(index) != data {
            self.core_mut().write_ram(index * PAGE_SIZE, data);
        }
        Ok(())
    }

    /// Marks this moment, for [`pages_written_since`](Self::pages_written_since). Any number of marks can be held.
    pub fn new_epoch(&mut self) -> Epoch {
        let ended = self.core_mut().end_epoch();
        self.drives_mut().begin_epoch(ended);
        ended
    }

    /// The pages written after the mark, in order.
    pub fn pages_written_since(&self, epoch: Epoch) -> Vec<usize> {
        self.core().pages_written_since(epoch).chain(self.drives().pages_written_since(epoch)).collect()
    }

    /// Hashes the state, at the cost of the pages written since the last call.
    pub fn hash(&mut self) -> StateHash {
        let mut hashes = StateHash::default();
        let ram = with_system!(&mut self.system, |system| self.page_hashes.update(&mut system.engine.core));
        hashes.parts.insert("ram".into(), ram);
        hashes.parts.extend(self.drives().hashes());
        self.visit_parts(&mut |name, part| {
            hashes.parts.insert(name.into(), hash::canonical(&part.to_value()));
        });
        hashes
    }
}
