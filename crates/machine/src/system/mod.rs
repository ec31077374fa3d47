//! A machine of any board: its clock, its processors' turns, its inputs and its saved state.
//!
//! What sets one board apart from another is its [`Platform`].

mod inputs;
mod run;
mod save;

use std::sync::Arc;

use retake_devices::Signal;
use retake_engine::{Engine, Region, Tier};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::board::Board;
use crate::clock::Clock;
use crate::drive::Drives;
use crate::pc::Pc;
use crate::schedule::{ProcessorSet, Schedule};
use crate::slot::Slot;
use crate::state::Part;
use crate::virt::Virt;
use crate::{BootImages, Description, Error, SavedState, Step, Time};

/// What a processor is to do.
pub struct Turn {
    pub cpu: usize,
    /// The most steps that it may take.
    pub budget: u64,
    pub skip_breakpoint: bool,
    /// When the next timer fires, if no other processor waits for a turn. Until then a pause need not end the run.
    pub alone_until: Option<Time>,
}

/// How a processor's run ended.
pub struct Ran {
    pub steps: u64,
    /// The time that the steps take beyond their usual cost, but for a pause in the last.
    pub stall: Time,
    /// The last step gives up the processor's turn.
    pub paused: bool,
    pub at_breakpoint: bool,
}

/// A board's processors, its interrupt controllers with their timers, and its way to boot.
pub trait Platform: Sized {
    type Cpu: Serialize + DeserializeOwned;
    type Call: Copy;
    type Translations: Default;

    /// Checks the description and the images, and plugs in the devices.
    fn build(description: &Description, images: &BootImages) -> Result<Board<Self>, Error>;
    /// Where RAM and the firmware appear.
    fn memory_map(&self, slots: &[Slot]) -> Vec<Region>;

    /// Resets its own chips, and gives the processors as a reset leaves them.
    fn reset(&mut self, processors: usize) -> Vec<Self::Cpu>;
    fn boot(system: &mut System<Self>, at_power_on: bool);
    /// Gives a kernel that has not run yet a new random seed.
    fn seed_kernel(system: &mut System<Self>);

    fn run(system: &mut System<Self>, turn: Turn) -> Ran;
    fn is_runnable(&self, index: usize, cpu: &Self::Cpu) -> bool;
    /// Delivers what the step has sent to the processors themselves.
    fn finish_step(&mut self, _cpus: &mut [Self::Cpu]) {}
    /// Another processor is about to take a turn.
    fn end_turn(_cpu: &mut Self::Cpu) {}

    /// The earliest of its own timers.
    fn deadline(&self) -> Time;
    fn fire_timers(&mut self, now: Time);
    /// Brings the interrupt controllers' inputs in line with the devices' outputs.
    fn update_irqs(&mut self, slots: &[Slot]);
    /// Acts on a wire that only this board has.
    fn signal(&mut self, _signal: Signal) {}

    fn visit_parts(&self, visit: &mut dyn FnMut(&str, &dyn Part));
    /// Restores all of its parts, or fails and changes none.
    fn restore(&mut self, state: &SavedState) -> Result<(), Error>;
    fn validate(cpu: &Self::Cpu) -> Result<(), String>;
    /// The processor as it is after a debugger's write, or why it cannot hold that value.
    fn written(system: &System<Self>, processor: usize, name: &str, value: u128) -> Result<Self::Cpu, String>;
}

pub struct System<P: Platform> {
    pub description: Description,
    pub images: Arc<BootImages>,
    pub clock: Clock,
    pub schedule: Schedule,
    pub cpus: Vec<P::Cpu>,
    pub engine: Engine<P::Call, P::Translations>,
    pub board: Board<P>,
    /// The position at which a breakpoint has been reported already.
    pub passed_breakpoint: Option<Step>,
    pub last_processor: usize,
    /// The position that its step led to.
    pub last_processor_step: Option<Step>,
    /// As of the end of the last step.
    runnable: ProcessorSet,
}

pub enum AnySystem {
    Pc(Box<Pc>),
    Virt(Box<Virt>),
}

/// Evaluates an expression on whichever system there is. `isa` names its architecture's module for tools.
macro_rules! with_system {
    ($any:expr, |$system:pat_param $(, $isa:ident)?| $body:expr) => {
        match $any {
            $crate::system::AnySystem::Pc($system) => {
                $(use $crate::x86 as $isa;)?
                $body
            }
            $crate::system::AnySystem::Virt($system) => {
                $(use $crate::arm as $isa;)?
                $body
            }
        }
    };
}
pub(crate) use with_system;

impl<P: Platform> System<P> {
    /// A machine with its chips reset, and nothing in its memory.
    pub fn new(description: Description, images: Arc<BootImages>) -> Result<Box<Self>, Error> {
        let board = P::build(&description, &images)?;
        let engine =
            Engine::new(board.memory_size(), Tier::Jit).map_err(|_| Error::HostMemory(description.memory_mib))?;
        let mut system = Box::new(System {
            clock: Clock::new(description.step_cost),
            schedule: Schedule::new(description.schedule_seed),
            cpus: Vec::new(),
            passed_breakpoint: None,
            last_processor: 0,
            last_processor_step: None,
            runnable: 0,
            description,
            images,
            engine,
            board,
        });
        system.board.shared.drives = Drives::new(&system.description.drives);
        system.reset_chips();
        system.settle();
        Ok(system)
    }

    pub fn power_on(&mut self) {
        self.boot(true);
        // Clearing the screen has taken no step, so it must not end the first run.
        self.board.shared.outbox.newly_full();
        self.settle();
    }

    /// RAM, the real-time clock and bytes on their way to a serial port outlast a reset.
    fn reset(&mut self) {
        self.reset_chips();
        self.boot(false);
    }

    fn reset_chips(&mut self) {
        self.cpus = self.board.platform.reset(self.description.processors as usize);
        self.board.reset_devices(&mut self.engine.core, self.clock.time);
    }

    fn boot(&mut self, at_power_on: bool) {
        P::boot(self, at_power_on);
        self.board.shared.entropy.kernel_unstarted = !self.images.kernel.is_empty();
    }
}
