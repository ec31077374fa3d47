//! Debian's stock arm64 kernel on the virt board.

use crate::linux::shell;
use crate::support::{Folder, Running};
use crate::travel;

/// It prints its first argument, has a child exit with 7, and exits with the child's status.
const PROGRAM: &str = "
    .global _start
_start: mov x0, 1; ldr x1, [sp, 16]; mov x2, 5; mov x8, 64; svc 0
    mov x0, 17; mov x1, 0; mov x8, 220; svc 0
    mov x1, x0; mov x0, 7; cbz x1, 1f
    mov x0, -1; mov x1, sp; mov x2, 0; mov x3, 0; mov x8, 260; svc 0
    ldrb w0, [sp, 1]
1:  mov x8, 94; svc 0
";

/// It prints one letter of `abc` before the record, one inside it and one after it.
const STUBS: &str = r"
    .macro stub command; mov x0, \command; mov x1, 1; ldr x2, =0xdecbdecb; brk 0xdecb; .endm
    .macro say index; mov x0, 1; adr x1, letters + \index; mov x2, 1; mov x8, 64; svc 0; .endm
    .global _start
_start: say 0; stub 0; say 1; stub 1; say 2; stub 2
    mov x0, 0; mov x8, 94; svc 0
letters: .byte 97, 98, 99
";

/// A folder with the program `hello`.
fn assembled(source: &str) -> Folder {
    let folder = Folder::new();
    folder.write("hello.s", source);
    let build = "$0as -o o.o hello.s && $0ld -o hello o.o";
    Running::start(folder.program("sh").args(["-c", build, "aarch64-linux-gnu-"])).finish().success();
    folder
}

#[test]
fn stubs_mark_a_stretch_and_are_otherwise_breakpoints() {
    const KILLED_BY_SIGTRAP: i32 = 128 + 5;
    let folder = assembled(STUBS);
    folder.run("record -o run.rr --asm-stub -- ./hello").success();
    let calls = folder.run("syscalls").success();
    assert_eq!(
        ["a", "b", "c"].map(|letter| calls.contains(&format!("{letter:?}, 1)"))),
        [false, true, false],
        "{calls}"
    );
    assert_eq!(folder.run("record -o other.rr -- ./hello").status, KILLED_BY_SIGTRAP);
}

#[test]
fn a_static_program_is_recorded_and_questioned() {
    let folder = assembled(PROGRAM);
    let done = folder.run("record -o run.rr -- ./hello world");
    assert_eq!((done.status, &done.output[..]), (7, "world"), "{done:?}");
    let calls = folder.run("syscalls").success();
    assert!(calls.contains("\"world\", 5) = 5") && calls.contains("wait4"), "{calls}");
    folder.run("verify").success();
}

#[test]
fn four_processors_boot_to_a_shell_that_replays() {
    let folder = Folder::new();
    let mut guest = folder.start("record -o run.rr --arch aarch64 --cpu cortex-a53 --smp 4 -m 256 --net");
    // This is typed long before the kernel has a serial driver.
    assert_eq!(shell(&mut guest, "nproc"), "4");
    assert!(shell(&mut guest, "date +%s").parse::<u64>().unwrap() > 1_700_000_000);
    assert!(shell(&mut guest, "ip address show eth0").contains("10.0.2.15"));
    let replug = "cd /sys/devices/system/cpu; echo 0 >cpu2/online; echo $(cat online; echo 1 >cpu2/online; cat online)";
    assert_eq!(shell(&mut guest, replug), "0-1,3 0-3");
    guest.send("stty -echo; echo 'pas'te; wc -c; stty echo\n");
    guest.expect("paste");
    guest.send(format!("{}\x04", "0123456789abcdefghijklmnopqrstuvwxyzABC\n".repeat(500)));
    guest.expect("20000");
    guest.send("exit\n");
    let recorded = guest.finish().success();
    assert_eq!(folder.run("replay").success(), recorded);
    travel::check_random_restarts(&folder, 3);
}

#[test]
fn what_we_lack_is_refused_with_what_we_have() {
    let folder = Folder::new();
    for (options, status, cause) in [
        ("-M raspi3b", 2, "virt for system-aarch64"),
        ("-M virt,gic-version=3", 2, "can only be 2"),
        ("-M virt", 2, "needs a -kernel"),
        ("-kernel parrot", 1, "system-x86_64"),
        ("-kernel parrot -cpu neoverse-n1", 2, "cortex-a57"),
    ] {
        folder.run(&format!("system-aarch64 -display none {options}")).fails(status, cause);
    }
    folder.run("system-x86_64 -display none -kernel parrot -device virtio-rng-device").fails(2, "use a PCI device");
}
