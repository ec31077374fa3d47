//! A process that runs guest code gives up what it does not need, and keeps what it does.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::ErrorKind::{PermissionDenied, Unsupported};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::Path;
use std::process::Command;
use std::sync::mpsc;
use std::{env, io, thread};

use retake_host::Standby;
use retake_host::confine::{Needs, confine};

use crate::control::clients::Qmp;
use crate::support::{CTRL_D, Folder, Running};

const PARROT: &str = "--kernel parrot -m 64 --no-reboot";

/// Runs `body` in a process of its own, in a folder of its own: this program again, with only the calling test.
fn apart(body: impl FnOnce()) {
    if env::var_os("APART").is_some() {
        return body();
    }
    let (folder, test) = (Folder::new(), thread::current().name().unwrap().to_owned());
    let mut again = folder.program(env::current_exe().unwrap());
    let done = Running::start(again.args(["--exact", &test]).env("APART", "1")).finish();
    assert!(done.status == 0 && done.output.contains("1 passed"), "{}{}", done.output, done.errors);
}

#[track_caller]
fn refused<T>(outcome: io::Result<T>, kind: io::ErrorKind) {
    assert_eq!(outcome.err().map(|error| error.kind()), Some(kind));
}

/// Makes a system call whose arguments are all numbers.
fn call(number: libc::c_long, first: i64, second: i64) -> io::Result<()> {
    // SAFETY: no call here is given a pointer but null.
    if unsafe { libc::syscall(number, first, second, 0, 0) } < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

#[test]
fn every_thread_loses_programs_sockets_and_other_files() {
    apart(|| {
        ["kept", "read"].into_iter().for_each(|name| fs::create_dir(name).unwrap());
        fs::write("read/file", "text").unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let attempts = move || {
            fs::write("kept/file", fs::read("read/file").unwrap()).unwrap();
            refused(fs::read("parrot"), PermissionDenied);
            refused(fs::read_dir("."), PermissionDenied);
            refused(File::create("new"), PermissionDenied);
            refused(File::create("read/file"), PermissionDenied);
            refused(fs::remove_file("parrot"), PermissionDenied);
            refused(fs::rename("parrot", "kept/parrot"), PermissionDenied);
            refused(File::options().write(true).open("/proc/self/mem"), PermissionDenied);
            refused(Command::new("true").status(), Unsupported);
            refused(TcpStream::connect(address), Unsupported);
            refused(UdpSocket::bind("127.0.0.1:0"), Unsupported);
            refused(UnixStream::connect("kept/socket"), Unsupported);
            refused(UnixDatagram::pair(), Unsupported);
            refused(call(libc::SYS_execve, 0, 0), Unsupported);
            refused(call(libc::SYS_ptrace, libc::PTRACE_PEEKDATA.into(), 0), Unsupported);
            refused(call(libc::SYS_kill, std::os::unix::process::parent_id().into(), 0), Unsupported);
            refused(call(libc::SYS_ioctl, -1, libc::TIOCSTI as i64), Unsupported);
            refused(call(libc::SYS_io_uring_setup, 0, 0), Unsupported);
            call(libc::SYS_kill, std::process::id().into(), 0).unwrap();
        };
        let (go, wait) = mpsc::channel();
        let older = thread::spawn(move || wait.recv().map(|()| attempts()));
        let standby = Standby::new("touch".as_ref(), |touch| touch.arg("late")).unwrap();
        let abandoned = Standby::new("touch".as_ref(), |touch| touch.arg("never")).unwrap();

        confine(&Needs { read: vec!["read".into()], write: vec!["kept".into()], ..Needs::default() }).unwrap();
        go.send(()).unwrap();
        older.join().unwrap().unwrap();
        thread::spawn(attempts).join().unwrap();
        attempts();
        drop(abandoned);
        assert!(!Path::new("late").exists() && standby.run().unwrap().success());
        assert!(Path::new("late").exists() && !Path::new("never").exists());
    });
}

#[test]
fn a_network_keeps_the_internet_and_a_second_call_takes_it_away() {
    apart(|| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        confine(&Needs { connect: true, ..Needs::default() }).unwrap();
        TcpStream::connect(address).and(listener.accept()).and(UdpSocket::bind("127.0.0.1:0")).unwrap();
        refused(UnixStream::connect("socket"), Unsupported);
        refused(TcpListener::bind("127.0.0.1:0"), Unsupported);
        confine(&Needs::default()).unwrap();
        refused(TcpStream::connect(address), Unsupported);
    });
}

/// How many of a process's threads have each number of seccomp filters.
fn filters(process: &Running) -> BTreeMap<String, usize> {
    let mut modes = BTreeMap::new();
    for task in fs::read_dir(format!("/proc/{}/task", process.id())).unwrap().flatten() {
        let status = fs::read_to_string(task.path().join("status")).unwrap_or_default();
        let mode = status.lines().find_map(|line| line.strip_prefix("Seccomp_filters:"));
        mode.into_iter().for_each(|mode| *modes.entry(mode.trim().to_owned()).or_default() += 1);
    }
    modes
}

#[test]
fn each_command_that_runs_guest_code_confines_itself() {
    let folder = Folder::new();
    folder.record_parrot();
    for line in [
        "verify run.rr",
        "replay run.rr",
        "cut run.rr --from 5 -o piece.rr",
        "screenshot run.rr -o screen.png",
        "trace run.rr --count 1",
        "pcap run.rr -o frames.pcap",
        "branch run.rr --at 5 -o other.rr",
        "debug run.rr --at 5 -- -nx -batch",
        "system-x86_64 -nographic -icount rr=replay,rrfile=run.rr",
        &format!("run {PARROT}"),
    ] {
        let calls = |setting: &str| {
            let mut strace = folder.program("strace");
            strace.args(["-o", "calls", "-e", "trace=seccomp,landlock_restrict_self", crate::support::RETAKE]);
            folder.write("keys", CTRL_D);
            strace.args(line.split(' ')).env("RETAKE_CONFINE", setting).stdin(File::open(folder.path("keys")).unwrap());
            Running::start(&mut strace).finish().success();
            let calls = String::from_utf8(folder.read("calls")).unwrap();
            ["seccomp(", "landlock_"].map(|call| calls.lines().any(|it| it.starts_with(call) && it.ends_with("= 0")))
        };
        assert_eq!(calls(""), [true; 2], "{line}");
        if line.starts_with("verify") {
            assert_eq!(calls("off"), [false; 2]);
        }
    }
}

/// A machine in `work`, whose user's home and temporary folders are its neighbours.
fn at_home(folder: &Folder, options: &str) -> Command {
    for name in ["work", "temporary", "home/.keys", "home/pictures"] {
        fs::create_dir_all(folder.path(name)).unwrap();
    }
    ["home/.keys/disc", "home/pictures/disc"].into_iter().for_each(|disc| folder.write(disc, [0; 4096]));
    let mut command = folder.command(&format!("system-x86_64 -kernel ../parrot -m 64 -no-reboot {options}"));
    command.current_dir(folder.path("work")).env("HOME", folder.path("home")).env("TMPDIR", folder.path("temporary"));
    command
}

#[test]
fn a_monitor_that_was_asked_for_reaches_all_but_hidden_and_system_files() {
    let folder = Folder::new();
    let machine = Running::start(&mut at_home(&folder, "-display none -qmp unix:../qmp,server,nowait"));
    let mut qmp = Qmp::connect(&folder);
    for line in [
        "screendump screen.ppm",
        "pmemsave 0 16 \"../home/pictures/memory\"",
        "change ide1-cd0 ../home/pictures/disc",
        "savevm saved",
        "begin_record ../home/pictures/part.rr",
        "end_record",
    ] {
        assert_eq!(qmp.monitor(line), "", "{line}");
    }
    for line in ["screendump ../home/.keys/new", "begin_record ../home/.profile", "change ide1-cd0 ../home/.keys/disc"]
    {
        assert!(qmp.monitor(line).contains("RETAKE_FOLDERS"), "{line}");
    }
    let modes = filters(&machine);
    assert!(modes.len() == 1 && !modes.contains_key("0") && modes.values().sum::<usize>() > 3, "{modes:?}");
    qmp.monitor("quit");
    machine.finish().success();
    assert!(!folder.path("qmp").exists());
    folder.run("verify home/pictures/part.rr").success();
}

#[test]
fn the_terminals_monitor_writes_in_the_working_folder_or_in_those_that_are_listed() {
    for (listed, written) in [("", "work/here"), ("../absent:../home/pictures", "home/pictures/there")] {
        let folder = Folder::new();
        let mut machine = Running::start(at_home(&folder, "-nographic").env("RETAKE_FOLDERS", listed));
        machine.send("\x01cscreendump here\nscreendump ../home/pictures/there\nquit\n");
        assert_eq!(machine.finish().success().matches("RETAKE_FOLDERS").count(), 1);
        let exist = ["work/here", "home/pictures/there"].into_iter().filter(|name| folder.path(name).exists());
        assert_eq!(exist.collect::<Vec<_>>(), [written]);
    }
}

/// The source files under `folder` that have `unsafe` code, by their paths below `root`.
fn unsafe_files(root: &Path, folder: &Path, found: &mut Vec<String>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            unsafe_files(root, &path, found);
        } else if path.extension() == Some("rs".as_ref()) {
            let text = fs::read_to_string(&path).unwrap();
            let uses = ["unsafe {", "unsafe fn", "unsafe impl", "unsafe extern", "unsafe(", "unsafe trait"];
            if uses.iter().any(|words| text.contains(words)) {
                found.push(path.strip_prefix(root).unwrap().display().to_string());
            }
        }
    }
}

#[test]
fn the_manual_lists_the_unsafe_code() {
    let (crates, mut found) = (Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap(), Vec::new());
    for entry in fs::read_dir(crates).unwrap().flatten().filter(|entry| entry.path().is_dir()) {
        unsafe_files(crates, &entry.path().join("src"), &mut found);
    }
    let manual = fs::read_to_string(crates.join("../docs/security.md")).unwrap();
    let rows = manual.split_once("## Unsafe code").unwrap().1.lines().filter_map(|row| row.split('|').nth(1));
    let mut listed: Vec<_> = rows.flat_map(|files| files.split('`').skip(1).step_by(2)).collect();
    listed.sort();
    found.sort();
    assert_eq!(listed, found, "docs/security.md must list exactly the files with unsafe code");
}
