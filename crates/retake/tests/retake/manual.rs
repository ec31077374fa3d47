//! The commands in the README and the manual run as they are written.

use std::path::Path;

use crate::parrot;
use crate::support::{CTRL_D, Folder, RETAKE, Running};

/// Building, installing, testing and benchmarking are what brought us here.
const NOT_RUN: [&str; 3] = ["cargo install", "./test", "bench/"];

fn run_page(page: &str) {
    let text = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(page)).unwrap();
    let blocks = text.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap().replace("\\\n", ""));
    let folder = Folder::new();
    folder.write("vmlinuz", parrot::kernel());
    folder.write("initrd", "unused");
    let programs =
        [Path::new(RETAKE).parent().unwrap().display().to_string(), std::env::var("PATH").unwrap()].join(":");
    let mut count = 0;
    for line in blocks.collect::<String>().lines().filter(|line| !NOT_RUN.iter().any(|start| line.starts_with(start))) {
        // Either guest stops at these keys.
        folder.write("keys", format!("exit\n{CTRL_D}"));
        let mut shell = folder.program("sh");
        let line = line.replace("cargo run --release --", "retake").replace("~/", "home/");
        shell.args(["-c", &line]).env("PATH", &programs);
        let done = Running::start(shell.stdin(std::fs::File::open(folder.path("keys")).unwrap())).finish();
        assert!(done.status == 0 && !done.errors.contains("warning"), "{line}: {done:?}");
        count += 1;
    }
    assert!(count > 0);
}

#[test]
fn readme() {
    run_page("README.md");
}

#[test]
fn install_and_first_recording() {
    run_page("docs/install.md");
    run_page("docs/first-recording.md");
}

#[test]
fn commands() {
    run_page("docs/commands.md");
}

#[test]
fn network_and_sound() {
    run_page("docs/network.md");
    run_page("docs/sound.md");
}

#[test]
fn auto_record() {
    run_page("docs/auto-record.md");
}

#[test]
fn qemu() {
    run_page("docs/qemu.md");
}

#[test]
fn aarch64() {
    run_page("docs/aarch64.md");
}
