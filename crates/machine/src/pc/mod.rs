//! The i440FX and PIIX3 PC.

mod acpi;
mod board;
mod bus;
mod catalog;
mod direct_boot;
mod dsdt;
mod firmware;
mod inputs;
mod interrupts;
mod layout;
mod linux;
mod pci_host;
mod routes;
mod run;
mod save;
mod storage;

use std::sync::Arc;

use retake_x86::{Cpu, Engine, Model};

use self::board::Board;
use self::layout::Layout;
use self::linux::Kernel;
use crate::clock::Clock;
use crate::drive::Drives;
use crate::schedule::{ProcessorSet, Schedule};
use crate::{Architecture, BootImages, Description, Error, Step, Tier};

const MAX_PROCESSORS: u32 = 16;
const MAX_MEMORY_MIB: u32 = 60 << 10;

pub struct Pc {
    pub description: Description,
    pub images: Arc<BootImages>,
    pub clock: Clock,
    pub schedule: Schedule,
    pub cpus: Vec<Cpu>,
    pub engine: Engine,
    pub board: Board,
    /// The position at which a breakpoint has been reported already.
    pub passed_breakpoint: Option<Step>,
    pub last_processor: usize,
    /// The position that its step led to.
    pub last_processor_step: Option<Step>,
    /// As of the end of the last step.
    runnable: ProcessorSet,
    model: Model,
    kernel: Option<Kernel>,
}

impl Pc {
    /// A machine with its chips reset, and nothing in its memory.
    pub fn new(description: Description, images: Arc<BootImages>) -> Result<Pc, Error> {
        let model = check(&description)?;
        let layout = Layout::new(description.memory_mib, firmware::size(&images)?);
        let kernel = (!images.kernel.is_empty()).then(|| Kernel::new(&images, &layout, model)).transpose()?;
        let board = Board::new(catalog::devices(&description, &images, &layout)?, layout, description.processors);
        let engine =
            Engine::new(board.memory_size(), Tier::Jit).map_err(|_| Error::HostMemory(description.memory_mib))?;
        let mut pc = Pc {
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
            model,
            kernel,
        };
        pc.board.shared.drives = Drives::new(&pc.description.drives);
        pc.reset_chips();
        pc.settle();
        Ok(pc)
    }

    pub fn power_on(&mut self) {
        self.engine.core.write_ram(self.board.layout.firmware_offset(), &self.images.firmware);
        self.boot(self.description.boot_once.clone());
        self.settle();
    }

    /// RAM, the real-time clock and bytes on their way to a serial port outlast a reset.
    fn reset(&mut self) {
        self.reset_chips();
        self.boot(None);
    }

    fn reset_chips(&mut self) {
        let processors = self.description.processors as u8;
        self.cpus = (0..processors).map(|index| Cpu::new(self.model, index, processors)).collect();
        self.board.reset(&mut self.engine.core, self.clock.time);
    }

    fn boot(&mut self, boot_once: Option<String>) {
        let boot_order = boot_once.as_ref().unwrap_or(&self.description.boot_order);
        firmware::fill_cmos(&mut self.board, &mut self.engine.core, self.clock.time, &self.description, boot_order);
        if let Some(kernel) = self.kernel {
            self.boot_directly(&kernel);
        }
    }
}

fn check(description: &Description) -> Result<Model, Error> {
    let refuse = |message: String| Err(Error::Description(message));
    let Description { processors, memory_mib, cpu, .. } = description;
    if !(1..=MAX_PROCESSORS).contains(processors) {
        return refuse(format!("a PC has 1 to {MAX_PROCESSORS} processors, not {processors}"));
    }
    if !(2..=MAX_MEMORY_MIB).contains(memory_mib) {
        return refuse(format!("a PC has 2 to {MAX_MEMORY_MIB} MiB of memory, not {memory_mib}"));
    }
    for order in std::iter::once(&description.boot_order).chain(&description.boot_once) {
        firmware::boot_devices(order)?;
    }
    match Model::from_name(cpu) {
        // As in QEMU, no processor of a 32-bit machine has long mode.
        Some(_) if description.architecture == Architecture::I386 => Ok(Model::Qemu32),
        Some(model) => Ok(model),
        None => refuse(format!("there is no processor {cpu:?}; we have {}", Model::ALL.map(Model::name).join(", "))),
    }
}
