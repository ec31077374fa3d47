//! `retake debug`: a paused replay with a gdb server, and gdb connected to it.

use std::ffi::OsString;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use retake_control::{Manners, Protocol};
use retake_host::{Address, Backend, CharDevice, ConsoleMode, Socket, Standby};
use retake_machine::Architecture;
use retake_timeline::{Session, Source};

use crate::launch::Launch;
use crate::moment::Moment;
use crate::questions::kernel_symbols_for_gdb;
use crate::report::tell;
use crate::servers::{MANNERS, Servers};
use crate::{confine, program};

/// Adds the commands `when` and `seek`.
const SCRIPT: &str = include_str!("debug.gdb");
/// What is in the private folder: the socket, that script, and the commands for before and after gdb connects.
const SOCKET: &str = "socket";
const SCRIPT_FILES: [&str; 3] = ["commands.gdb", "before.gdb", "after.gdb"];

pub fn run(
    source: &Source,
    session: &mut Session,
    at: Option<Moment>,
    listen: Option<Backend>,
    arguments: Vec<OsString>,
) -> Result<()> {
    let private = tempfile::Builder::new().prefix("retake").permissions(PermissionsExt::from_mode(0o700)).tempdir();
    let private = private.context("cannot create a temporary folder")?;
    let folder = private.path();
    let gdb = listen.is_none().then(|| Gdb::stand_by(session, folder, arguments)).transpose()?;
    let own_socket = Socket { address: Address::Unix(folder.join(SOCKET)), server: true, wait: false };
    let end = listen.unwrap_or(Backend::Socket(own_socket));
    session.file().into_iter().for_each(|recording| confine::debugger(recording, &end));

    let mut focus = program::debug::find(source, session)?;
    match (at, focus) {
        (Some(Moment::End), Some(focus)) => session.reach(focus.last)?,
        (Some(at), _) => session.reach(at.in_history_of(source))?,
        (None, _) => {}
    }
    if focus.take_if(|focus| !focus.covers(session.machine())).is_some() {
        tell("that step is outside the recorded program, so this is the whole machine");
    }
    let symbols = focus.map_or(Ok(Vec::new()), |focus| program::debug::symbols(focus, folder))?;
    let manners = Manners { focus, ..MANNERS };
    // From here on the terminal is gdb's, and no place for a progress bar.
    session.on_progress(|_, _| ());
    let Some(gdb) = gdb else {
        if let Backend::Socket(Socket { address, .. }) = &end
            && !matches!(address, Address::Tcp { port: 0, .. })
        {
            let message = format!("in gdb, type: target remote {address}");
            session.handle().post(move |_| tell(&message));
        }
        symbols.iter().for_each(|command| tell(&format!("for symbols, first type: {command}")));
        return serve(session, end, manners);
    };
    // Within one program, the kernel's names would only be mistaken for its own.
    let kernel = if focus.is_none() { kernel_symbols_for_gdb(session, folder)? } else { None };
    for (name, text) in SCRIPT_FILES.into_iter().zip([SCRIPT, &symbols.join("\n"), &kernel.unwrap_or_default()]) {
        fs::write(folder.join(name), format!("{text}\n"))
            .with_context(|| format!("cannot write to {}", folder.display()))?;
    }
    gdb.debug(session, end, Manners { resume_on_detach: false, ..manners })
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

/// It is made ready before any guest code runs, since a confined process starts no program.
struct Gdb {
    name: String,
    program: Standby,
}

impl Gdb {
    fn stand_by(session: &Session, folder: &Path, arguments: Vec<OsString>) -> Result<Self> {
        let chosen = std::env::var_os("RETAKE_GDB").filter(|name| !name.is_empty());
        let path = chosen.map_or_else(|| usual_gdb(session).into(), PathBuf::from);
        let [script, before, after] = SCRIPT_FILES.map(|name| folder.join(name));
        let connect = OsString::from_iter(["target remote ".as_ref(), folder.join(SOCKET).as_os_str()]);
        let program = Standby::new(&path, |gdb| {
            gdb.args(["-q", "-ix"]).arg(script).arg("-x").arg(before);
            gdb.arg("-ex").arg(connect).arg("-x").arg(after).args(arguments)
        });
        let name = path.display().to_string();
        Ok(Self {
            program: program.with_context(|| format!("cannot start {name} (install it, or use --listen)"))?,
            name,
        })
    }

    fn debug(self, session: &mut Session, end: Backend, manners: Manners) -> Result<()> {
        retake_host::ignore_ctrl_c();
        let handle = session.handle();
        let child = thread::spawn(move || {
            // The first call is answered once the server listens.
            let outcome = handle.call(|_| ()).map_err(anyhow::Error::from).and_then(|()| self.run());
            handle.quit();
            outcome
        });
        let served = serve(session, end, manners);
        if served.is_err() {
            // If the session never ran, the thread still waits for it.
            session.quit();
            let _ = session.run();
        }
        served.and(child.join().expect("waiting for gdb does not panic"))
    }

    fn run(self) -> Result<()> {
        let status = self.program.run().with_context(|| format!("cannot start {}", self.name))?;
        ensure!(status.success(), "{} ended with {status}", self.name);
        Ok(())
    }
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
