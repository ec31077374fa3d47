//! QMP's commands. Each claims its arguments and returns what to do, which happens only if none is left over.

use std::path::{Path, PathBuf};

use retake_machine::{Input, Step};
use retake_timeline::{Handle, Mode, Session};
use serde_json::{Value, json};

use super::arguments::Arguments;
use super::{analysis, auto, desk};
use crate::actions::{self, Space};
use crate::disks::{self, Insertion};
use crate::error::Result;
use crate::monitor::Monitor;

pub(super) type Action = Box<dyn FnOnce(&Handle) -> Result<Value>>;
pub(super) type Command = fn(&mut Arguments) -> Result<Action>;

/// Clients choose their commands by QEMU's version, and this one has all of ours.
const QEMU_VERSION: [u32; 3] = [10, 0, 0];

pub(super) const COMMANDS: &[(&str, Command)] = &[
    ("change-vnc-password", desk::change_password),
    ("blockdev-change-medium", |arguments| {
        let (format, read_only_mode) = (arguments.optional_text("format")?, arguments.optional_text("read-only-mode")?);
        let file = arguments.text("filename")?;
        change_medium(arguments, Some(Insertion { file, format, read_only_mode }))
    }),
    ("cont", |_| act(actions::resume)),
    ("eject", |arguments| change_medium(arguments, None)),
    ("human-monitor-command", human_monitor_command),
    ("input-send-event", desk::send_events),
    ("memsave", |arguments| {
        let processor = arguments.number_or("cpu-index", 0)?;
        save_memory(arguments, move |session| actions::processor(session.machine(), processor).map(Space::Virtual))
    }),
    ("pmemsave", |arguments| save_memory(arguments, |_| Ok(Space::Physical))),
    ("query-block", |_| ask(|session| Ok(session.drive_infos().iter().map(disks::to_json).collect()))),
    ("query-commands", |_| ask(|_| Ok(command_names().map(|name| json!({"name": name})).collect()))),
    ("query-cpus-fast", |_| ask(|session| Ok((0..session.machine().processor_count()).map(processor).collect()))),
    ("query-mice", |_| ask(desk::query_mice)),
    ("query-name", |_| {
        ask(|session| Ok(session.settings().name.as_ref().map_or(json!({}), |name| json!({"name": name}))))
    }),
    ("query-replay", |_| ask(query_replay)),
    ("query-retake-auto-record", |_| ask(auto::query)),
    ("query-status", |_| {
        ask(|session| Ok(json!({"running": session.is_running(), "status": actions::status(session)})))
    }),
    ("query-version", |_| ask(|_| Ok(version()))),
    ("query-vnc", |_| ask(desk::query_vnc)),
    ("quit", |_| cut_in(Handle::quit)),
    ("replay-break", |arguments| at_step(arguments, |session, step| session.set_break(Some(step)))),
    ("replay-delete-break", |_| act(|session| Ok(session.set_break(None)?))),
    ("replay-seek", |arguments| at_step(arguments, Session::seek)),
    ("retake-auto-record", auto::arm),
    ("retake-auto-record-cancel", |_| act(auto::cancel)),
    ("retake-begin-record", |arguments| with_file(arguments, Session::begin_record)),
    ("retake-console", analysis::console),
    ("retake-disassemble", analysis::disassemble),
    ("retake-end-record", |_| act(|session| Ok(session.end_record()?))),
    ("retake-find-access", analysis::find_access),
    ("retake-insert-files", auto::insert_files),
    ("retake-load-state", |arguments| with_file(arguments, Session::load_state)),
    ("retake-position", |_| ask(analysis::position)),
    ("retake-read", analysis::read),
    ("retake-registers", analysis::registers),
    ("retake-save-state", |arguments| with_file(arguments, Session::save_state)),
    ("retake-search", analysis::search),
    ("retake-seek", analysis::seek),
    ("retake-step", analysis::step),
    ("retake-symbol", analysis::look_up_symbol),
    ("screendump", desk::screendump),
    ("send-key", desk::send_key),
    ("set_password", desk::set_password),
    ("stop", |_| cut_in(Handle::interrupt)),
    ("system_powerdown", |_| act(|session| Ok(session.apply(&Input::PowerButton)?))),
    ("system_reset", |_| act(|session| Ok(session.apply(&Input::Reset)?))),
];

/// An action on the machine's thread that has an answer.
pub(super) fn ask(question: impl FnOnce(&mut Session) -> Result<Value> + Send + 'static) -> Result<Action> {
    Ok(Box::new(|handle| handle.call(question)?))
}

/// An action on the machine's thread whose answer is empty.
pub(super) fn act(work: impl FnOnce(&mut Session) -> Result + Send + 'static) -> Result<Action> {
    ask(|session| work(session).map(|()| json!({})))
}

/// An action that cancels the long work of other clients, and answers once it has taken effect.
fn cut_in(request: fn(&Handle)) -> Result<Action> {
    Ok(Box::new(move |handle| {
        request(handle);
        let _ = handle.call(|_| ());
        Ok(json!({}))
    }))
}

fn at_step(
    arguments: &mut Arguments,
    work: fn(&mut Session, Step) -> std::result::Result<(), retake_timeline::Error>,
) -> Result<Action> {
    let step = Step(arguments.number("icount")?);
    act(move |session| Ok(work(session, step)?))
}

fn with_file(
    arguments: &mut Arguments,
    work: fn(&mut Session, &Path) -> std::result::Result<(), retake_timeline::Error>,
) -> Result<Action> {
    let path = PathBuf::from(arguments.text("file")?);
    act(move |session| Ok(work(session, &path)?))
}

fn save_memory(
    arguments: &mut Arguments,
    space: impl FnOnce(&Session) -> Result<Space> + Send + 'static,
) -> Result<Action> {
    let (address, size) = (arguments.address("val")?, arguments.number("size")?);
    let path = PathBuf::from(arguments.text("filename")?);
    act(move |session| actions::save_memory(session, space(session)?, address, size, &path))
}

fn change_medium(arguments: &mut Arguments, insertion: Option<Insertion>) -> Result<Action> {
    let drive = arguments.optional_text("id")?.map_or_else(|| arguments.text("device"), Ok)?;
    let force = arguments.flag_or("force", false)?;
    act(move |session| disks::change(session, &drive, insertion, force))
}

fn human_monitor_command(arguments: &mut Arguments) -> Result<Action> {
    let (line, index) = (arguments.text("command-line")?, arguments.number_or("cpu-index", 0)?);
    Ok(Box::new(move |handle| {
        let processor = handle.call(move |session| actions::processor(session.machine(), index))??;
        Ok(Monitor { processor, ..Monitor::default() }.execute(handle, &line).replace('\n', "\r\n").into())
    }))
}

fn query_replay(session: &mut Session) -> Result<Value> {
    let mode = match session.mode() {
        Mode::Live => "none",
        Mode::Recording => "record",
        Mode::Replaying => "play",
    };
    let mut answer = json!({"mode": mode, "icount": session.position().0});
    if let Some(file) = session.file() {
        answer["filename"] = file.to_string_lossy().into();
    }
    Ok(answer)
}

fn processor(index: usize) -> Value {
    json!({"cpu-index": index, "qom-path": format!("/machine/cpu[{index}]"), "thread-id": std::process::id()})
}

fn command_names() -> impl Iterator<Item = &'static str> {
    COMMANDS.iter().map(|(name, _)| *name).chain([super::CAPABILITIES])
}

pub(super) fn version() -> Value {
    let [major, minor, micro] = QEMU_VERSION;
    let package = concat!("retake ", env!("CARGO_PKG_VERSION"));
    json!({"qemu": {"major": major, "minor": minor, "micro": micro}, "package": package})
}
