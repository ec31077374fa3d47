//! The virt board, under small guests that the GNU assembler builds.
#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "the tests are the host")]

mod boot;
mod devices;
mod processors;

use std::process::Command;

use retake_machine::{Architecture, BootImages, Description};

use crate::run::{Run, numbers};

fn small_virt() -> Description {
    Description { memory_mib: 8, ..Description::new(Architecture::Aarch64) }
}

/// A kernel that runs `source` and then powers off.
fn image(source: &str) -> BootImages {
    let folder = tempfile::tempdir().unwrap();
    let text = format!("{}{source}\npsci SYSTEM_OFF\n", include_str!("prelude.s"));
    std::fs::write(folder.path().join("guest.s"), text).unwrap();
    for (tool, arguments) in [("as", "guest.s -o guest.o"), ("objcopy", "-O binary guest.o Image")] {
        let mut command = Command::new(format!("aarch64-linux-gnu-{tool}"));
        assert!(command.args(arguments.split(' ')).current_dir(&folder).status().unwrap().success());
    }
    BootImages { kernel: std::fs::read(folder.path().join("Image")).unwrap(), ..BootImages::default() }
}

/// The words that a guest has printed by the time it powers off.
fn printed(run: &mut Run) -> Vec<u64> {
    numbers(&run.finish(), 4)
}
