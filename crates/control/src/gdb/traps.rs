//! gdb's breakpoints and watchpoints, and which of the machine's traps they stop for.
//!
//! They are set in the machine only while gdb has it move, so that they slow no seek.

use std::collections::BTreeMap;

use retake_introspect::linux::Focus;
use retake_machine::{AddressKind, Event, EventKind, Machine, Register, Stop, Watch};

use super::condition::{Subject, evaluate};
use super::packet::{self, malformed};
use crate::error::Result;

/// The events that stepping asks for.
const STEP_EVENTS: [EventKind; 4] =
    [EventKind::Interrupt, EventKind::Exception, EventKind::Turn, EventKind::ReturnToUser];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reason {
    Stepped,
    Breakpoint { hardware: bool },
    Watch { watch: Watch, address: u64 },
    Interrupted,
    StartOfHistory,
    EndOfHistory,
}

/// A stop for gdb to hear of.
#[derive(Clone, Copy, Debug)]
pub(super) struct Halt {
    pub thread: usize,
    pub reason: Reason,
}

#[derive(Clone, Default)]
pub(super) struct Traps {
    /// By gdb's numbers, which conditions use.
    pub registers: Vec<Register>,
    /// By address and by whether gdb takes it for a hardware one. It hits if any condition holds, or if it has none.
    breakpoints: BTreeMap<(u64, bool), Vec<Vec<u8>>>,
    watches: Vec<Watch>,
    /// gdb has resumed this thread alone, and cannot be told of another's hits. The others run all the same.
    pub only: Option<usize>,
    /// The threads are this process's, and only their hits count.
    pub focus: Option<&'static Focus>,
}

/// Replaces all that the machine is watched for.
pub(super) fn set(machine: &mut Machine, breakpoints: &[u64], watches: &[Watch], events: &[EventKind]) {
    machine.set_breakpoints(breakpoints);
    machine.set_watches(watches);
    STEP_EVENTS.into_iter().for_each(|kind| machine.enable_events(kind, events.contains(&kind)));
}

pub(super) fn clear(machine: &mut Machine) {
    set(machine, &[], &[], &[]);
}

impl Traps {
    pub fn new(focus: Option<&'static Focus>) -> Self {
        Self { focus, ..Self::default() }
    }

    /// Takes what follows a `Z` or a `z`, and says whether its type is known. Watches are on addresses of `kind`.
    pub fn edit(&mut self, insert: bool, text: &str, kind: AddressKind) -> Result<bool> {
        let (head, options) = text.split_once(';').unwrap_or((text, ""));
        let [number, start, length] = packet::numbers(head)?;
        match number {
            0 | 1 if insert => drop(self.breakpoints.insert((start, number == 1), conditions(options)?)),
            0 | 1 => drop(self.breakpoints.remove(&(start, number == 1))),
            2..=4 if length == 0 => return Err(malformed()),
            2..=4 => {
                let watch = Watch { kind, start, length, reads: number != 2, writes: number != 3 };
                self.watches.retain(|other| Watch { kind, ..*other } != watch);
                self.watches.extend(insert.then_some(watch));
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    pub fn is_empty(&self) -> bool {
        self.breakpoints.is_empty() && self.watches.is_empty()
    }

    pub fn has_watch(&self, watch: Watch) -> bool {
        self.watches.contains(&watch)
    }

    pub fn has_breakpoint(&self, address: u64) -> bool {
        self.breakpoints.range((address, false)..=(address, true)).next().is_some()
    }

    /// Sets these traps, and those that a step needs.
    pub fn arm(&self, machine: &mut Machine, breakpoint: Option<u64>, events: &[EventKind]) {
        let addresses: Vec<_> = self.breakpoints.keys().map(|&(address, _)| address).chain(breakpoint).collect();
        set(machine, &addresses, &self.watches, events);
    }

    pub fn judge(&self, machine: &Machine, stop: Stop, events: &[Event]) -> Option<Halt> {
        if stop == Stop::Breakpoint { self.breakpoint_hit(machine) } else { self.watch_hit(machine, events) }
    }

    /// Of the instruction that is next.
    pub fn breakpoint_hit(&self, machine: &Machine) -> Option<Halt> {
        let processor = machine.current_processor();
        let thread = self.concerned(machine, processor)?;
        let (pc, subject) = (machine.place(processor).pc, Stopped { machine, processor, registers: &self.registers });
        // gdb is left to judge a condition that has no value, and to tell its user why.
        let holds =
            |codes: &[Vec<u8>]| codes.is_empty() || codes.iter().any(|code| evaluate(code, &subject) != Some(0));
        let (&(_, hardware), _) = self.breakpoints.range((pc, false)..=(pc, true)).find(|(_, codes)| holds(codes))?;
        let reason = Reason::Breakpoint { hardware };
        (!machine.is_within_instruction(processor)).then_some(Halt { thread, reason })
    }

    /// Of the step just taken.
    pub fn watch_hit(&self, machine: &Machine, events: &[Event]) -> Option<Halt> {
        events.iter().find_map(|event| {
            let Event::Access { watch, address, by_device, .. } = *event else { return None };
            let processor = machine.last_processor();
            let thread = match by_device {
                true => self.only.or_else(|| self.thread_on(machine, processor))?,
                false => self.concerned(machine, processor)?,
            };
            // gdb finds the watchpoint by an address within it.
            Some(Halt { thread, reason: Reason::Watch { watch, address: address.max(watch.start) } })
        })
    }

    fn concerned(&self, machine: &Machine, processor: usize) -> Option<usize> {
        self.thread_on(machine, processor).filter(|&thread| self.only.is_none_or(|only| only == thread))
    }

    /// Whether a halt is for an access that the kernel has made on behalf of the process in focus.
    pub fn is_within_kernel(&self, machine: &Machine, halt: Halt) -> bool {
        matches!(halt.reason, Reason::Watch { .. }) && self.processor_of(machine, halt.thread).is_none()
    }
}

/// Each is an `X`, a length, a comma and the code.
fn conditions(options: &str) -> Result<Vec<Vec<u8>>> {
    let condition = |text: &str| {
        let (length, code) = text.trim_end_matches(';').split_once(',').ok_or_else(malformed)?;
        let code = packet::bytes(code)?;
        if packet::number(length)? == code.len() as u64 { Ok(code) } else { Err(malformed()) }
    };
    let mut parts = options.split('X');
    parts.next().filter(|before| before.is_empty()).ok_or_else(malformed)?;
    parts.map(condition).collect()
}

struct Stopped<'a> {
    machine: &'a Machine,
    processor: usize,
    registers: &'a [Register],
}

impl Subject for Stopped<'_> {
    fn register(&self, number: usize) -> Option<u64> {
        Some(self.machine.read_register(self.processor, self.registers.get(number)?) as u64)
    }

    fn load(&self, address: u64, bytes: usize) -> Option<u64> {
        let mut value = [0; 8];
        let count = self.machine.read_virtual(self.processor, address, &mut value[..bytes]);
        (count == bytes).then_some(u64::from_le_bytes(value))
    }
}
