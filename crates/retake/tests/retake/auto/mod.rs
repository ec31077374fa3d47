//! Recording that starts and stops by itself. Most guests here are resumed from the cache, as for `record -- PROGRAM`.

mod answers;
mod autorun;
mod binary;
mod debugger;
mod program;
mod stubs;

use std::os::unix::fs::PermissionsExt;

use crate::support::{Finished, Folder, Running};

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
const ARM_COMPILER: &str = "aarch64-linux-gnu-gcc";

fn compile(folder: &Folder, compiler: &str, source: &str, options: &str) {
    let mut command = folder.program(compiler);
    command.arg(format!("-I{ROOT}/include")).arg(format!("{ROOT}/crates/retake/tests/retake/auto/{source}"));
    // The kernel's headers there serve both widths.
    command.args(options.contains("-m32").then_some("-idirafter/usr/include/x86_64-linux-gnu"));
    Running::start(command.args(options.split_whitespace())).finish().success();
}

/// A folder that holds `actor`, built with these options.
fn stage(options: &str) -> Folder {
    let folder = Folder::new();
    compile(&folder, "gcc", "actor.c", &format!("-o actor -pthread {options}"));
    folder
}

fn script(folder: &Folder, name: &str, text: &str) {
    folder.write(name, text);
    std::fs::set_permissions(folder.path(name), PermissionsExt::from_mode(0o755)).unwrap();
}

/// Records to `run.rr` while a shell in the guest runs `line`.
fn record_line(folder: &Folder, options: &str, line: &str) -> Finished {
    Running::start(folder.command(&format!("record -o run.rr --file actor {options} -- sh -c")).arg(line)).finish()
}

/// What the actor says in the replay of `run.rr`.
fn replayed(folder: &Folder) -> String {
    let output = folder.run("replay run.rr").success();
    output.split('<').filter_map(|rest| Some(rest.split_once('>')?.0)).collect::<Vec<_>>().join(" ")
}

fn assert_no_record(folder: &Folder) {
    let names = std::fs::read_dir(folder.path("")).unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(names.filter(|name| name.to_string_lossy().contains("run.rr")).count(), 0);
}
