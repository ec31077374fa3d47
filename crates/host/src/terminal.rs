//! The terminal's raw mode, undone on every way out that leaves the process a say: return, panic and signals.

use std::mem::MaybeUninit;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use libc::{STDIN_FILENO, TCSANOW, c_int, termios};

/// The settings that we found, and our own. A process has one terminal, and signal handlers need statics.
static MODES: OnceLock<[termios; 2]> = OnceLock::new();
static RAW: AtomicBool = AtomicBool::new(false);

/// Signals that end the process and that `on_termination` does not turn into an orderly exit.
const FATAL: [c_int; 14] = [
    libc::SIGQUIT,
    libc::SIGILL,
    libc::SIGTRAP,
    libc::SIGABRT,
    libc::SIGBUS,
    libc::SIGFPE,
    libc::SIGUSR1,
    libc::SIGSEGV,
    libc::SIGUSR2,
    libc::SIGALRM,
    libc::SIGXCPU,
    libc::SIGVTALRM,
    libc::SIGPROF,
    libc::SIGSYS,
];

/// Keeps standard input raw until it is dropped.
pub struct RawMode(());

impl RawMode {
    /// Returns `None` if standard input is no terminal. With `signals`, Ctrl-C and Ctrl-Z keep their meaning.
    pub fn enter(signals: bool) -> Option<Self> {
        let mut found = MaybeUninit::uninit();
        // SAFETY: tcgetattr fills the structure when it returns 0.
        let found = unsafe { (libc::tcgetattr(STDIN_FILENO, found.as_mut_ptr()) == 0).then(|| found.assume_init()) }?;
        MODES.get_or_init(|| {
            install_handlers();
            [found, raw(found, signals)]
        });
        RAW.store(true, Ordering::SeqCst);
        apply(true);
        Some(Self(()))
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        restore();
    }
}

/// Gives the terminal back for good. Safe in a signal handler.
pub fn restore() {
    apply(false);
    RAW.store(false, Ordering::SeqCst);
}

/// Output processing stays on, so that our own messages still start at the left margin.
fn raw(mut mode: termios, signals: bool) -> termios {
    use libc::{BRKINT, ECHO, ECHONL, ICANON, ICRNL, IEXTEN, IGNBRK, IGNCR, INLCR, ISIG, ISTRIP, IXON, PARMRK};
    mode.c_iflag &= !(IGNBRK | BRKINT | PARMRK | ISTRIP | INLCR | IGNCR | ICRNL | IXON);
    mode.c_lflag &= !(ECHO | ECHONL | ICANON | IEXTEN | if signals { 0 } else { ISIG });
    mode.c_cc[libc::VMIN] = 1;
    mode.c_cc[libc::VTIME] = 0;
    mode
}

fn apply(raw: bool) {
    let Some(modes) = MODES.get().filter(|_| RAW.load(Ordering::SeqCst)) else { return };
    // SAFETY: the pointer is to a valid termios, and the calls are async-signal-safe.
    unsafe {
        // A job in the background would be stopped for touching its terminal.
        let foreground = libc::tcgetpgrp(STDIN_FILENO);
        if foreground <= 0 || foreground == libc::getpgrp() {
            libc::tcsetattr(STDIN_FILENO, TCSANOW, &modes[usize::from(raw)]);
        }
    }
}

fn install_handlers() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        restore();
        report(panic);
    }));
    for signal in FATAL {
        handle(signal, on_fatal, libc::SA_RESETHAND | libc::SA_ONSTACK);
    }
    handle(libc::SIGTSTP, on_suspend, libc::SA_RESTART);
    handle(libc::SIGCONT, on_continue, libc::SA_RESTART);
}

fn handle(signal: c_int, handler: extern "C" fn(c_int), flags: c_int) {
    // SAFETY: a zeroed sigaction is valid, and the handlers make only async-signal-safe calls.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = handler as usize;
        action.sa_flags = flags;
        libc::sigaction(signal, &action, std::ptr::null_mut());
    }
}

extern "C" fn on_fatal(signal: c_int) {
    restore();
    // SAFETY: raise is async-signal-safe. SA_RESETHAND has put the default action back.
    unsafe { libc::raise(signal) };
}

extern "C" fn on_suspend(_: c_int) {
    apply(false);
    // SAFETY: raise is async-signal-safe.
    unsafe { libc::raise(libc::SIGSTOP) };
}

extern "C" fn on_continue(_: c_int) {
    apply(true);
}
