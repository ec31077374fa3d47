//! Every step, with its instruction and the registers that it changed.

use retake_machine::{Event, EventKind, Machine, Register, Step};
use retake_timeline::Stretch;
use serde::Serialize;

use super::{Flow, Questions, Result};
use crate::text::as_object;
use crate::{Hex, Instruction, KernelNames};

/// Every step changes it, and the next row shows to what.
const PROGRAM_COUNTERS: [&str; 3] = ["rip", "eip", "pc"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum StepKind {
    /// Or one iteration of a repeating one.
    Instruction,
    /// The instruction raised an exception, and the step went on to its handler.
    Exception,
    Interrupt,
    Input,
    Wait,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct TraceStep {
    pub step: Step,
    pub kind: StepKind,
    /// For an input or a wait, the one whose turn it is.
    pub processor: usize,
    pub pc: Hex,
    pub symbol: Option<String>,
    /// None is fetched for an interrupt, an input or a wait, nor from a page that is not mapped.
    #[serde(flatten)]
    pub instruction: Option<Instruction>,
    /// Of an exception or an interrupt.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vector: Option<u32>,
    /// The new values, but for the pc's.
    #[serde(serialize_with = "as_object")]
    pub changes: Vec<(&'static str, Hex<u128>)>,
}

impl Questions<'_> {
    pub fn trace(&mut self, mut take: impl FnMut(TraceStep) -> Flow) -> Result {
        let (source, names) = (self.survey.source(), KernelNames::default());
        let work = |stretch: &mut Stretch<TraceStep>| {
            let machine = stretch.machine();
            [EventKind::Exception, EventKind::Interrupt].into_iter().for_each(|kind| machine.enable_events(kind, true));
            let mut registers = machine.registers();
            registers.retain(|register| !PROGRAM_COUNTERS.contains(&register.name));
            let mut inputs = source.inputs(machine.position());
            let mut next_input = inputs.next().transpose()?;
            while stretch.machine().position() < stretch.end() {
                let mut row = take_step(stretch, &registers, &names)?;
                if next_input.as_ref().is_some_and(|(step, _)| *step == row.step) {
                    (row.kind, next_input) = (StepKind::Input, inputs.next().transpose()?);
                }
                stretch.emit(row);
            }
            Ok(())
        };
        self.survey.run(work, &mut self.progress, &mut take)
    }
}

fn take_step(stretch: &mut Stretch<TraceStep>, registers: &[Register], names: &KernelNames) -> Result<TraceStep> {
    let machine = &*stretch.machine();
    let (step, processor) = (machine.position(), machine.current_processor());
    let read = |machine: &Machine, register| machine.read_register(processor, register);
    let before: Vec<_> = registers.iter().map(|register| read(machine, register)).collect();
    let pc = machine.place(processor).pc;
    let (instruction, symbol) = (Instruction::at(machine, processor, pc), names.name_of(machine, processor, pc));
    while stretch.machine().position() == step && stretch.advance(step + 1)? {}

    let machine = stretch.machine();
    let delivery = machine.take_events().into_iter().find_map(|event| match event {
        Event::Interrupt { vector, .. } => Some((StepKind::Interrupt, Some(vector))),
        Event::Exception { vector, .. } => Some((StepKind::Exception, Some(vector))),
        _ => None,
    });
    let plain = if machine.last_actor().is_some() { StepKind::Instruction } else { StepKind::Wait };
    let (kind, vector) = delivery.unwrap_or((plain, None));
    let instruction = instruction.filter(|_| matches!(kind, StepKind::Instruction | StepKind::Exception));
    let after = registers.iter().map(|register| (register.name, Hex(read(machine, register))));
    let changes = after.zip(before).filter(|((_, new), old)| new.0 != *old).map(|(change, _)| change).collect();
    Ok(TraceStep { step, kind, processor, pc: Hex(pc), symbol, instruction, vector, changes })
}
