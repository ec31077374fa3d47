//! Finds a program by its name, on Linux or on Windows, and follows it to its end.
//!
//! The machine stops only for rare events. A new Linux program shows by its cleared registers, and a Windows process by
//! its page faults. Whatever ends a process ends its address space, which one watched page-table entry shows.

use std::collections::BTreeSet;

use retake_machine::{AddressKind, Event, Machine, Step, Watch};

use super::{BinaryName, Cue, Lookout};
use crate::arch::{self, Anchor};
use crate::linux::{self, Program, Role, ThreadFinder};
use crate::{Memory, windows};

/// How long a dying kernel is given for its last words.
const LAST_WORDS: u64 = 50_000_000;
/// `NtCurrentProcess()`.
const OWN_PROCESS: u64 = u64::MAX;

pub(super) struct Binary {
    name: BinaryName,
    /// See [`super::Trigger::Launch`].
    from_launch: bool,
    finder: ThreadFinder,
    target: Option<Target>,
    /// The kernel's routine for dying, once it has been looked for.
    kernel_death: Option<Option<u64>>,
    dead_by: Option<Step>,
}

struct Target {
    root: u64,
    anchor: Anchor,
    /// Until it is reached.
    entry: Option<u64>,
    system: System,
}

enum System {
    Linux {
        /// The threads that are in `execve`.
        executing: BTreeSet<u64>,
        /// The one whose `execve` has ended the address space. The process goes on in the next.
        successor: Option<u64>,
    },
    Windows {
        /// `NtTerminateProcess`.
        terminate: Option<u64>,
        /// `UnhandledExceptionFilter`, which the end of a crash may follow only after a dialog.
        crash: Option<u64>,
    },
}

impl Binary {
    pub fn new(name: BinaryName, from_launch: bool) -> Self {
        Self { name, from_launch, finder: ThreadFinder::default(), target: None, kernel_death: None, dead_by: None }
    }

    fn search(&mut self, memory: Memory, event: &Event) -> Option<Cue> {
        if *event == Event::ReturnToUser {
            let program = Program::starting(memory).filter(|program| self.name.matches_linux(&program.path))?;
            if self.from_launch {
                self.dead_by = Some(Step::MAX);
                return Some(Cue::Start);
            }
            return self.follow(memory, &program, Some(program.entry));
        }
        let process = windows::Process::current(memory).filter(|_| !self.from_launch)?;
        process.image_path().filter(|path| self.name.matches_windows(path))?;
        let (entry, anchor) =
            (process.image()?.entry_point()?, arch::of(memory.machine).anchor(memory, process.block)?);
        let system = System::Windows { terminate: None, crash: None };
        self.target = Some(Target { root: memory.root, anchor, entry: Some(entry), system });
        None
    }

    fn follow(&mut self, memory: Memory, program: &Program, entry: Option<u64>) -> Option<Cue> {
        let anchor = arch::of(memory.machine).anchor(memory, program.stack)?;
        let system = System::Linux { executing: BTreeSet::new(), successor: None };
        self.target = Some(Target { root: memory.root, anchor, entry, system });
        // An interrupt could come between here and the breakpoint.
        self.at_breakpoint(memory)
    }

    fn at_breakpoint(&mut self, memory: Memory) -> Option<Cue> {
        let (machine, processor) = (memory.machine, memory.processor);
        let pc = Some(machine.place(processor).pc);
        if self.kernel_death == Some(pc) {
            self.dead_by.get_or_insert(machine.position() + LAST_WORDS);
        }
        let target = self.target.as_mut().filter(|target| target.root == memory.root)?;
        if target.entry == pc {
            target.entry = None;
            target.find_routines(memory);
            self.kernel_death = linux::find_export(memory, "panic").map(Some);
            return Some(Cue::Start);
        }
        let System::Windows { terminate, crash } = target.system else { return None };
        let is_own = arch::of(machine).first_windows_argument(machine, processor) == OWN_PROCESS;
        (pc == crash || pc == terminate && is_own).then(|| self.end())
    }

    fn after_event(&mut self, memory: Memory, event: &Event) -> Option<Cue> {
        let Some(target) = &mut self.target else { return self.search(memory, event) };
        let is_over = matches!(event, Event::Access { .. }) && !target.anchor.holds(memory.machine);
        let System::Linux { executing, successor } = &mut target.system else {
            match event {
                // The kernel's own page tables are loaded only while it runs, in the upper half of the addresses.
                Event::Interrupt { pc, .. } if self.kernel_death.is_none() && (*pc as i64) < 0 => {
                    self.kernel_death = Some(windows::find_kernel_export(memory, "KeBugCheckEx"));
                }
                Event::Exception { .. } if memory.root == target.root => target.find_routines(memory),
                _ => {}
            }
            return is_over.then(|| self.end());
        };
        let thread = self.finder.current(memory);
        if is_over {
            *successor = thread.filter(|thread| executing.contains(thread) && target.entry.is_none());
            return successor.is_none().then(|| self.end());
        }
        if *event == Event::ReturnToUser {
            executing.remove(&thread?);
            if *successor == thread {
                return match Program::starting(memory) {
                    Some(program) => self.follow(memory, &program, None),
                    None => Some(self.end()),
                };
            }
        } else if memory.root == target.root && arch::of(memory.machine).call(memory, event)?.role() == Some(Role::Exec)
        {
            executing.insert(thread?);
        }
        None
    }

    fn end(&mut self) -> Cue {
        match self.target.take().and_then(|target| target.entry) {
            Some(_) => Cue::Fail(format!("{} ended before its entry point: does it lack a library?", self.name)),
            None => Cue::Save,
        }
    }
}

impl Target {
    /// Is tried again after page faults, which may have brought the tables in.
    fn find_routines(&mut self, memory: Memory) {
        let (System::Windows { terminate, crash }, None) = (&mut self.system, self.entry) else { return };
        let export = |module, name| windows::Process::current(memory)?.module(module)?.export(name);
        *terminate = terminate.or_else(|| export("ntdll.dll", "NtTerminateProcess"));
        *crash = crash.or_else(|| export("kernelbase.dll", "UnhandledExceptionFilter"));
    }
}

impl Lookout for Binary {
    fn arm(&self, machine: &mut Machine) {
        let arch = arch::of(machine);
        let Some(Target { anchor, entry, system, .. }) = &self.target else {
            let sieve = move |event: &Event, registers: &_| match event {
                Event::ReturnToUser => arch.is_fresh(registers),
                _ => arch.is_windows_fault(event, registers),
            };
            return machine.set_lookout(self.dead_by.is_none().then(|| Box::new(sieve) as _), &[], &[]);
        };
        let mut breakpoints = vec![*entry, self.kernel_death.flatten()];
        let (kind, start, length) = (AddressKind::Physical, anchor.physical, anchor.size);
        let mut watch = Some(Watch { kind, start, length, reads: false, writes: true });
        let sieve: retake_machine::Sieve = match *system {
            System::Linux { ref executing, successor } => {
                watch.take_if(|_| successor.is_some());
                let awaits_return = !executing.is_empty();
                let numbers: Vec<_> = arch.abis().iter().flat_map(|abi| abi.numbers(Role::Exec)).copied().collect();
                Box::new(move |event, registers| match event {
                    Event::ReturnToUser => awaits_return,
                    _ => arch.call_number(event, registers).is_some_and(|number| numbers.contains(&number)),
                })
            }
            System::Windows { terminate, crash } => {
                breakpoints.extend([terminate, crash]);
                let lacks_routine = entry.is_none() && terminate.and(crash).is_none();
                let lacks_kernel = entry.is_none() && self.kernel_death.is_none();
                Box::new(move |event, registers| match event {
                    Event::Interrupt { .. } => lacks_kernel,
                    _ => lacks_routine && arch.is_windows_fault(event, registers),
                })
            }
        };
        machine.set_lookout(Some(sieve), &breakpoints.into_iter().flatten().collect::<Vec<_>>(), watch.as_slice());
    }

    fn trapped(&mut self, machine: &mut Machine, events: &[Event]) -> Option<Cue> {
        let cue = match events {
            [] => self.at_breakpoint(Memory::of(machine, machine.current_processor())),
            _ => {
                let memory = Memory::of(machine, machine.last_processor());
                events.iter().find_map(|event| self.after_event(memory, event))
            }
        };
        self.arm(machine);
        cue
    }

    fn poll(&mut self, machine: &mut Machine) -> Option<Cue> {
        self.dead_by.is_some_and(|step| machine.position() >= step).then_some(Cue::Save)
    }

    fn machine_stopped(&mut self, machine: &mut Machine) -> Option<Cue> {
        let has_started = self.target.take().is_some_and(|target| target.entry.is_none()) || self.dead_by.is_some();
        self.arm(machine);
        has_started.then_some(Cue::Save)
    }
}
