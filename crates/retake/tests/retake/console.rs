//! The host's end of the console changes nothing, loses nothing, and is left as it was found.

use std::fs::File;
use std::io::Read;
use std::os::fd::{AsRawFd, FromRawFd};
use std::process::Stdio;
use std::ptr::{null, null_mut};

use retake_recording::Recording;

use crate::parrot::FLOOD_BYTES;
use crate::support::{CTRL_D, Folder, RECORD_PARROT, Running, wait_until};

#[test]
fn piped_bytes_all_arrive_and_their_end_stops_nothing() {
    let folder = Folder::new();
    let bytes: Vec<u8> = (0..=255).filter(|byte| !b"?%!#\x04".contains(byte)).cycle().take(30_000).collect();
    let mut recorder = folder.start(RECORD_PARROT);
    recorder.send(&bytes);
    recorder.send(CTRL_D);
    recorder.close_input();
    let echoed = recorder.finish().success();
    assert!(echoed.chars().eq([b">", &bytes[..], CTRL_D.as_bytes()].concat().into_iter().map(char::from)));
    assert!(folder.run("replay").success() == echoed);
}

/// Records more output than `writer` can hold, to the end.
fn flood_unread(folder: &Folder, writer: std::io::PipeWriter) -> Running {
    let mut recorder = Running::start(folder.command(RECORD_PARROT).stdout(writer));
    recorder.send(format!("!?{CTRL_D}"));
    let is_complete = || Recording::open(&folder.path("run.rr")).is_ok_and(|recording| recording.ending().is_some());
    wait_until(|| "the guest to finish with its output unread".into(), is_complete);
    recorder
}

#[test]
fn an_unread_pipe_does_not_hold_the_guest_back() {
    let folder = Folder::new();
    let (mut reader, writer) = std::io::pipe().unwrap();
    let recorder = flood_unread(&folder, writer);
    let mut recorded = String::new();
    reader.read_to_string(&mut recorded).unwrap();
    recorder.finish().success();
    assert!(recorded.len() > FLOOD_BYTES);

    folder.run("system-x86_64 -serial file:log -icount rr=replay,rrfile=run.rr").success();
    assert!(folder.read("log") == recorded.as_bytes());
    assert_eq!(folder.run("system-x86_64 -serial null -icount rr=replay,rrfile=run.rr").success(), "");
    let departed = std::io::pipe().unwrap().1;
    Running::start(folder.command("replay").stdout(departed)).finish().success();
    let full = File::options().write(true).open("/dev/full").unwrap();
    Running::start(folder.command("replay").stdout(full)).finish().fails(1, "No space left");
}

#[test]
fn a_signal_ends_the_wait_for_a_reader_that_takes_nothing() {
    let folder = Folder::new();
    let (_reader, writer) = std::io::pipe().unwrap();
    let recorder = flood_unread(&folder, writer);
    recorder.signal(libc::SIGTERM);
    recorder.finish().success();
}

#[test]
fn stalls_of_the_host_do_not_show_in_the_replay() {
    let folder = Folder::new();
    let mut recorder = folder.start(RECORD_PARROT);
    recorder.expect(">");
    for _ in 0..5 {
        recorder.signal(libc::SIGSTOP);
        recorder.send("?");
        std::thread::sleep(std::time::Duration::from_millis(120));
        recorder.signal(libc::SIGCONT);
        recorder.expect("\n");
    }
    recorder.send(CTRL_D);
    assert_eq!(recorder.finish().success(), folder.run("replay").success());
}

struct Terminal {
    master: File,
    slave: File,
}

impl Terminal {
    fn open() -> Self {
        let (mut master, mut slave) = (0, 0);
        // SAFETY: on success openpty gives two new descriptors, which nothing else owns.
        unsafe {
            assert_eq!(libc::openpty(&mut master, &mut slave, null_mut(), null(), null()), 0);
            Self { master: File::from_raw_fd(master), slave: File::from_raw_fd(slave) }
        }
    }

    fn flags(&self) -> [libc::tcflag_t; 3] {
        // SAFETY: zeros are a valid termios, which tcgetattr fills.
        unsafe {
            let mut mode: libc::termios = std::mem::zeroed();
            assert_eq!(libc::tcgetattr(self.slave.as_raw_fd(), &mut mode), 0);
            [mode.c_iflag, mode.c_oflag, mode.c_lflag]
        }
    }

    fn start(&self, folder: &Folder, line: &str) -> Running {
        let mut running = Running::start(folder.command(line).stdin(Stdio::from(self.slave.try_clone().unwrap())));
        running.type_at(self.master.try_clone().unwrap());
        running
    }
}

#[test]
fn the_terminal_is_raw_while_the_guest_runs_and_restored_on_every_exit() {
    let (folder, terminal) = (Folder::new(), Terminal::open());
    let cooked = terminal.flags();
    let by_keys = [CTRL_D, "\x01x"].map(|keys| (Err(keys), 0));
    let by_request = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP].map(|signal| (Ok(signal), 0));
    let by_crash = [libc::SIGABRT, libc::SIGSEGV, libc::SIGUSR1].map(|signal| (Ok(signal), -signal));
    for (way, status) in by_keys.into_iter().chain(by_request).chain(by_crash) {
        let mut recorder = terminal.start(&folder, RECORD_PARROT);
        recorder.expect(">");
        assert_eq!(terminal.flags()[2] & (libc::ICANON | libc::ECHO | libc::ISIG), 0);
        recorder.send("\x03\r\x01\x01");
        recorder.expect("\x03\r\x01");
        recorder.send("\x01h");
        recorder.expect("Ctrl-a x");
        match way {
            Ok(signal) => recorder.signal(signal),
            Err(keys) => recorder.send(keys),
        }
        assert_eq!(recorder.finish().status, status, "{way:?}");
        assert_eq!(terminal.flags(), cooked, "{way:?}");
    }
    assert_eq!(terminal.start(&folder, "record --kernel parrot -o /dev/full").finish().status, 1);
    assert_eq!(terminal.flags(), cooked);
}

#[test]
fn what_was_recorded_on_a_terminal_replays_to_any_end_with_and_without_a_display() {
    let (folder, terminal) = (Folder::new(), Terminal::open());
    let mut recorder = terminal.start(&folder, RECORD_PARROT);
    recorder.expect(">");
    recorder.send(format!("!?{CTRL_D}"));
    let recorded = recorder.finish().success();
    for display in ["none", "vnc=unix:vnc"] {
        let replay = |end| format!("system-x86_64 -display {display} -serial {end} -icount rr=replay,rrfile=run.rr");
        folder.run(&replay("null")).success();
        folder.run(&replay("file:log")).success();
        let (mut pipe, writer) = std::io::pipe().unwrap();
        let (replayer, mut slowly) = (Running::start(folder.command(&replay("stdio")).stdout(writer)), Vec::new());
        while pipe.by_ref().take(10_000).read_to_end(&mut slowly).unwrap() > 0 {
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        replayer.finish().success();
        assert!(slowly == recorded.as_bytes() && folder.read("log") == slowly);
    }
}

#[test]
fn the_schedule_is_part_of_the_recording() {
    let folder = Folder::new();
    let mut recorder = folder.start(&format!("{RECORD_PARROT} --smp 2 --seed 7 --chaos"));
    recorder.send(CTRL_D);
    recorder.finish().success();
    let replay =
        |smp: &str| folder.run(&format!("system-x86_64 -nographic -icount rr=replay,rrfile=run.rr -smp {smp}"));
    replay("2,seed=7,chaos=on").success();
    replay("2,seed=8").fails(0, "-smp seed differs");
    replay("2,chaos=off").fails(0, "-smp chaos differs");
}
