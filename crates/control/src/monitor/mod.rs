//! The monitor: commands for people, under QEMU's names. QMP and gdb pass lines to it too.

mod commands;
mod desk;
mod editor;
mod examine;
mod expression;
mod info;
mod words;

use std::io;

use retake_timeline::{Handle, Session};

use self::commands::{COMMANDS, Command, Run};
use self::editor::{Editor, HiddenLine, Key, Keys};
use self::words::Words;
use crate::client::{Client, Connection, Message};
use crate::desk::set_vnc_password;
use crate::error::{Refusal, Result};

/// What one user's commands remember.
#[derive(Clone, Copy, Default)]
pub(crate) struct Monitor {
    /// The one whose registers and page tables are meant.
    pub processor: usize,
    /// The user is in gdb, which takes the machine to stand still once a command has answered.
    pub in_debugger: bool,
    /// The user can be asked for a password, and has been.
    pub is_at_terminal: bool,
    pub awaits_password: bool,
}

/// What a command works with, on the machine's thread.
struct Call<'a> {
    session: &'a mut Session,
    monitor: &'a mut Monitor,
    /// The rest of the line.
    words: Words<'a>,
}

impl Call<'_> {
    /// Takes an expression.
    fn number(&mut self, what: &str) -> Result<u64> {
        let (machine, processor) = (self.session.machine(), self.monitor.processor);
        self.words.expression(what, &|name| machine.read_named_register(processor, name).map(|value| value as u64))
    }
}

impl Monitor {
    /// Returns what the line prints: whole lines, or nothing.
    pub fn execute(&mut self, handle: &Handle, line: &str) -> String {
        let text = self.try_line(handle, line).unwrap_or_else(|refusal| format!("Error: {refusal}"));
        text.lines().map(|line| printable(line) + "\n").collect()
    }

    fn try_line(&mut self, handle: &Handle, line: &str) -> Result<String> {
        if std::mem::take(&mut self.awaits_password) {
            let password = line.to_owned();
            return handle.call(move |session| set_vnc_password(session, &password))?.map(|()| String::new());
        }
        let mut words = Words::new(line);
        if words.is_empty() {
            return Ok(String::new());
        }
        match find(COMMANDS, words.name())?.run {
            Run::CutIn(request) => {
                words.finish()?;
                request(handle);
                let _ = handle.call(|_| ());
                Ok(String::new())
            }
            Run::Client(run) => run(handle, words).map(|()| String::new()),
            Run::Call(run) => {
                let (mut monitor, rest) = (*self, words.rest().to_owned());
                let answer;
                (answer, *self) = handle.call(move |session| {
                    (run(&mut Call { session, monitor: &mut monitor, words: Words::new(&rest) }), monitor)
                })?;
                answer
            }
        }
    }
}

fn find<'a, R>(table: &'a [Command<R>], name: &str) -> Result<&'a Command<R>> {
    let found = table.iter().find(|command| command.names.split('|').any(|known| known == name));
    found.ok_or_else(|| Refusal(format!("unknown command: {name:?} (try help)")))
}

/// Spells out control characters, which a name from a file could use to drive the terminal.
fn printable(line: &str) -> String {
    line.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() }).collect()
}

pub(crate) fn serve(connection: Connection, name: &str, quiet: bool) -> io::Result<()> {
    let mut client = Client::<Vec<Key>>::start(connection, Keys::default())?;
    let mut monitor = Monitor { is_at_terminal: true, ..Monitor::default() };
    let mut editor = Editor::new(format!("({name}) "), commands::completions);
    let mut password = HiddenLine::default();
    if !quiet {
        let banner = concat!("retake ", env!("CARGO_PKG_VERSION"), " monitor: type 'help' for its commands\r\n");
        client.send(banner.to_owned() + editor.prompt())?;
    }
    let mut is_open = true;
    while is_open {
        let keys = match client.next() {
            Some(Message::Request(keys)) => keys,
            Some(Message::Event(_)) => continue,
            // A script's last line need not have an end.
            None => {
                is_open = false;
                Vec::from_iter((!editor.is_empty()).then_some(Key::Enter))
            }
        };
        for key in keys {
            if let Some(line) = if monitor.awaits_password { password.press(key) } else { editor.press(key) } {
                client.send(if monitor.awaits_password { "\r\n".into() } else { editor.take_echo() })?;
                let answer = monitor.execute(&client.handle, &line);
                let prompt = if monitor.awaits_password { "Password: " } else { editor.prompt() };
                client.send(answer.replace('\n', "\r\n") + prompt)?;
            }
        }
        client.send(editor.take_echo())?;
    }
    Ok(())
}
