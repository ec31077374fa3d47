//! Writes rows in large pieces, yet soon after they come.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::ops::ControlFlow::{Break, Continue};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use retake_introspect::questions::Flow;
use serde::Serialize;

use crate::report::Progress;

const PIECE_BYTES: usize = 64 << 10;
const LONGEST_DELAY: Duration = Duration::from_millis(20);

/// A row that can be shown to people.
pub trait Table: Serialize {
    fn heading(out: &mut Vec<u8>) -> io::Result<()>;

    fn line(&self, out: &mut Vec<u8>) -> io::Result<()>;
}

pub struct Printer {
    file: File,
    name: String,
    /// A progress bar may be on the same screen, so rows are written only on a tick, which hides it.
    is_terminal: bool,
    waiting: Vec<u8>,
    flushed: Instant,
    failure: Option<io::Error>,
}

impl Printer {
    pub fn new(file: File, name: String) -> Self {
        let is_terminal = file.is_terminal();
        Self { file, name, is_terminal, waiting: Vec::new(), flushed: Instant::now(), failure: None }
    }

    pub fn standard_output() -> Result<Self> {
        let file = io::stdout().as_fd().try_clone_to_owned().context("standard output")?;
        Ok(Self::new(file.into(), "standard output".into()))
    }

    /// After a failure, which [`Self::finish`] reports, it asks for no more.
    pub fn write(&mut self, fill: impl FnOnce(&mut Vec<u8>) -> io::Result<()>) -> Flow {
        self.failure = self.failure.take().or_else(|| fill(&mut self.waiting).err());
        if self.waiting.len() >= PIECE_BYTES && !self.is_terminal {
            self.flush();
        }
        self.flow()
    }

    pub fn tick(&mut self, progress: &Progress) -> Flow {
        if self.waiting.len() >= PIECE_BYTES || !self.waiting.is_empty() && self.flushed.elapsed() >= LONGEST_DELAY {
            progress.out_of_the_way(|| self.flush());
        }
        self.flow()
    }

    fn flow(&self) -> Flow {
        if self.failure.is_some() { Break(()) } else { Continue(()) }
    }

    fn flush(&mut self) {
        self.failure = self.failure.take().or_else(|| self.file.write_all(&self.waiting).err());
        self.waiting.clear();
        self.flushed = Instant::now();
    }

    /// A reader that has left is no error.
    pub fn finish(mut self) -> Result<()> {
        self.flush();
        let failure = self.failure.filter(|error| error.kind() != io::ErrorKind::BrokenPipe);
        failure.map_or(Ok(()), Err).with_context(|| format!("cannot write {}", self.name))
    }
}

/// One line. JSON allows DEL and the C1 controls in strings, and terminals obey them, so they are escaped too.
pub fn json(row: &impl Serialize, out: &mut Vec<u8>) -> io::Result<()> {
    let start = out.len();
    serde_json::to_writer(&mut *out, row)?;
    if !out[start..].is_ascii() || out[start..].contains(&0x7f) {
        for character in String::from_utf8_lossy(&out.split_off(start)).chars() {
            match character.is_control() {
                true => write!(out, "\\u{:04x}", u32::from(character))?,
                false => write!(out, "{character}")?,
            }
        }
    }
    out.write_all(b"\n")
}
