//! The monitor, as a person uses it.

use super::clients::{Qmp, Wire};
use super::{recorded, replaying};
use crate::support::Folder;

#[test]
fn ctrl_a_c_switches_between_the_guest_and_the_monitor() {
    let folder = Folder::new();
    for serial in ["-nographic", "-serial mon:stdio"] {
        let mut server = folder.start(&format!("system-x86_64 -kernel parrot {serial}"));
        assert_eq!(server.expect(">"), "");
        server.send("\x01cinfo sta\t\r");
        server.expect("VM status: running\r\n(qemu) ");
        // A line that was left half typed does not run.
        server.send("quit\x01c?");
        server.send("\x01cp 6*7\r");
        server.expect("0x2a");
        server.send("\x01cguest");
        server.expect("guest");
        server.send("\x01cq\r");
        server.finish().success();
    }
}

#[test]
fn the_monitor_is_on_stdio_and_on_sockets() {
    let folder = Folder::new();
    let mut server = folder.start("system-x86_64 -kernel parrot -S -monitor stdio -monitor unix:monitor,server,nowait");
    server.expect("(qemu) ");
    let mut wire = Wire::connect(&folder, "monitor");
    wire.read_until(b')');
    wire.send("cont\n");
    wire.read_until(b')');
    server.send("info status\nquit\n");
    server.expect("VM status: running");
    server.finish().success();
}

#[test]
fn memory_and_values_are_shown_in_every_format() {
    let folder = recorded();
    let (_server, mut qmp) = (replaying(&folder), Qmp::connect(&folder));
    assert_eq!(qmp.monitor("p $cs*16 + $eip"), "0xffff0");
    assert!(qmp.monitor("x/2i 0xf0000").lines().next().unwrap().ends_with("mov     $0x1616,%ax"));
    assert!(qmp.monitor("xp /iw 0xf0000").ends_with(",%eax"));
    qmp.seek(1_000_000);
    for (line, text) in [
        ("x/3xb 0x9000", "0000000000009000: 0xb0 0x0c 0xc3"),
        ("x/2db 0x9000", "0000000000009000:  -80   12"),
        ("x/uh 0x9000", "0000000000009000:   3248"),
        ("x/2c 0x9001", "0000000000009001: '\\x0c' '\\xc3'"),
        ("xp/ob 0xc000", "000000000000c000: 0014"),
        (
            "x/3g $cr3 + 0xb000",
            "000000000000c000: 0x000000000000000c 0x0000000000000000\r\n000000000000c010: 0x0000000000000000",
        ),
        ("p/d $r12 - 13", "-1"),
        ("p $fs.base", "0x12345000"),
        ("gva2gpa $rbp + 4", "gpa: 0xfee00004"),
    ] {
        assert_eq!(qmp.monitor(line), text);
    }
    assert!(qmp.monitor("x/3i $rip").contains("jb      0xf"));
    assert!(qmp.monitor("info registers").contains("R12=000000000000000c"));
}

#[test]
fn the_manual_has_every_command() {
    let folder = recorded();
    let (_server, mut qmp) = (replaying(&folder), Qmp::connect(&folder));
    let manual = include_str!("../../../../../docs/monitor.md");
    let (help, subjects) = (qmp.monitor("help"), qmp.monitor("info"));
    let first = |line: &str, skip| line.split([' ', '|']).take(skip).collect::<Vec<_>>().join(" ");
    let mut names: Vec<_> =
        help.lines().map(|line| first(line, 1)).chain(subjects.lines().map(|line| first(line, 2))).collect();
    let commands = qmp.call("query-commands", serde_json::json!({}));
    names.extend(commands.as_array().unwrap().iter().map(|command| command["name"].as_str().unwrap().to_owned()));
    names.retain(|name| !manual.contains(&format!("`{name}`")) && !manual.contains(&format!("`{name} ")));
    assert!(names.is_empty(), "docs/monitor.md lacks {names:?}");
}
