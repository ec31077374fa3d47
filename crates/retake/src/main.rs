//! The `retake` program. Its own commands and QEMU's command line both fill in a [`launch::Launch`].

mod auto;
mod cli;
mod commands;
mod confine;
mod debug;
mod demo;
mod disks;
mod guest;
mod images;
mod info;
mod launch;
mod moment;
mod peripherals;
mod places;
mod program;
mod qemu;
mod questions;
mod reference;
mod report;
mod screen;
mod serve;
mod servers;
mod size;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    retake_host::survive_size_limits();
    match cli::Cli::try_parse_from(arguments()) {
        Ok(cli) => report::conclude(cli.command.spare_inputs().and_then(|()| commands::execute(cli))),
        Err(error) => cli::explain(&error),
    }
}

/// Under the name `qemu-system-ARCH`, the program is `retake system-ARCH`.
fn arguments() -> Vec<OsString> {
    let mut words: Vec<_> = std::env::args_os().collect();
    let name = words.first().and_then(|word| Path::new(word).file_name()?.to_str());
    if let Some(command) = name.and_then(|name| name.strip_prefix("qemu-")).filter(|rest| rest.starts_with("system-")) {
        let replacement = ["retake".into(), command.into()];
        words.splice(..1, replacement);
    }
    words
}
