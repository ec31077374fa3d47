//! The real gdb, QMP clients and the monitor against the program.

mod aarch64;
mod abuse;
pub mod clients;
mod example;
mod gdb;
mod monitor;
mod qmp;

use std::sync::Arc;

use retake_machine::{Architecture, BootImages, Description, Machine, Step};
use retake_timeline::{Arrival, Pacing, Session, Settings};

use crate::support::{Folder, Running};

const SERVERS: &str = "--paused --gdb unix:gdb --qmp unix:qmp";

/// Assembles the guest `obstacles`, whose symbols are then in a file of that name.
fn obstacles(folder: &Folder, architecture: Architecture, processors: u32) -> Session {
    folder.write("obstacles.s", include_str!("obstacles.s"));
    let build = "as -o o.o obstacles.s && ld -Ttext=0xf0000 -e start16 -o obstacles o.o && objcopy -O binary -j .text obstacles rom";
    Running::start(folder.program("sh").args(["-c", build])).finish().success();
    let description =
        Description { architecture, processors, memory_mib: 8, no_reboot: true, ..Description::default() };
    let images = BootImages { firmware: folder.read("rom"), ..BootImages::default() };
    let settings = Settings { pacing: Pacing { adjust_step_cost: false, sleep: false }, ..Settings::default() };
    Session::live(Machine::new(description, Arc::new(images)).unwrap(), settings)
}

/// A folder with `obstacles` recorded as `run.rr`.
fn recorded_on(architecture: Architecture, processors: u32) -> Folder {
    let folder = Folder::new();
    let mut session = obstacles(&folder, architecture, processors);
    session.record(&folder.path("run.rr")).unwrap();
    assert_eq!(session.advance(Step(1 << 30), &mut |_, _| false).unwrap(), Arrival::End);
    session.end_record().unwrap();
    folder
}

fn recorded() -> Folder {
    recorded_on(Architecture::X86_64, 1)
}

fn replaying(folder: &Folder) -> Running {
    folder.start(&format!("replay run.rr {SERVERS}"))
}

/// The parrot, live and paused.
fn live(folder: &Folder, command: &str) -> Running {
    folder.start(&format!("{command} --kernel parrot -m 64 --no-reboot {SERVERS}"))
}
