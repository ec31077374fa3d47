//! The host's choices. None of them changes a replay.

use std::fmt;
use std::path::PathBuf;

use retake_host::disk::Writes;
use retake_machine::{Input, Machine, Tier};

use crate::source::unix_time;

use crate::{Attachments, PerfMap};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Engine {
    #[default]
    Jit,
    Interpreter,
}

impl Engine {
    pub(crate) fn select(self, machine: &mut Machine) {
        machine.set_jit(self == Self::Jit);
    }
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Jit && Tier::jit_is_available() { "jit" } else { "interpreter" })
    }
}

/// How a live machine's clock relates to the wall's.
#[derive(Clone, Copy, Debug)]
pub struct Pacing {
    /// Change the cost of a step to keep the two clocks together: `shift=auto`.
    pub adjust_step_cost: bool,
    /// Idle waits take wall time: `sleep=on`.
    pub sleep: bool,
}

impl Default for Pacing {
    fn default() -> Self {
        Self { adjust_step_cost: true, sleep: true }
    }
}

/// What a live machine's real-time clock shows at power-on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ClockStart {
    #[default]
    Utc,
    Local,
    /// In seconds since 1970.
    At(i64),
}

impl ClockStart {
    pub(crate) fn input(self) -> Input {
        let now = unix_time();
        let (utc, nanos) = (now.as_secs() as i64, now.subsec_nanos());
        match self {
            Self::Utc => Input::WallClock { unix_seconds: utc, nanos },
            Self::Local => Input::WallClock { unix_seconds: utc + seconds_east_of_utc(utc), nanos },
            Self::At(unix_seconds) => Input::WallClock { unix_seconds, nanos: 0 },
        }
    }
}

fn seconds_east_of_utc(at: i64) -> i64 {
    // SAFETY: all zeros is a valid `tm`, and both pointers are to live values.
    unsafe {
        let mut local = std::mem::zeroed::<libc::tm>();
        libc::localtime_r(&at, &mut local);
        local.tm_gmtoff
    }
}

#[derive(Clone, Debug)]
pub struct Settings {
    /// What the user calls the machine.
    pub name: Option<String>,
    pub engine: Engine,
    pub pacing: Pacing,
    pub clock_start: ClockStart,
    /// The most bytes that a recording's index may take on disk. With 0, no index is read or written.
    pub index_budget: u64,
    /// The index may also take what memory the guest has beyond 1 GiB. Without that, one that fills a large memory
    /// gets no checkpoints, and each step back replays all that came since.
    pub index_grows_with_memory: bool,
    /// The most bytes that checkpoints may take in memory.
    pub memory_budget: u64,
    /// Where a live machine keeps its snapshots.
    pub snapshot_file: Option<PathBuf>,
    /// The kernel and the other files that the machine was made from, which no output may replace.
    pub boot_files: Vec<PathBuf>,
    /// A shutdown pauses a live machine instead of ending the session.
    pub stay_after_shutdown: bool,
    /// For diskettes that are put in while the machine runs.
    pub disk_writes: Writes,
    /// Images may have backing files outside their folders.
    pub follow_backing: bool,
    /// Stored in each recording that the session makes of a live machine.
    pub attachments: Attachments,
    /// Written when the session ends.
    pub perf_map: Option<PerfMap>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            name: None,
            engine: Engine::default(),
            pacing: Pacing::default(),
            clock_start: ClockStart::default(),
            index_budget: 4 << 30,
            index_grows_with_memory: true,
            memory_budget: 2 << 30,
            snapshot_file: None,
            boot_files: Vec::new(),
            stay_after_shutdown: false,
            disk_writes: Writes::Lasting,
            follow_backing: false,
            attachments: Attachments::default(),
            perf_map: None,
        }
    }
}
