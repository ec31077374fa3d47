//! `retake record -- PROGRAM`: runs a program of this host in a guest, as if it ran here, and records it.

pub mod debug;
mod elf;
mod files;
mod guest;
mod stored;
mod streams;
mod surroundings;

use std::cell::RefCell;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use retake_host::CharDevice;
use retake_introspect::auto::{BinaryName, Recorder, Status, Trigger};
use retake_introspect::linux::Courier;
use retake_machine::Input;
use retake_timeline::{Exit, Session, Settings, Source};

use self::files::Files;
use self::streams::Wiring;
use crate::auto::{AutoOptions, Output};
use crate::cli::MachineOptions;
use crate::launch::Launch;
use crate::report::ExitStatus;

/// As a shell reports a writer whose reader has left.
const KILLED_BY_SIGPIPE: u8 = 128 + 13;
/// When a part has been saved, the guest runs this much longer, so that the output so far gets out.
const LAST_OUTPUT: Duration = Duration::from_millis(100);

pub fn record(
    options: &AutoOptions,
    machine: &MachineOptions,
    output: Option<PathBuf>,
    launch: Launch,
    mut settings: Settings,
) -> Result<()> {
    let (part, name) = (options.trigger()?, &options.program[0]);
    let mut files = Files::default();
    let found = files::find_program(name).and_then(|path| Ok((files.add_program(&path)?, path)));
    let (executable, path) = found.with_context(|| format!("cannot run {}", name.display()))?;
    for file in &options.files {
        files.add_tree(file).with_context(|| format!("cannot give the guest {}", file.display()))?;
    }
    let input = streams::input_file(files::MAX_BYTES - files.bytes).context("cannot read standard input")?;
    let wiring = Wiring::of_host(input.is_some());
    for path in surroundings::paths(io::stdout().is_terminal() || io::stderr().is_terminal()) {
        // The program could not read it here either.
        let _ = files.add_tree(&path);
    }
    let folder = std::env::current_dir().unwrap_or("/".into());
    files.folders.insert(folder.clone());
    output.as_ref().map_or(Ok(()), |output| crate::places::refuse_to_overwrite(output, files.regular.keys()))?;
    let output = Output::new(output, &path.file_name().unwrap_or_default().to_string_lossy())?;
    let whole = BinaryName::new(path.as_os_str().as_bytes()).map(Trigger::Launch).map_err(anyhow::Error::msg)?;
    let is_whole = part.is_none();
    let plan = options.plan(part.unwrap_or(whole), &output);
    plan.check()?;

    settings.attachments = stored::attach(&files, &executable);
    let architecture = files.architecture(&executable)?;
    ensure!(
        machine.arch.is_none_or(|asked| asked == architecture),
        "--arch: the program is for {}",
        architecture.name()
    );
    let mut session =
        guest::resume(architecture, machine, files.bytes + input.as_ref().map_or(0, Vec::len) as u64, settings)?;
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    session.apply(&Input::Entropy { seed: random()? })?;
    session.apply(&Input::WallClock { unix_seconds: now.as_secs() as i64, nanos: now.subsec_nanos() })?;
    let parcel = parcel(&files, &order(&path, &options.program, &folder, wiring, now), &input.unwrap_or_default())?;

    let (console, handle) = (guest::Console::default(), session.handle());
    let console_port = console.connect(&mut session, "status", move || handle.quit());
    console_port.input.push(format!("{} {}\n", Courier::BLOCK, parcel.len().div_ceil(Courier::BLOCK)).as_bytes());
    let orders = console_port.input.clone();
    retake_host::divert_first_termination(move |signal| orders.push(format!("{signal}\n").as_bytes()));
    let listener = output.listener(|session| {
        let handle = session.handle();
        std::thread::spawn(move || (std::thread::sleep(LAST_OUTPUT), handle.quit()));
    });
    let failure = Rc::new(RefCell::new(None));
    let noted = failure.clone();
    Courier::send(&mut session, parcel, move |session, delivered| {
        if let Err(error) =
            delivered.map_err(anyhow::Error::from).and_then(|()| Ok(Recorder::arm(session, plan, listener)?))
        {
            noted.replace(Some(error));
            session.quit();
        }
    });
    let streams = wiring.connect(&mut session)?;
    let exit = Launch { serial: Vec::new(), ..launch }.run(&mut session);
    let reader_left = streams.finish().context("cannot write the program's output")?;
    console_port.output.drain()?;

    let exit = failure.take().map_or(exit, Err)?;
    ensure!(
        console.said("failed").is_none(),
        "the files did not fit the guest (see --memory): {}",
        console.last_words()
    );
    let saved = output.conclude();
    if exit != Exit::Quit && (is_whole || saved.is_err()) {
        bail!("the guest has died: {}", console.last_words());
    }
    let status = match (saved?, console.said("status").and_then(|status| status.parse().ok())) {
        _ if !is_whole => 0,
        (_, Some(status)) => status,
        _ if reader_left => KILLED_BY_SIGPIPE,
        (Status::RecordTimeout, _) => 0,
        _ => bail!("the program was stopped before its end, and is recorded up to there"),
    };
    if status == 0 { Ok(()) } else { Err(ExitStatus(status).into()) }
}

/// Has the replay of a program's recording show its errors too. They must be drained at the end.
pub fn connect_errors(source: &Source, session: &mut Session) -> io::Result<Option<CharDevice>> {
    if !stored::is_attached(source.attachments()) {
        return Ok(None);
    }
    let device = CharDevice::output_only(File::from(io::stderr().as_fd().try_clone_to_owned()?));
    session.connect_serial(guest::ERROR_PORT, device.clone());
    Ok(Some(device))
}

fn random() -> io::Result<[u8; 32]> {
    let mut seed = [0; 32];
    File::open("/dev/urandom")?.read_exact(&mut seed).map(|()| seed)
}

fn parcel(files: &Files, order: &[u8], input: &[u8]) -> Result<Vec<u8>> {
    let mut archive = tar::Builder::new(Vec::new());
    for (name, contents) in [(".retake/seed", &random()?[..]), (".retake/order", order), (".retake/input", input)] {
        archive.append_data(&mut files::header(tar::EntryType::Regular, 0o600, contents.len()), name, contents)?;
    }
    files.pack(&mut archive)?;
    Ok(archive.into_inner()?)
}

/// The commands that the guest's first process runs. Their status is the program's.
fn order(path: &Path, words: &[OsString], folder: &Path, wiring: Wiring, now: Duration) -> Vec<u8> {
    let mut run = [b"cd ", &quoted(folder)[..], b"; unset PATH HOME TERM OLDPWD PWD SHLVL\n"].concat();
    for (name, value) in std::env::vars_os().filter(|(name, _)| is_shell_name(name)) {
        run.extend([b"export ", name.as_bytes(), b"=", &quoted(value), b"\n"].concat());
    }
    run.extend([b"exec -a ", &quoted(&words[0])[..], b" ", &quoted(path)].concat());
    words[1..].iter().for_each(|word| run.extend([b" ", &quoted(word)[..]].concat()));
    // The redirections come first, since the environment can hold a variable of any name.
    let run = [format!("(exec {}\n", wiring.redirections()).as_bytes(), &run, b")\n"].concat();
    let clock = format!("date -s @{} >/dev/null\n", now.as_secs() + u64::from(now.subsec_millis() >= 500));
    if !wiring.is_interactive {
        return [clock.as_bytes(), &run].concat();
    }
    // The terminal is hung up when the session's leader ends, so that waits until all has been sent.
    let (rows, columns) = console::Term::stdout().size();
    let before = format!("port=$1; stty sane -onlcr rows {rows} cols {columns}; trap : HUP INT QUIT TERM\n");
    let session = [before.as_bytes(), &run, b"status=$?; stty clocal; exit $status\n"].concat();
    let start = "if [ \"$1\" = \"\" ]; then\n";
    let lead = "setsid -c sh /.retake/order \"$port\" <>\"$port\"0\nelse\n";
    [start.as_bytes(), clock.as_bytes(), lead.as_bytes(), &session, b"fi\n"].concat()
}

fn is_shell_name(name: &OsStr) -> bool {
    let name = name.as_bytes();
    name.first().is_some_and(|first| !first.is_ascii_digit())
        && name.iter().all(|&c| c.is_ascii_alphanumeric() || c == b'_')
}

fn quoted(text: impl AsRef<OsStr>) -> Vec<u8> {
    let pieces: Vec<_> = text.as_ref().as_bytes().split(|&byte| byte == b'\'').collect();
    [b"'", &pieces.join(&br"'\''"[..])[..], b"'"].concat()
}
