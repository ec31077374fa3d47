//! gdb-multiarch on the virt board.

use super::clients::Gdb;
use super::{SERVERS, replaying};
use crate::support::{Folder, Running};

/// It counts to three in memory, with a system call after each store.
const GUEST: &str = r#"
    .global _start
_start: b main
    .balign 8
    .quad 0, 0x2000, 0, 0, 0, 0
    .ascii "ARM\x64\0\0\0\0"
main: adr x0, vectors; msr vbar_el1, x0
    mov x0, 3 << 20; msr cpacr_el1, x0; fmov d5, 1.5
    adr x1, counter; mov x2, 0
again: add x2, x2, 1
store: str x2, [x1]
stored: svc 0
    cmp x2, 3; b.ne again
last: mov x0, 8; movk x0, 0x8400, lsl 16; hvc 0
    .balign 2048
vectors: .skip 0x200
handler: eret
    .balign 4096
counter: .quad 0
"#;
const MACHINE: &str = "--kernel Image -m 8";

fn assembled() -> Folder {
    let folder = Folder::new();
    folder.write("guest.s", GUEST);
    let build = "$0as -o o.o guest.s && $0ld -Ttext=0x40200000 -o guest o.o && $0objcopy -O binary guest Image";
    Running::start(folder.program("sh").args(["-c", build, "aarch64-linux-gnu-"])).finish().success();
    folder
}

fn watch_forwards(folder: &Folder) -> Gdb {
    let mut gdb = Gdb::start("gdb-multiarch", folder, "guest");
    gdb.run("watch *(long *) &counter");
    for count in 1..=3 {
        gdb.expect("continue", &format!("New value = {count}"));
        gdb.assert(&format!("$pc == (long) &stored && $x2 == {count}"));
    }
    gdb
}

#[test]
fn a_replay_is_watched_and_stepped_in_both_directions() {
    let folder = assembled();
    folder.run(&format!("record -o run.rr {MACHINE}")).success();
    let _server = replaying(&folder);
    let mut gdb = watch_forwards(&folder);
    gdb.assert("$d5.f == 1.5 && $VBAR_EL1 == (long) &vectors");
    gdb.expect("reverse-continue", "New value = 2");
    gdb.assert("$pc == (long) &store && $x2 == 3");
    gdb.expect("stepi", "New value = 3");
    gdb.expect("reverse-stepi", "New value = 2");
    gdb.expect("monitor x/i $pc", "str x2, [x1]");
    gdb.run("delete");
    let there = gdb.trail("stepi", 5);
    gdb.assert("$pc == (long) &last");
    assert!(gdb.trail("reverse-stepi", 4).iter().eq(there.iter().rev().skip(1)));
    gdb.expect("break *handler\nreverse-continue", "in handler");
    gdb.assert("$x2 == 2 && $ESR_EL1 >> 26 == 0x15");
    gdb.expect("monitor info registers", "EL1h");
}

#[test]
fn a_live_machine_is_watched_and_written_to() {
    let folder = assembled();
    let _server = folder.start(&format!("run {MACHINE} {SERVERS}"));
    let mut gdb = watch_forwards(&folder);
    gdb.expect("set $x2 = 40\ncontinue", "New value = 41");
}
