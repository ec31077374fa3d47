//! The QEMU Machine Protocol: its greeting, requests, errors and events. Out-of-band execution is not offered.

mod analysis;
mod arguments;
mod auto;
mod commands;
mod desk;
mod stream;

use std::io;
use std::time::{SystemTime, UNIX_EPOCH};

use retake_machine::Shutdown;
use retake_timeline::{Event, Handle};
use serde_json::{Value, json};

use self::arguments::Arguments;
use self::commands::{COMMANDS, Command};
use self::stream::JsonStream;
use crate::client::{Client, Connection, Message};
use crate::error::{Refusal, Result, refuse};

const CAPABILITIES: &str = "qmp_capabilities";

enum Failure {
    Generic(Refusal),
    CommandNotFound(String),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Generic(refusal)
    }
}

struct Server {
    client: Client<Result<Value>>,
    /// Until then, there are no commands and no events.
    negotiated: bool,
}

pub(crate) fn serve(connection: Connection) -> io::Result<()> {
    let mut server = Server { client: Client::start(connection, JsonStream::default())?, negotiated: false };
    server.send(&json!({"QMP": {"version": commands::version(), "capabilities": []}}))?;
    while let Some(message) = server.client.next() {
        match message {
            Message::Event(event) => server.announce(&event)?,
            Message::Request(request) => server.answer(request)?,
        }
    }
    Ok(())
}

impl Server {
    fn send(&mut self, message: &Value) -> io::Result<()> {
        self.client.send(format!("{message}\r\n"))
    }

    fn answer(&mut self, request: Result<Value>) -> io::Result<()> {
        let id = request.as_ref().ok().and_then(|request| request.get("id")).cloned();
        let error = |class: &str, text: String| json!({"error": {"class": class, "desc": text}});
        let mut answer = match request.map_err(Failure::from).and_then(|request| self.execute(request)) {
            Ok(value) => json!({"return": value}),
            Err(Failure::Generic(refusal)) => error("GenericError", refusal.0),
            Err(Failure::CommandNotFound(text)) => error("CommandNotFound", text),
        };
        if let Some(id) = id {
            answer["id"] = id;
        }
        self.send(&answer)
    }

    fn execute(&mut self, request: Value) -> std::result::Result<Value, Failure> {
        let mut request = Arguments::new("a request", request)?;
        let (name, arguments) = (request.text("execute")?, request.optional("arguments").unwrap_or(json!({})));
        request.optional("id");
        request.finish()?;
        let mut arguments = Arguments::new("arguments", arguments)?;
        let not_found = |text: &str| Err(Failure::CommandNotFound(text.into()));
        match (name.as_str(), self.negotiated) {
            (CAPABILITIES, false) => {
                if arguments.optional("enable").is_some_and(|wanted| wanted != json!([])) {
                    refuse("no capabilities are offered")?;
                }
                arguments.finish()?;
                self.negotiated = true;
                Ok(json!({}))
            }
            (CAPABILITIES, true) => not_found("capabilities have been negotiated already"),
            (_, false) => not_found("the first command must be qmp_capabilities"),
            (_, true) => match COMMANDS.iter().find(|(known, _)| *known == name) {
                Some((_, command)) => Ok(run(&self.client.handle, *command, arguments)?),
                None => not_found(&format!("there is no command {name:?}")),
            },
        }
    }

    fn announce(&mut self, event: &Event) -> io::Result<()> {
        let cause = |guest: bool, reason: &str| Some(json!({"guest": guest, "reason": reason}));
        let (name, data) = match event {
            _ if !self.negotiated => return Ok(()),
            Event::Resumed => ("RESUME", None),
            Event::Paused(_) => ("STOP", None),
            Event::Reset { by_guest: true } => ("RESET", cause(true, "guest-reset")),
            Event::Reset { by_guest: false } => ("RESET", cause(false, "host-qmp-system-reset")),
            Event::Shutdown(Shutdown::PowerOff) => ("SHUTDOWN", cause(true, "guest-shutdown")),
            Event::Shutdown(Shutdown::Reset) => ("SHUTDOWN", cause(true, "guest-reset")),
            Event::Shutdown(Shutdown::Quit) => ("SHUTDOWN", cause(false, "host-qmp-quit")),
            _ => return Ok(()),
        };
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let timestamp = json!({"seconds": now.as_secs(), "microseconds": now.subsec_micros()});
        let mut message = json!({"event": name, "timestamp": timestamp});
        if let Some(data) = data {
            message["data"] = data;
        }
        self.send(&message)
    }
}

fn run(handle: &Handle, command: Command, mut arguments: Arguments) -> Result<Value> {
    let action = command(&mut arguments)?;
    arguments.finish()?;
    action(handle)
}
