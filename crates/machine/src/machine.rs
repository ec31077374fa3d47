//! The machine as its users see it.
#![allow(unused_variables)]

use std::ops::RangeInclusive;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{BootImages, Description, Epoch, Error, Input, Output, Page, SavedState, StateHash, Step, Time};

/// Why [`Machine::run`] returned. Stopping never changes what the machine does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The position asked for is reached.
    Limit,
    /// The next step is an idle wait, until the next timer if there is one. Take it whole with [`Machine::wait`], or
    /// cut it short with [`Input::Wake`].
    Idle { deadline: Option<Time> },
    /// Output has piled up, or the machine was reset: call [`Machine::take_output`].
    Output,
    /// Only [`Input::Reset`] makes it run again.
    Shutdown(Shutdown),
    /// The next step is an instruction at a breakpoint.
    Breakpoint,
    /// The last step touched watched memory.
    Watchpoint,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Shutdown {
    PowerOff,
    /// The guest reset a machine described with `no_reboot`.
    Reset,
    Quit,
}

pub struct Machine {}

impl Machine {
    /// The least and the most that a step can cost.
    pub const STEP_COSTS: RangeInclusive<Time> = Time(4)..=Time::from_nanos(1024);

    /// A machine at power-on. The same arguments always give the same state.
    pub fn new(description: Description, images: Arc<BootImages>) -> Result<Machine, Error> {
        todo!()
    }

    /// A machine whose pages are all zero, to [`restore`](Self::restore) into.
    pub fn blank(description: Description, images: Arc<BootImages>) -> Result<Machine, Error> {
        todo!()
    }

    /// Turns the JIT on or off, which the guest cannot see.
    pub fn set_jit(&mut self, enabled: bool) {
        todo!()
    }

    pub fn description(&self) -> &Description {
        todo!()
    }

    pub fn images(&self) -> &Arc<BootImages> {
        todo!()
    }

    pub fn position(&self) -> Step {
        todo!()
    }

    pub fn time(&self) -> Time {
        todo!()
    }

    pub fn step_cost(&self) -> Time {
        todo!()
    }

    pub fn shutdown(&self) -> Option<Shutdown> {
        todo!()
    }

    /// Runs up to the position `until` at most.
    pub fn run(&mut self, until: Step) -> Stop {
        todo!()
    }

    /// Takes a whole idle wait, which is one step. Does nothing, and says so, unless the machine is idle and has a
    /// deadline.
    pub fn wait(&mut self) -> bool {
        todo!()
    }

    /// Applies an input, which is one step. Any input is allowed at any position.
    pub fn apply(&mut self, input: &Input) {
        todo!()
    }

    /// How many bytes the serial port's queue can take now. The guest reads them at its own pace.
    pub fn serial_room(&self, port: u8) -> usize {
        todo!()
    }

    /// The output since the last call, in order.
    pub fn take_output(&mut self) -> Vec<Output> {
        todo!()
    }

    pub fn save(&self) -> SavedState {
        todo!()
    }

    /// Restores all but the pages, and drops output not yet taken. An error leaves the machine as it was.
    pub fn restore(&mut self, state: &SavedState) -> Result<(), Error> {
        todo!()
    }

    /// The number of pages: RAM first, then the memory of firmware and devices.
    pub fn page_count(&self) -> usize {
        todo!()
    }

    /// The page at `index`, which is below [`page_count`](Self::page_count).
    pub fn page(&self, index: usize) -> &Page {
        todo!()
    }

    /// Sets a page, which counts as a write unless it already holds `data`.
    pub fn restore_page(&mut self, index: usize, data: &Page) -> Result<(), Error> {
        todo!()
    }

    /// Marks this moment, for [`pages_written_since`](Self::pages_written_since). Any number of marks can be held.
    pub fn new_epoch(&mut self) -> Epoch {
        todo!()
    }

    /// The pages written after the mark, in order.
    pub fn pages_written_since(&self, epoch: Epoch) -> Vec<usize> {
        todo!()
    }

    /// Hashes the state, at the cost of the pages written since the last call.
    pub fn hash(&mut self) -> StateHash {
        todo!()
    }
}
