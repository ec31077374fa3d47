//! The manual's worked example, as it is written: a bug in a Linux guest, found backwards from its crash.

use std::path::Path;

use crate::support::{Folder, RETAKE, Running};

const PAGE: &str = include_str!("../../../../../docs/debugging.md");

fn block(language: &str) -> &'static str {
    PAGE.split(&format!("```{language}\n")).nth(1).unwrap().split("```").next().unwrap()
}

#[test]
fn the_bug_is_found_backwards_from_its_crash() {
    let folder = Folder::new();
    folder.write("bank.c", block("c"));
    let (typed, shown): (Vec<_>, Vec<_>) = block("gdb").lines().partition(|line| line.starts_with("(gdb) "));
    let programs = format!("{}:{}", Path::new(RETAKE).parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut shell = Running::start(folder.program("sh").args(["-ec", block("sh")]).env("PATH", programs));
    shell.expect("Kernel panic");
    // Keys typed before gdb starts would go to the guest.
    shell.expect("(gdb) ");
    typed.iter().for_each(|line| shell.send(format!("{}\n", &line["(gdb) ".len()..])));
    shell.close_input();
    for line in shown {
        line.split('…').map(str::trim).for_each(|piece| drop(shell.expect(piece)));
    }
    shell.finish().success();
}
