//! Debian's stock kernel, as the default guest.

use std::time::SystemTime;

use crate::support::{Folder, Running};
use crate::travel;

/// Types a command at the shell and returns what it printed.
pub fn shell(guest: &mut Running, command: &str) -> String {
    guest.send(format!("echo '<'out; {command}; echo '>'out\n"));
    guest.expect("<out");
    guest.expect(">out").trim().into()
}

/// Starts to record the benchmark's guest as `run.rr`, at a shell, with these drivers and QEMU's `options`.
pub fn record_with_drivers(folder: &Folder, drivers: &str, options: &str) -> Running {
    start_with_drivers(folder, drivers, &format!("-icount rr=record,rrfile=run.rr {options}"))
}

pub fn start_with_drivers(folder: &Folder, drivers: &str, options: &str) -> Running {
    let mut command = folder.command("system-x86_64");
    command.args(boot_options(folder)).arg(format!("console=ttyS0 quiet panic=-1 shell=1 drivers={drivers}"));
    Running::start(command.args(options.split_whitespace()))
}

/// Builds the guest with drivers, and returns QEMU's options for it, which end with `-append`.
pub fn boot_options(folder: &Folder) -> Vec<String> {
    let mut builder = folder.program("python3");
    let boot = Running::start(builder.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../../bench/guest.py"))).finish();
    boot.success().lines().map(String::from).collect()
}

#[test]
fn a_session_at_the_shell_replays_from_any_position() {
    let folder = Folder::new();
    let mut guest = folder.start("record -o run.rr -m 256");
    // This is typed long before the kernel has a serial driver.
    assert_eq!(shell(&mut guest, "echo $((6 * 7))"), "42");
    let clock: u64 = shell(&mut guest, "date +%s").parse().unwrap();
    assert!(clock.abs_diff(SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()) < 600);

    guest.send("stty -echo; echo 'pas'te; wc -c; stty echo\n");
    guest.expect("paste");
    guest.send(format!("{}\x04", "0123456789abcdefghijklmnopqrstuvwxyzABC\n".repeat(500)));
    guest.expect("20000");
    guest.expect("# ");
    shell(&mut guest, "gzip </bin/busybox | md5sum; sleep 1; head -c 16 /dev/urandom | md5sum; cat /proc/interrupts");
    guest.send("exit\n");
    let recorded = guest.finish().success();
    assert_eq!(folder.run("replay").success(), recorded);
    assert!(folder.info("run.rr")["log_bytes"].as_u64().unwrap() < 64 << 10);
    travel::check_random_restarts(&folder, 8);
    folder.run("verify").success();
}

#[test]
fn the_demo_tells_the_same_story_twice() {
    let done = Folder::new().run("demo");
    assert!(done.errors.contains("both agree"), "{done:?}");
    let stories = done.success();
    let (first, second) = stories.split_at(stories.len() / 2);
    assert!(first.contains("The secret") && first == second, "{stories}");
}
