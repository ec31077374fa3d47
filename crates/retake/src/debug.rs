//! `retake debug`: a paused replay with a gdb server, and gdb connected to it.

use std::ffi::OsString;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::str::FromStr;
use std::thread;

use anyhow::{Context, Result, ensure};
use retake_control::{Manners, Protocol};
use retake_host::{Address, Backend, CharDevice, ConsoleMode, Socket};
use retake_machine::{Architecture, Step};
use retake_timeline::{Handle, Session, Source};

use crate::launch::Launch;
use crate::program;
use crate::questions::kernel_symbols_for_gdb;
use crate::report::tell;
use crate::servers::{MANNERS, Servers};

/// Adds the commands `when` and `seek`.
const SCRIPT: &str = include_str!("debug.gdb");

#[derive(Clone, Copy)]
pub enum Moment {
    Step(Step),
    End,
}

impl FromStr for Moment {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "end" => Ok(Self::End),
            _ => text.parse().map(|step| Self::Step(Step(step))).map_err(|_| "this is neither a step nor `end`"),
        }
    }
}

pub fn run(
    source: &Source,
    session: &mut Session,
    at: Option<Moment>,
    listen: Option<Backend>,
    arguments: Vec<OsString>,
) -> Result<()> {
    let files = tempfile::tempdir().context("cannot create a temporary folder")?;
    let mut focus = program::debug::find(source, session)?;
    match (at, session.history()) {
        (Some(Moment::Step(step)), _) => session.reach(step)?,
        (Some(Moment::End), Some(history)) => session.reach(focus.map_or(*history.end(), |focus| focus.last))?,
        _ => {}
    }
    if focus.take_if(|focus| !focus.covers(session.machine())).is_some() {
        tell("that step is outside the recorded program, so this is the whole machine");
    }
    let symbols = focus.map_or(Ok(Vec::new()), |focus| program::debug::symbols(focus, files.path()))?;
    let manners = Manners { focus, ..MANNERS };
    // From here on the terminal is gdb's, and no place for a progress bar.
    session.on_progress(|_, _| ());
    match listen {
        Some(end) => {
            if let Backend::Socket(Socket { address, .. }) = &end
                && !matches!(address, Address::Tcp { port: 0, .. })
            {
                let message = format!("in gdb, type: target remote {address}");
                session.handle().post(move |_| tell(&message));
            }
            symbols.iter().for_each(|command| tell(&format!("for symbols, first type: {command}")));
            serve(session, end, manners)
        }
        None => with_gdb(session, manners, &symbols, arguments),
    }
}

/// The terminal's keys are left alone: they are gdb's.
fn serve(session: &mut Session, end: Backend, manners: Manners) -> Result<()> {
    let console = CharDevice::standard_output()?;
    if !matches!(end, Backend::Stdio { .. }) {
        session.connect_serial(0, console.clone());
    }
    let servers = Servers { ends: vec![(Protocol::Gdb, end)], on_console: false, manners };
    Launch { serial: Vec::new(), paused: true, servers, ..Launch::on_terminal(ConsoleMode::watching()) }
        .run(session)?;
    console.output.drain().context("cannot write the guest's output")
}

fn with_gdb(session: &mut Session, manners: Manners, symbols: &[String], arguments: Vec<OsString>) -> Result<()> {
    let private = tempfile::Builder::new().prefix("retake").permissions(PermissionsExt::from_mode(0o700)).tempdir();
    let folder = private.context("cannot create a temporary folder")?;
    let (socket, script) = (folder.path().join("socket"), folder.path().join("commands.gdb"));
    std::fs::write(&script, SCRIPT).with_context(|| format!("cannot write {}", script.display()))?;
    let mut gdb = Command::new(std::env::var_os("RETAKE_GDB").unwrap_or_else(|| usual_gdb(session).into()));
    gdb.args(symbols.iter().flat_map(|command| ["-ex", command]));
    gdb.args(["-q", "-ix"]).arg(script).args(["-ex", &format!("target remote {}", socket.display())]);
    // Within one program, the kernel's names would only be mistaken for its own.
    let kernel = if manners.focus.is_none() { kernel_symbols_for_gdb(session, folder.path())? } else { None };
    gdb.args(kernel.iter().flat_map(|command| ["-ex", command])).args(arguments);
    retake_host::leave_ctrl_c_to(&mut gdb);

    let handle = session.handle();
    let child = thread::spawn(move || {
        let outcome = run_gdb(&handle, gdb);
        handle.quit();
        outcome
    });
    let end = Backend::Socket(Socket { address: Address::Unix(socket), server: true, wait: false });
    let served = serve(session, end, Manners { resume_on_detach: false, ..manners });
    if served.is_err() {
        // If the session never ran, the thread still waits for it.
        session.quit();
        let _ = session.run();
    }
    served.and(child.join().expect("waiting for gdb does not panic"))
}

/// Debian's plain gdb knows only the host's architecture. Other systems have one gdb for all.
fn usual_gdb(session: &Session) -> &'static str {
    const MULTIARCH: &str = "gdb-multiarch";
    let is_foreign =
        (session.machine().description().architecture == Architecture::Aarch64) != cfg!(target_arch = "aarch64");
    let path = std::env::var_os("PATH").unwrap_or_default();
    if is_foreign && std::env::split_paths(&path).any(|folder| folder.join(MULTIARCH).is_file()) {
        MULTIARCH
    } else {
        "gdb"
    }
}

fn run_gdb(handle: &Handle, mut gdb: Command) -> Result<()> {
    // The first call is answered once the server listens.
    handle.call(|_| ())?;
    let name = gdb.get_program().display().to_string();
    let status = gdb.status().with_context(|| format!("cannot start {name} (install it, or use --listen)"))?;
    ensure!(status.success(), "{name} ended with {status}");
    Ok(())
}
