//! `-chardev`, and the options that put its ends to use: `-serial`, `-mon`, `-monitor`, `-qmp` and `-gdb`.

use std::path::PathBuf;

use retake_control::Protocol;
use retake_host::{Address, Backend, OptionError, OptionList, Socket, path_of};

use super::options::{Outcome, expect, refuse};
use crate::report::Usage;

struct Chardev {
    id: String,
    end: Backend,
    log: Option<Backend>,
    users: usize,
}

#[derive(Default)]
pub struct CharOptions {
    chardevs: Vec<Chardev>,
    /// `None` if no option names a serial port.
    pub serial: Option<Vec<Backend>>,
    /// Further ends that get a copy of a serial port's output.
    pub logs: Vec<(u8, Backend)>,
    servers: Vec<(Protocol, Backend)>,
    /// A monitor was named, so there is none where it would be by default.
    pub monitor_named: bool,
    /// Whether Ctrl-C stops retake, if a `-chardev stdio` says.
    pub signals: Option<bool>,
}

fn required(list: &mut OptionList, key: &str) -> Result<String, OptionError> {
    list.take(key).filter(|value| !value.is_empty()).ok_or_else(|| OptionError(format!("needs {key}=")))
}

fn file(path: PathBuf, append: Option<bool>) -> Backend {
    if append == Some(true) { Backend::Appended(path) } else { Backend::File(path) }
}

impl CharOptions {
    pub fn chardev(&mut self, value: &str) -> Outcome {
        let mut list = OptionList::parse(value, Some("backend"));
        let (id, shared) = (required(&mut list, "id")?, list.switch("mux")? == Some(true));
        let end = match list.take("backend").unwrap_or_default().as_str() {
            "stdio" => {
                self.signals = list.switch("signal")?.or(Some(true));
                Backend::Stdio { monitor: shared }
            }
            _ if shared => return refuse("only stdio can be shared with mux=on"),
            "null" => Backend::Null,
            "pty" => Backend::Pty,
            "file" => file(path_of(required(&mut list, "path")?), list.switch("append")?),
            "socket" => {
                let address = match list.take("path") {
                    Some(path) => Address::Unix(path_of(path)),
                    None => {
                        let host = list.take("host").unwrap_or_default();
                        Address::tcp(&format!("{host}:{}", required(&mut list, "port")?))?
                    }
                };
                Backend::Socket(Socket::with_options(address, &mut list)?)
            }
            _ => return refuse("the back ends are stdio, null, pty, file and socket"),
        };
        let append = list.switch("logappend")?;
        let log = list.take("logfile").map(|path| file(path_of(path), append));
        if self.chardevs.iter().any(|other| other.id == id) {
            return refuse("another chardev has this id");
        }
        self.chardevs.push(Chardev { id, end, log, users: 0 });
        list.finish()
    }

    fn claim(&mut self, id: &str) -> Result<&Chardev, OptionError> {
        let found = self.chardevs.iter_mut().find(|chardev| chardev.id == id);
        let chardev = found.ok_or_else(|| OptionError(format!("no -chardev has id={id}")))?;
        chardev.users += 1;
        if chardev.users > 1 && chardev.end != (Backend::Stdio { monitor: true }) {
            refuse(&format!("the chardev {id} is in use already"))?;
        }
        Ok(chardev)
    }

    pub fn serial(&mut self, value: &str) -> Outcome {
        let (end, log) = match value.strip_prefix("chardev:") {
            Some(id) => self.claim(id).map(|chardev| (Some(chardev.end.clone()), chardev.log.clone()))?,
            None => ((value != "none").then(|| value.parse()).transpose()?, None),
        };
        let ports = self.serial.get_or_insert_default();
        self.logs.extend(log.map(|log| (ports.len() as u8, log)));
        ports.extend(end);
        match ports.iter().filter(|port| matches!(port, Backend::Stdio { .. })).count() {
            0 | 1 => Ok(()),
            _ => refuse("standard input and output are taken already"),
        }
    }

    /// Says whether `name` is a serial port.
    pub fn device(&mut self, name: &str, list: &mut OptionList) -> Result<bool, OptionError> {
        if name == "isa-serial" {
            self.serial(&format!("chardev:{}", required(list, "chardev")?))?;
        }
        Ok(name == "isa-serial")
    }

    pub fn mon(&mut self, value: &str) -> Outcome {
        let mut list = OptionList::parse(value, Some("chardev"));
        let protocol = match list.take("mode").as_deref() {
            None | Some("readline") => Protocol::Monitor,
            Some("control") => Protocol::Qmp,
            Some(_) => return refuse("mode is readline or control"),
        };
        list.take("id");
        expect(&mut list, "pretty", &["off"])?;
        self.serve(protocol, &format!("chardev:{}", required(&mut list, "chardev")?))?;
        list.finish()
    }

    pub fn serve(&mut self, protocol: Protocol, value: &str) -> Outcome {
        self.monitor_named |= protocol == Protocol::Monitor;
        let end = match (value.strip_prefix("chardev:"), protocol) {
            (Some(id), _) => match self.claim(id)? {
                Chardev { end: end @ Backend::Stdio { monitor: true }, .. } if protocol == Protocol::Monitor => {
                    end.clone()
                }
                Chardev { log: Some(_), .. } => return refuse("only a serial port's chardev can have a logfile"),
                Chardev { end, .. } => end.clone(),
            },
            (None, Protocol::Monitor) if value == "none" => return Ok(()),
            (None, Protocol::Gdb) => crate::servers::listening(value)?,
            (None, _) => value.parse()?,
        };
        self.servers.push((protocol, end));
        Ok(())
    }

    /// The servers with ends of their own: not a monitor that shares the terminal with a serial port.
    pub fn servers(&self) -> Result<Vec<(Protocol, Backend)>, Usage> {
        if let Some(Chardev { id, .. }) = self.chardevs.iter().find(|chardev| chardev.users == 0) {
            return Err(Usage(format!("-chardev id={id}: no -serial, -mon or other option uses it")));
        }
        let shared = Backend::Stdio { monitor: true };
        let is_shared = self.serial.iter().flatten().any(|end| *end == shared);
        let has_own_end = |server: &&(Protocol, Backend)| !is_shared || **server != (Protocol::Monitor, shared.clone());
        Ok(self.servers.iter().filter(has_own_end).cloned().collect())
    }
}
