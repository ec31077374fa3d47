//! `retake record` with a recorder that starts and stops by itself.

use std::cell::RefCell;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Args;
use retake_introspect::auto::{Autorun, BinaryName, Plan, Recorder, Report, Status, Trigger};
use retake_timeline::Session;

use crate::cli::MachineOptions;
use crate::places;
use crate::report::{Usage, tell};

#[derive(Args)]
#[command(next_help_heading = "Recording a part")]
pub struct AutoOptions {
    /// Record the program whose path ends in NAME, from its entry point to its end
    #[arg(long, value_name = "NAME", group = "trigger")]
    pub binary: Option<OsString>,
    /// Record what the guest marks with assembly stubs
    #[arg(long, group = "trigger")]
    pub asm_stub: bool,
    /// How long to wait for the record to start; 0 is for ever [default: 300]
    #[arg(long, value_name = "SECONDS", value_parser = seconds, requires = "trigger")]
    pub timeout_start: Option<Duration>,
    /// When to stop and save it; 0 is never [default: 60, and 0 for a PROGRAM as a whole]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub timeout_record: Option<Duration>,
    /// A file for the guest: beside PROGRAM under its own path, or else on the autorun CD
    #[arg(long = "file", value_name = "FILE")]
    pub files: Vec<PathBuf>,
    /// What the autorun CD starts: one of its files, a program in the guest, or a command
    #[arg(long, value_name = "NAME", requires = "trigger", conflicts_with = "program")]
    pub autorun: Option<String>,
    /// Command-line text to follow that
    #[arg(long, value_name = "TEXT", requires = "autorun", allow_hyphen_values = true)]
    pub autorun_arg: Vec<String>,
    /// A program of this host, to run in the default guest
    #[arg(last = true, value_name = "PROGRAM", conflicts_with_all = ["initrd", "disk", "cdrom", "net"])]
    pub program: Vec<OsString>,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).ok_or("this is no span of seconds")
}

impl AutoOptions {
    pub fn trigger(&self) -> Result<Option<Trigger>, Usage> {
        let refusal = |reason| Usage(format!("--binary: {reason}"));
        match &self.binary {
            Some(name) => Ok(Some(Trigger::Binary(BinaryName::new(name.clone().into_vec()).map_err(refusal)?))),
            None if self.asm_stub => Ok(Some(Trigger::Stubs)),
            None if self.program.is_empty() && (self.timeout_record.is_some() || !self.files.is_empty()) => {
                Err(Usage("--file and --timeout-record need --binary, --asm-stub or a PROGRAM".into()))
            }
            None => Ok(None),
        }
    }

    pub fn plan(&self, trigger: Trigger, output: &Output) -> Plan {
        let mut plan = Plan::new(trigger, output.path.clone());
        if matches!(plan.trigger, Trigger::Launch(_)) {
            (plan.timeout_start, plan.timeout_record) = (None, None);
        }
        let chosen = |own: Option<Duration>, usual| own.or(usual).filter(|span| !span.is_zero());
        plan.timeout_start = chosen(self.timeout_start, plan.timeout_start);
        plan.timeout_record = chosen(self.timeout_record, plan.timeout_record);
        plan
    }

    /// Refuses files for a CD that the guest could never read.
    pub fn check_disc(&self, machine: &MachineOptions) -> Result<(), Usage> {
        let reason = match (&machine.kernel, machine.disks.disk.is_empty(), &machine.disks.cdrom) {
            _ if self.autorun.is_none() && self.files.is_empty() => return Ok(()),
            (None, true, Some(_)) => "their CD would take the place of the one that the machine boots from",
            (None, true, None) if machine.initrd.is_none() => {
                "the default guest reads no CD; use `retake record -- PROGRAM`"
            }
            _ => return Ok(()),
        };
        Err(Usage(format!("--file and --autorun: {reason}")))
    }

    fn autorun(&self) -> Result<Option<Autorun>> {
        let named = |path: &PathBuf| {
            let name = path.file_name().and_then(|name| name.to_str());
            Ok((
                name.with_context(|| format!("{} has no name that a CD can hold", path.display()))?.into(),
                path.clone(),
            ))
        };
        let files = self.files.iter().map(named).collect::<Result<Vec<_>>>()?;
        let is_wanted = self.autorun.is_some() || !files.is_empty();
        Ok(is_wanted.then(|| Autorun { binary: self.autorun.clone(), arguments: self.autorun_arg.clone(), files }))
    }
}

/// Where a record is to be saved, and how its recorder has fared.
pub struct Output {
    path: PathBuf,
    /// We have chosen the name, and hold it with an empty file.
    is_claimed: bool,
    last: Rc<RefCell<Option<Report>>>,
}

impl Output {
    pub fn new(named: Option<PathBuf>, stem: &str) -> Result<Self> {
        let is_claimed = named.is_none();
        Ok(Self { path: named.map_or_else(|| places::new_recording(stem), Ok)?, is_claimed, last: Rc::default() })
    }

    /// A listener for the recorder, which calls `finish` when that is done.
    pub fn listener<F: Fn(&mut Session) + 'static>(&self, finish: F) -> impl FnMut(&mut Session, &Report) + use<F> {
        let last = self.last.clone();
        move |session, report| {
            last.replace(Some(report.clone()));
            if report.status.is_final() {
                finish(session);
            }
        }
    }

    /// Fails unless the record has been saved.
    pub fn conclude(&self) -> Result<Status> {
        let Some(Report { status, fail_reason }) = self.last.take() else { bail!("nothing was recorded") };
        let reason = fail_reason.unwrap_or_default();
        match status {
            Status::RecordCompleted => {}
            Status::RecordTimeout => tell("the time for the record is up, so it ends here (see --timeout-record)"),
            Status::Aborted => bail!("the record was aborted: {reason}"),
            _ => bail!("nothing was recorded: {reason}"),
        }
        places::note_latest(&self.path);
        if self.is_claimed && std::io::IsTerminal::is_terminal(&std::io::stderr()) {
            tell(&format!("recorded to {}", self.path.display()));
        }
        Ok(status)
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        if self.is_claimed && self.path.metadata().is_ok_and(|file| file.len() == 0) {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}

/// Records a part of a whole machine, which `run` runs.
pub fn record(
    options: &AutoOptions,
    trigger: Trigger,
    output: Option<PathBuf>,
    mut session: Session,
    run: impl FnOnce(&mut Session) -> Result<()>,
) -> Result<()> {
    let output = Output::new(output, "part")?;
    let mut plan = options.plan(trigger, &output);
    plan.disc = options.autorun()?.map(|autorun| autorun.burn(&plan.file)).transpose()?;
    Recorder::arm(&mut session, plan, output.listener(Session::quit))?;
    run(&mut session)?;
    output.conclude().map(drop)
}
