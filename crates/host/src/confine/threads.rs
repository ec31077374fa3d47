//! Puts every thread under a Landlock ruleset. Most kernels restrict only the thread that asks, and one that is left out
//! shares its memory with the rest. So each is sent a signal whose handler asks.

use std::collections::BTreeSet;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, io, thread};

static RULESET: AtomicI32 = AtomicI32::new(-1);
/// The thread that was last restricted, or minus an error number.
static ANSWER: AtomicI32 = AtomicI32::new(0);

const PAUSE: Duration = Duration::from_micros(100);
/// Pauses are counted, not timed, since the whole process may be stopped for any length of time.
const MAX_PAUSES: u32 = 100_000;

pub fn restrict_all(ruleset: BorrowedFd) -> io::Result<()> {
    RULESET.store(ruleset.as_raw_fd(), SeqCst);
    // SAFETY: the action makes only system calls and atomic accesses. The library preserves errno.
    let action = unsafe { signal_hook::low_level::register(libc::SIGRTMAX(), restrict_this_thread) }?;
    let outcome = ask_each();
    signal_hook::low_level::unregister(action);
    outcome
}

fn restrict_this_thread() {
    // SAFETY: none of the calls takes a pointer.
    let answer = unsafe {
        let restricted = libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0
            && libc::syscall(libc::SYS_landlock_restrict_self, RULESET.load(SeqCst), 0) == 0;
        if restricted { libc::gettid() } else { -*libc::__errno_location() }
    };
    ANSWER.store(answer, SeqCst);
}

/// A thread can start another before its own turn, so this goes round until it finds no new one.
fn ask_each() -> io::Result<()> {
    let mut done = BTreeSet::new();
    loop {
        let threads = fs::read_dir("/proc/self/task")?.flatten();
        let new: Vec<i32> = threads
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .filter(|&id| done.insert(id))
            .collect();
        if new.is_empty() {
            return Ok(());
        }
        new.into_iter().try_for_each(ask)?;
    }
}

fn ask(id: i32) -> io::Result<()> {
    // SAFETY: the call takes no pointer, and reaches only a thread of this process.
    let reaches = |signal: i32| unsafe { libc::syscall(libc::SYS_tgkill, libc::getpid(), id, signal) == 0 };
    reaches(libc::SIGRTMAX());
    for _ in 0..MAX_PAUSES {
        match ANSWER.load(SeqCst) {
            error if error < 0 => return Err(io::Error::from_raw_os_error(-error)),
            answer if answer == id || !reaches(0) => return Ok(()),
            _ => thread::sleep(PAUSE),
        }
    }
    Err(io::Error::other("a thread does not answer: is the last real-time signal blocked?"))
}
