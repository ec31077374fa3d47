//! The monitor's commands.

use retake_host::path_of;
use retake_machine::{Input, Step};
use retake_timeline::{Handle, Session};

use super::info::SUBJECTS;
use super::{Call, desk, examine, find};
use crate::actions::{self, Space};
use crate::disks::{self, Insertion};
use crate::error::{Result, refuse};

pub(super) struct Command<R> {
    /// With `|` between them.
    pub names: &'static str,
    arguments: &'static str,
    help: &'static str,
    pub run: R,
}

/// It returns what to print.
pub(super) type Handler = fn(&mut Call) -> Result<String>;

pub(super) enum Run {
    /// On the machine's thread, in its turn.
    Call(Handler),
    /// At once, cancelling the long work of other clients.
    CutIn(fn(&Handle)),
    /// On the client's thread, since it takes time in which the machine has to run.
    Client(fn(&Handle, super::Words) -> Result),
}

impl<R> Command<R> {
    pub const fn new(names: &'static str, arguments: &'static str, help: &'static str, run: R) -> Self {
        Self { names, arguments, help, run }
    }

    fn help(&self, prefix: &str) -> String {
        format!("{:<34} {}\n", format!("{prefix}{} {}", self.names, self.arguments), self.help)
    }
}

const fn command(names: &'static str, arguments: &'static str, help: &'static str, run: Handler) -> Command<Run> {
    Command::new(names, arguments, help, Run::Call(run))
}

pub(super) const COMMANDS: &[Command<Run>] = &[
    command("help|?", "[COMMAND]", "list the commands, or explain one", help),
    command("info|i", "[SUBJECT]", "show a part of the state, or list the subjects", info),
    Command::new("stop|s", "", "pause the machine", Run::CutIn(Handle::interrupt)),
    command("cont|c", "", "let it run", |call| act(call, actions::resume)),
    Command::new("quit|q", "", "complete the recording, if there is one, and exit", Run::CutIn(Handle::quit)),
    command("system_reset", "", "reset the machine", |call| apply(call, &Input::Reset)),
    command("system_powerdown", "", "press the power button", |call| apply(call, &Input::PowerButton)),
    command("cpu", "INDEX", "choose the processor that other commands mean", choose_processor),
    command("print|p", "[/FORMAT] EXPRESSION", "show a value; a register is $NAME", examine::print),
    command("x", "[/FORMAT] ADDRESS", "show virtual memory; FORMAT is a count, one of xduoci, one of bhwg", |call| {
        examine::examine(call, Space::Virtual(call.monitor.processor))
    }),
    command("xp", "[/FORMAT] ADDRESS", "show physical memory", |call| examine::examine(call, Space::Physical)),
    command("gva2gpa", "ADDRESS", "translate a virtual address", translate),
    command("memsave", "ADDRESS SIZE FILE", "save virtual memory", |call| {
        save_memory(call, Space::Virtual(call.monitor.processor))
    }),
    command("pmemsave", "ADDRESS SIZE FILE", "save physical memory", |call| save_memory(call, Space::Physical)),
    command("screendump", "FILE [-f ppm|png]", "save a picture of the screen", desk::screendump),
    Command::new(
        "sendkey",
        "KEYS [MILLISECONDS]",
        "press keys together, as in ctrl-alt-f1",
        Run::Client(desk::send_key),
    ),
    command("mouse_move", "DX DY [DZ]", "move the mouse, and turn its wheel", desk::move_mouse),
    command("mouse_button", "STATE", "hold buttons: 1 left, 2 right, 4 middle", desk::hold_buttons),
    command("set_password", "vnc PASSWORD", "set the password for VNC clients", desk::set_password),
    command("savevm", "[NAME]", "take a snapshot", save_snapshot),
    command("loadvm", "NAME", "return to a snapshot", |call| with_text(call, "a name", Session::load_snapshot)),
    command("delvm", "NAME", "delete a snapshot", |call| with_text(call, "a name", Session::delete_snapshot)),
    command("commit", "DRIVE|all", "write a drive's uncommitted changes to its image", |call| {
        with_text(call, "a drive or all", |session, name| session.commit(Some(name).filter(|&name| name != "all")))
    }),
    command("eject", "[-f] DRIVE", "empty a CD or floppy drive, with -f even a locked one", |call| {
        let (force, drive) = (call.words.flag("-f"), call.words.text("a drive")?);
        act(call, |session| disks::change(session, &drive, None, force))
    }),
    command(
        "change",
        "DRIVE [-f] FILE [FORMAT [MODE]]",
        "put an image into one; `change vnc password` sets that",
        change_medium,
    ),
    command("begin_record", "FILE", "record a live machine from here on", |call| {
        with_text(call, "a file", |session, file| session.begin_record(&path_of(file)))
    }),
    command("end_record", "", "complete the recording; the machine goes on", |call| {
        act(call, |session| Ok(session.end_record()?))
    }),
    command("replay_break", "STEP", "pause the replay when it gets there", |call| {
        let step = Step(call.number("a step")?);
        act(call, |session| Ok(session.set_break(Some(step))?))
    }),
    command("replay_delete_break", "", "remove that break", |call| act(call, |session| Ok(session.set_break(None)?))),
    command("replay_seek", "STEP", "move the replay there, and pause", seek),
];

/// Does work that prints nothing, if the line has ended.
pub(super) fn act(call: &mut Call, work: impl FnOnce(&mut Session) -> Result) -> Result<String> {
    call.words.finish()?;
    work(call.session).map(|()| String::new())
}

fn apply(call: &mut Call, input: &Input) -> Result<String> {
    act(call, |session| Ok(session.apply(input)?))
}

fn with_text(
    call: &mut Call,
    what: &str,
    work: fn(&mut Session, &str) -> std::result::Result<(), retake_timeline::Error>,
) -> Result<String> {
    let text = call.words.text(what)?;
    act(call, |session| Ok(work(session, &text)?))
}

fn help(call: &mut Call) -> Result<String> {
    match (call.words.name(), call.words.name()) {
        ("", _) => Ok(COMMANDS.iter().map(|command| command.help("")).collect()),
        ("info", "") => info(call),
        ("info", subject) => Ok(find(SUBJECTS, subject)?.help("info ")),
        (name, _) => Ok(find(COMMANDS, name)?.help("")),
    }
}

fn info(call: &mut Call) -> Result<String> {
    if call.words.is_empty() {
        return Ok(SUBJECTS.iter().map(|subject| subject.help("info ")).collect());
    }
    let text = (find(SUBJECTS, call.words.name())?.run)(call)?;
    call.words.finish().map(|()| text)
}

fn choose_processor(call: &mut Call) -> Result<String> {
    let index = call.number("an index")?;
    call.words.finish()?;
    call.monitor.processor = actions::processor(call.session.machine(), index)?;
    Ok(String::new())
}

fn translate(call: &mut Call) -> Result<String> {
    let address = call.number("an address")?;
    call.words.finish()?;
    let physical = call.session.machine().translate(call.monitor.processor, address);
    Ok(format!("gpa: {:#x}", physical.ok_or_else(|| actions::unmapped(address))?))
}

fn save_memory(call: &mut Call, space: Space) -> Result<String> {
    let address = call.number("an address")?;
    // The size ends at a space, or the slash that starts a path would divide it.
    let size = call.words.text("a size")?;
    let file = call.words.last_text("a file")?;
    let mut size = Call { session: call.session, monitor: call.monitor, words: super::Words::new(&size) };
    let bytes = size.number("a size")?;
    act(&mut size, |session| actions::save_memory(session, space, address, bytes, &path_of(&file)))
}

fn save_snapshot(call: &mut Call) -> Result<String> {
    let name =
        if call.words.is_empty() { format!("vm-{}", call.session.position()) } else { call.words.text("a name")? };
    act(call, |session| Ok(session.save_snapshot(&name)?))
}

fn change_medium(call: &mut Call) -> Result<String> {
    if call.words.rest().split_whitespace().next() == Some("vnc") {
        return desk::change_password(call);
    }
    let words = &mut call.words;
    let (early_force, drive, force, file) =
        (words.flag("-f"), words.text("a drive")?, words.flag("-f"), words.text("a file")?);
    let mut optional = || (!words.is_empty()).then(|| words.text("a word")).transpose();
    let insertion = Insertion { file, format: optional()?, read_only_mode: optional()? };
    act(call, |session| disks::change(session, &drive, Some(insertion), early_force || force))
}

fn seek(call: &mut Call) -> Result<String> {
    let (step, waits) = (Step(call.number("a step")?), call.monitor.in_debugger);
    act(call, |session| match session.history() {
        None => refuse("only a replay can seek, and the machine is live"),
        Some(_) if waits => Ok(session.reach(step)?),
        Some(_) => Ok(session.seek(step)?),
    })
}

/// The words that may follow `before`, the start of a line.
pub(super) fn completions(before: &str) -> Vec<&'static str> {
    let first = |names: &'static str| names.split('|').next();
    match before.split_whitespace().collect::<Vec<_>>()[..] {
        [] | ["help"] => COMMANDS.iter().filter_map(|command| first(command.names)).collect(),
        ["info"] | ["help", "info"] => SUBJECTS.iter().filter_map(|subject| first(subject.names)).collect(),
        _ => Vec::new(),
    }
}
