//! `retake demo`: records a story that differs on every run, replays it, and compares the two.

use std::io::{self, Write};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use indicatif::{HumanBytes, HumanCount};
use retake_host::{CharDevice, ConsoleMode};
use retake_machine::Shutdown;
use retake_timeline::{Exit, Session, Settings, Source, Summary};

use crate::cli::MachineOptions;
use crate::commands::boot;
use crate::launch::{Destination, Launch};
use crate::report::tell;
use crate::{guest, places};

/// Keeps a copy of the guest's console.
#[derive(Clone, Default)]
struct Transcript(Arc<Mutex<Vec<u8>>>);

impl Write for Transcript {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().map_err(|_| io::ErrorKind::Other)?.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[derive(PartialEq)]
struct Take {
    console: Vec<u8>,
    hash: String,
}

pub fn run(settings: Settings) -> Result<()> {
    let story = MachineOptions { append: Some(guest::STORY.into()), ..MachineOptions::default() };
    let session = boot(story, settings.clone())?;
    let path = places::new_recording("demo")?;
    tell("take one: booting Linux and recording it");
    let recorded = perform(session, Some(Destination::File(path.clone())))?;
    tell("take two: replaying the file, with no clock and no randomness from the host");
    let replayed = perform(Session::replay(Source::open(&path)?, settings)?, None)?;
    ensure!(recorded == replayed, "the replay of {} differs from its recording", path.display());
    let recording = Summary::open(&path)?.recording;
    tell(&format!(
        "both agree: the same {} bytes of output, and the same machine after {} steps (hash {})",
        recorded.console.len(),
        HumanCount(recording.last_step()),
        recorded.hash
    ));
    tell(&format!("{} holds it all; inputs and hashes take {}", path.display(), HumanBytes(recording.log_bytes())));
    tell("try next: `retake replay` for that story again, `retake info` to describe it, `retake record` for a shell");
    Ok(())
}

fn perform(mut session: Session, record: Option<Destination>) -> Result<Take> {
    let (began, transcript) = (Instant::now(), Transcript::default());
    let copy = CharDevice::output_only(transcript.clone());
    session.connect_serial(0, copy.clone());
    match (Launch { record, ..Launch::on_terminal(ConsoleMode::watching()) }).run(&mut session)? {
        Exit::Shutdown(Shutdown::PowerOff) | Exit::EndOfRecording => {}
        Exit::Shutdown(_) => bail!("the guest crashed before the end of its story"),
        Exit::Quit => bail!("the demo was interrupted"),
    }
    copy.output.drain()?;
    tell(&format!("that took {:.1} s", began.elapsed().as_secs_f64()));
    let console = transcript.0.lock().map(|bytes| bytes.clone()).unwrap_or_default();
    Ok(Take { console, hash: session.hash() })
}
