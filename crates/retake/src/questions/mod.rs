//! The commands that ask a recording a question.

mod printer;
mod tables;

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::ops::ControlFlow::Continue;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use retake_introspect::questions::{Flow, Packet, Questions, Range, Syscall};
use retake_introspect::{KernelNames, KernelSymbols};
use retake_machine::Step;
use retake_timeline::{Error, Session, Settings, Survey};

use self::printer::{Printer, Table};
use crate::commands::open_confined;
use crate::launch::mention_if_cut_short;
use crate::moment::Moment;
use crate::report::{Progress, Usage};

#[derive(Subcommand)]
pub enum Question {
    /// List the inputs of a recording
    Events(Scope),
    /// List the processes of a Linux guest
    Processes(Scope),
    /// List the system calls of a Linux guest, with their arguments and results
    Syscalls {
        #[command(flatten)]
        scope: Scope,
        /// Only the calls of these names
        #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = Syscall::parse_name)]
        name: Vec<String>,
        /// Only the calls of this process
        #[arg(long)]
        pid: Option<u32>,
        /// The most bytes to show of a buffer
        #[arg(short = 's', long, value_name = "N", default_value_t = Syscall::USUAL_BUFFER_LIMIT as u64)]
        #[arg(value_parser = clap::value_parser!(u64).range(..=Syscall::MAX_BUFFER_LIMIT as u64))]
        bytes: u64,
    },
    /// List the reads and writes of a range of memory, by processors and by devices
    Accesses {
        #[command(flatten)]
        scope: Scope,
        #[command(flatten)]
        range: RangeOptions,
    },
    /// List every step, with its instruction and the registers that it changes
    Trace {
        #[command(flatten)]
        scope: Scope,
        /// Stop after so many steps
        #[arg(long, value_name = "N")]
        count: Option<u64>,
    },
    /// List the lines that the guest printed on its serial ports
    Console {
        #[command(flatten)]
        scope: Scope,
        /// The ports. A recorded program's output is on 0, and its errors are on 1
        #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "0,1")]
        port: Vec<u8>,
    },
    /// List the network's frames, or save them for tcpdump and Wireshark
    Pcap {
        #[command(flatten)]
        scope: Scope,
        /// Write a pcap file; - is standard output
        #[arg(short, long, value_name = "OUT", conflicts_with = "json")]
        output: Option<PathBuf>,
    },
}

#[derive(Args)]
pub struct Scope {
    file: Option<PathBuf>,
    /// The first step [default: the start]
    #[arg(long, value_name = "STEP")]
    from: Option<u64>,
    /// Stop before this step [default: the end]
    #[arg(long, value_name = "STEP|end")]
    to: Option<Moment>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub struct RangeOptions {
    /// Where the range starts: a number, or a symbol of the guest's kernel
    #[arg(long)]
    address: String,
    /// Its size in bytes
    #[arg(long, value_name = "N", default_value = "1", value_parser = number)]
    length: u64,
    /// The address is physical
    #[arg(long)]
    physical: bool,
    /// Only in the address space with this root, as `processes --json` gives it
    #[arg(long, value_name = "ROOT", value_parser = number, conflicts_with = "physical")]
    address_space: Option<u64>,
    /// Only reads
    #[arg(long)]
    reads: bool,
    /// Only writes
    #[arg(long)]
    writes: bool,
}

fn number(text: &str) -> Result<u64, &'static str> {
    let parsed = text.strip_prefix("0x").map_or_else(|| text.parse(), |digits| u64::from_str_radix(digits, 16));
    parsed.map_err(|_| "this is no 64-bit number, in decimal or with 0x")
}

pub fn ask(question: Question, settings: &Settings) -> Result<()> {
    match question {
        Question::Events(scope) => list(&scope.survey(settings)?, scope.json, |ask, take| ask.events(take)),
        Question::Processes(scope) => list(&scope.survey(settings)?, scope.json, |ask, take| ask.processes(take)),
        Question::Syscalls { scope, name, pid, bytes } => {
            let is_wanted = |call: &Syscall| {
                (name.is_empty() || name.iter().any(|name| *name == call.name)) && (pid.is_none() || call.pid == pid)
            };
            list(&scope.survey(settings)?, scope.json, |ask, take| {
                ask.syscalls(bytes as usize, |call| if is_wanted(&call) { take(call) } else { Continue(()) })
            })
        }
        Question::Accesses { scope, range } => {
            let survey = scope.survey(settings)?;
            let range = range.resolve(&survey)?;
            list(&survey, scope.json, |ask, take| ask.accesses(range, take))
        }
        Question::Trace { scope, count } => {
            let survey = scope.survey(settings)?;
            let end = survey.to().min(survey.from() + count.unwrap_or(u64::MAX));
            list(&survey.between(Some(survey.from()), Some(end))?, scope.json, |ask, take| ask.trace(take))
        }
        Question::Console { scope, port } => {
            list(&scope.survey(settings)?, scope.json, |ask, take| ask.console(&port, take))
        }
        Question::Pcap { scope, output: None } => {
            list(&scope.survey(settings)?, scope.json, |ask, take| ask.packets(take))
        }
        Question::Pcap { scope, output: Some(path) } => {
            save_pcap(&scope.survey_for((path != Path::new("-")).then_some(&path), settings)?, &path)
        }
    }
}

impl Scope {
    fn survey(&self, settings: &Settings) -> Result<Survey> {
        self.survey_for(None, settings)
    }

    fn survey_for(&self, output: Option<&Path>, settings: &Settings) -> Result<Survey> {
        let source = open_confined(self.file.clone(), output)?;
        let to = self.to.map(|to| to.in_history_of(&source));
        Ok(Survey::new(source, settings, self.from.map(Step), to)?)
    }
}

impl RangeOptions {
    fn resolve(&self, survey: &Survey) -> Result<Range> {
        let Self { address: ref name, length, physical, address_space, .. } = *self;
        let start = if physical || name.starts_with(|first: char| first.is_ascii_digit()) {
            number(name).map_err(|reason| Usage(format!("--address {name}: {reason}")))?
        } else {
            let symbols = kernel_symbols(survey)?.context("--address: the guest has no Linux kernel with symbols")?;
            symbols.address_of(name).with_context(|| format!("--address: the guest's kernel has no symbol {name:?}"))?
        };
        let (reads, writes) = (self.reads || !self.writes, self.writes || !self.reads);
        Ok(Range { start, length, physical, reads, writes, address_space })
    }
}

fn kernel_symbols(survey: &Survey) -> Result<Option<Arc<KernelSymbols>>> {
    Ok(KernelSymbols::first_in(survey, &mut |_, _| Continue(()))?)
}

/// Writes the symbols of the kernel that a replay is in, or is about to boot, and returns gdb's command to load them.
pub fn kernel_symbols_for_gdb(session: &Session, folder: &Path) -> Result<Option<String>> {
    let at_hand = KernelNames::default().symbols(session.machine(), 0);
    let symbols = if at_hand.is_some() { at_hand } else { kernel_symbols(&session.rest_of_history()?)? };
    let Some(symbols) = symbols else { return Ok(None) };
    let path = folder.join("kernel");
    let written = std::fs::write(&path, symbols.to_elf(session.machine().description().architecture));
    written.with_context(|| format!("cannot write {}", path.display()))?;
    Ok(Some(format!("with confirm off -- add-symbol-file \"{}\"", path.display())))
}

fn list<Row: Table>(
    survey: &Survey,
    json: bool,
    question: impl FnOnce(&mut Questions, &mut dyn FnMut(Row) -> Flow) -> Result<(), Error>,
) -> Result<()> {
    let mut printer = Printer::standard_output()?;
    if !json {
        let _ = printer.write(Row::heading);
    }
    stream(survey, printer, question, |row, out| if json { printer::json(row, out) } else { row.line(out) })
}

fn save_pcap(survey: &Survey, path: &Path) -> Result<()> {
    let mut printer = if path != "-" {
        survey.source().refuse_to_replace(path)?;
        let file = File::create(path).with_context(|| format!("cannot write {}", path.display()))?;
        Printer::new(file, path.display().to_string())
    } else if io::stdout().is_terminal() {
        bail!(Usage("a pcap file is not for a terminal: pipe it, or leave -o out for a table".into()));
    } else {
        Printer::standard_output()?
    };
    let _ = printer.write(Packet::write_pcap_header);
    stream(survey, printer, |ask, take| ask.packets(take), Packet::write_pcap)
}

fn stream<Row>(
    survey: &Survey,
    printer: Printer,
    question: impl FnOnce(&mut Questions, &mut dyn FnMut(Row) -> Flow) -> Result<(), Error>,
    write: impl Fn(&Row, &mut Vec<u8>) -> io::Result<()>,
) -> Result<()> {
    let (printer, progress) = (RefCell::new(printer), Progress::new("replaying"));
    let mut questions = Questions::new(survey.clone(), |done, total| {
        progress.update(done, total);
        printer.borrow_mut().tick(&progress)
    });
    let outcome = question(&mut questions, &mut |row| printer.borrow_mut().write(|out| write(&row, out)));
    drop(questions);
    drop(progress);
    printer.into_inner().finish()?;
    match outcome {
        // The reader has left.
        Err(Error::Cancelled) => {}
        Ok(()) if survey.to() == *survey.source().history().end() => mention_if_cut_short(survey.source()),
        other => other?,
    }
    Ok(())
}
