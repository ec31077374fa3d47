//! Messages, progress and exit statuses. Ours go to standard error, so that standard output is the guest's.

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

const EXIT_ERROR: u8 = 1;
const EXIT_USAGE: u8 = 2;
const EXIT_DIVERGED: u8 = 3;

/// A mistake in the command line.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

/// The status of a recorded program, which is ours too. It needs no message.
#[derive(Debug, thiserror::Error)]
#[error("the program exited with status {0}")]
pub struct ExitStatus(pub u8);

pub fn conclude(outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    if let Some(ExitStatus(status)) = error.downcast_ref() {
        return ExitCode::from(*status);
    }
    tell(&format!("{error:#}"));
    ExitCode::from(match error.downcast_ref() {
        Some(retake_timeline::Error::Diverged(_)) => EXIT_DIVERGED,
        _ if error.is::<Usage>() => EXIT_USAGE,
        _ => EXIT_ERROR,
    })
}

/// One line for the user.
pub fn tell(message: &str) {
    // With standard error gone there is nobody to tell.
    let _ = io::stderr().write_all(format!("retake: {}\n", printable(message)).as_bytes());
}

/// Writes an answer to standard output. A reader that has left is no error.
pub fn answer(text: &str) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => anyhow::bail!("standard output: {error}"),
        _ => Ok(()),
    }
}

/// Spells out control characters, which text from a file or a guest could use to drive the terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() }).collect()
}

/// Shows how far long work has come: a bar on a terminal, and otherwise a line now and then.
pub struct Progress {
    label: &'static str,
    bar: Option<ProgressBar>,
    next_report: Mutex<Instant>,
}

impl Progress {
    pub fn new(label: &'static str) -> Self {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}% ({eta} left)").ok();
        let bar = style.filter(|_| io::stderr().is_terminal());
        let bar = bar.map(|style| ProgressBar::no_length().with_style(style).with_message(label));
        let quiet = Duration::from_secs(if bar.is_some() { 1 } else { 10 });
        Self { label, bar, next_report: Mutex::new(Instant::now() + quiet) }
    }

    /// Takes the bar off the screen while something else is written there.
    pub fn out_of_the_way(&self, write: impl FnOnce()) {
        match self.bar.as_ref().filter(|bar| bar.length().is_some()) {
            Some(bar) => bar.suspend(write),
            None => write(),
        }
    }

    pub fn update(&self, done: u64, total: u64) {
        let Ok(mut next_report) = self.next_report.lock() else { return };
        match &self.bar {
            _ if Instant::now() < *next_report => {}
            Some(bar) if done >= total => bar.finish_and_clear(),
            Some(bar) => {
                bar.set_length(total);
                bar.set_position(done);
            }
            None => {
                tell(&format!("{}: {:.0}%", self.label, done as f64 * 100.0 / total.max(1) as f64));
                *next_report = Instant::now() + Duration::from_secs(10);
            }
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}
