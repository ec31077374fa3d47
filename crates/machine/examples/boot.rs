//! Boots a kernel or a firmware image with its serial console on standard output, and takes no input.
//!
//! `boot KERNEL [INITRD [COMMAND-LINE [PROCESSORS [STEPS]]]]`, or `boot --firmware IMAGE`.
#![allow(clippy::disallowed_methods, reason = "this program is the host")]

use std::error::Error;
use std::io::Write;
use std::sync::Arc;

use retake_machine::{Architecture, BootImages, Description, Machine, Output, Step, Stop};

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let argument = |index: usize| arguments.get(index).map(String::as_str).filter(|text| !text.is_empty());
    let file = |index| argument(index).map_or(Ok(Vec::new()), std::fs::read);
    let architecture = Architecture::of_kernel(&file(0).unwrap_or_default()).unwrap_or(Architecture::X86_64);
    let images = if argument(0) == Some("--firmware") {
        BootImages { firmware: file(1)?, ..BootImages::default() }
    } else {
        let command_line =
            argument(2).map_or(format!("console={}", architecture.board().linux_console(0)), String::from);
        BootImages { kernel: file(0)?, initrd: file(1)?, command_line, ..BootImages::default() }
    };
    let processors = argument(3).map_or(Ok(1), str::parse)?;
    let end = Step(argument(4).map_or(Ok(u64::MAX), str::parse)?);
    let description =
        Description { processors, no_reboot: true, firmware_console: true, ..Description::new(architecture) };
    let mut machine = Machine::new(description, Arc::new(images))?;

    let mut stdout = std::io::stdout();
    loop {
        let stop = machine.run(end.min(machine.position() + 1_000_000));
        for output in machine.take_output() {
            match output {
                Output::Serial { bytes, .. } => stdout.write_all(&bytes)?,
                other => eprintln!("{other:?}"),
            }
        }
        stdout.flush()?;
        let stuck = matches!(stop, Stop::Idle { .. }) && !machine.wait();
        if stuck || machine.shutdown().is_some() || machine.position() >= end {
            eprintln!("{stop:?} at step {}, after {:?}", machine.position(), machine.time().as_duration());
            eprintln!("{}", machine.describe_processor(machine.current_processor()));
            return Ok(());
        }
    }
}
