//! The guest that runs a host's program: booted once, and from then on resumed from a snapshot in the cache.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result, bail};
use retake_host::CharDevice;
use retake_machine::{Architecture, BootImages, Description};
use retake_timeline::{Arrival, Pacing, Session, Settings, Source};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::streams::Tap;
use crate::cli::MachineOptions;
use crate::report::tell;
use crate::{commands, disks, guest, images, places};

pub const OUTPUT_PORT: u8 = 0;
pub const ERROR_PORT: u8 = 1;
const CONSOLE_PORT: u8 = 2;
pub const INPUT_PORT: u8 = 3;

const COMMAND_LINE: &str = "quiet panic=-1";
/// What the guest needs beside its files. Its memory grows by doubling, so that few snapshots are needed.
const SPARE_MIB: u64 = 448;
const MAX_BOOT_STEPS: u64 = 20_000_000_000;
const KEPT_SNAPSHOTS: usize = 8;
/// How much of the console is kept for messages.
const TAIL_BYTES: usize = 16 << 10;

/// The end of what the guest's kernel and first process have printed.
#[derive(Clone, Default)]
pub struct Console(Arc<Mutex<Vec<u8>>>);

impl Console {
    /// Calls `then` when the first process has said `word`.
    pub fn connect(
        &self,
        session: &mut Session,
        word: &'static str,
        then: impl FnOnce() + Send + 'static,
    ) -> CharDevice {
        let (console, mut then) = (self.clone(), Some(then));
        let device = CharDevice::output_only(Tap(move |bytes: &[u8]| {
            let mut tail = console.0.lock().unwrap_or_else(PoisonError::into_inner);
            let excess = tail.len().saturating_sub(TAIL_BYTES);
            tail.drain(..excess);
            tail.extend_from_slice(bytes);
            drop(tail);
            then.take_if(|_| console.said(word).is_some()).into_iter().for_each(|then| then());
            Ok(bytes.len())
        }));
        session.connect_serial(CONSOLE_PORT, device.clone());
        device
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.0.lock().unwrap_or_else(PoisonError::into_inner)).into()
    }

    /// The rest of the whole line in which the first process has said `word`.
    pub fn said(&self, word: &str) -> Option<String> {
        Some(self.text().split_once(&format!("retake {word}"))?.1.split_once('\n')?.0.trim().into())
    }

    /// The line that best tells what went wrong.
    pub fn last_words(&self) -> String {
        let text = self.text();
        let mut lines = text.lines().filter(|line| !line.trim().is_empty() && !line.starts_with("retake "));
        lines.clone().find(|line| line.contains("Kernel panic")).or(lines.next_back()).unwrap_or("no message").into()
    }
}

/// A paused guest that waits for its order, with room for files of this size.
pub fn resume(
    architecture: Architecture,
    options: &MachineOptions,
    file_bytes: u64,
    settings: Settings,
) -> Result<Session> {
    let console = architecture.board().linux_console(CONSOLE_PORT);
    let mut images = BootImages {
        kernel: images::read("kernel", options.kernel.as_deref())?,
        command_line: format!("console={console} {COMMAND_LINE} {}", options.append.as_deref().unwrap_or_default()),
        ..BootImages::default()
    };
    guest::complete_with(architecture, &mut images, include_bytes!("agent.sh"), false)?;
    let memory_mib = options.memory.unwrap_or((SPARE_MIB + (file_bytes >> 20) * 3 / 2).next_power_of_two() as u32);
    let usual = commands::describe(options, Description::new(architecture));
    let description = Description { memory_mib, serial_ports: 4, no_reboot: true, drives: Vec::new(), ..usual };

    let about = format!("{} {description:?} {}", env!("CARGO_PKG_VERSION"), images.command_line);
    let key =
        [about.as_bytes(), &images.kernel, &images.initrd].iter().fold(0, |seed, part| xxh3_64_with_seed(part, seed));
    let folder = places::cache()?.join("booted");
    let path = folder.join(format!("{key:016x}.rr"));
    let open = || Session::live_from(Source::open(&path)?, settings.clone());
    // One that is damaged, or that this build cannot restore, is made again.
    open().or_else(|_| {
        let lock =
            fs::create_dir_all(&folder).and_then(|()| File::open(&folder)).and_then(|lock| lock.lock().map(|()| lock));
        let _lock = lock.with_context(|| format!("cannot lock {}", folder.display()))?;
        open().or_else(|_| {
            forget_oldest(&folder);
            boot(description, images, &settings, &path)?;
            Ok(open()?)
        })
    })
}

fn forget_oldest(folder: &Path) {
    let files = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut dated: Vec<_> =
        files.filter_map(|file| Some((file.metadata().ok()?.modified().ok()?, file.path()))).collect();
    dated.sort();
    dated.iter().rev().skip(KEPT_SNAPSHOTS - 1).for_each(|(_, path)| drop(fs::remove_file(path)));
}

/// The snapshot is a recording of no length, so that those made from it copy its pages as they are stored.
fn boot(description: Description, images: BootImages, settings: &Settings, path: &Path) -> Result<()> {
    if io::IsTerminal::is_terminal(&io::stderr()) {
        tell("booting the guest, once");
    }
    let pacing = Pacing { adjust_step_cost: false, sleep: true };
    let settings = Settings { pacing, engine: settings.engine, index_budget: 0, ..Settings::default() };
    let (mut session, console) = (disks::power_on(description, images, Vec::new(), settings)?, Console::default());
    let handle = session.handle();
    let device = console.connect(&mut session, "ready", move || handle.interrupt());
    let arrival = session.advance(session.position() + MAX_BOOT_STEPS, &mut |_, _| false)?;
    device.output.drain()?;
    if arrival != Arrival::Cancelled {
        bail!("the guest did not boot: {}", console.last_words());
    }
    session.record(path)?;
    Ok(session.end_record()?)
}
