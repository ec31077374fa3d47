//! Turns the signals that ask a process to end into an orderly exit, so that a recording gets its ending.

use std::io;
use std::thread;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// Makes a file that outgrows its size limit give an error, and not a fatal signal.
pub fn survive_size_limits() {
    // SAFETY: ignoring a signal installs no handler.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
}

/// Calls `quit` with the first SIGINT, SIGTERM or SIGHUP. Another SIGINT or SIGTERM ends the process at once.
pub fn on_termination(quit: impl FnOnce(i32) + Send + 'static) -> io::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP].into_iter().filter(|&signal| !is_ignored(signal)))?;
    thread::Builder::new().name("signals".into()).spawn(move || {
        if let Some(divert) = DIVERSION.get() {
            signals.forever().next().map(divert);
            // `timeout` signals its child and then its whole group, and means one signal.
            thread::sleep(std::time::Duration::from_millis(100));
            signals.pending().for_each(drop);
        }
        let mut signals = signals.forever();
        signals.next().map(quit);
        // A closing terminal and its shell each send a SIGHUP.
        if let Some(signal) = signals.find(|&signal| signal != SIGHUP) {
            crate::terminal::restore();
            let _ = signal_hook::low_level::emulate_default_handler(signal);
        }
    })?;
    Ok(())
}

/// Leaves the terminal's Ctrl-C to a child that has been started. It must precede [`on_termination`].
pub fn ignore_ctrl_c() {
    // SAFETY: ignoring a signal installs no handler.
    unsafe { libc::signal(SIGINT, libc::SIG_IGN) };
}

/// Whether our parent, such as nohup, asked for `signal` to be ignored.
fn is_ignored(signal: i32) -> bool {
    // SAFETY: with no new action, sigaction only fills in `current`, for which zeros are valid.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut current) == 0 && current.sa_sigaction == libc::SIG_IGN
    }
}

static DIVERSION: std::sync::OnceLock<Box<dyn Fn(i32) + Send + Sync>> = std::sync::OnceLock::new();

/// Has the first signal go to `divert`, so that only the next is one for [`on_termination`], which must follow.
pub fn divert_first_termination(divert: impl Fn(i32) + Send + Sync + 'static) {
    DIVERSION.get_or_init(|| Box::new(divert));
}
