//! Opens the gdb server, QMP and the monitor on the host ends that the user named.

use anyhow::{Context, Result};
use retake_control::{Control, Manners, Protocol};
use retake_host::{Address, Backend, Console, ConsoleMode, OptionError, Socket};
use retake_timeline::Session;

use crate::report::{Usage, tell};

/// Where `-s` listens.
pub const GDB_PORT: &str = "1234";
pub const MANNERS: Manners = Manners { name: "retake", tell, resume_on_detach: true, focus: None };

pub struct Servers {
    pub ends: Vec<(Protocol, Backend)>,
    /// Whether Ctrl-a c leads to a monitor.
    pub on_console: bool,
    pub manners: Manners,
}

/// The servers while they run. The monitor may hold the terminal.
pub struct Serving {
    _control: Control,
    _console: Option<Console>,
}

impl Default for Servers {
    fn default() -> Self {
        Self { ends: Vec::new(), on_console: true, manners: MANNERS }
    }
}

/// A host end on which a socket listens and does not wait, unless it says otherwise. `[HOST:]PORT` is one too.
pub fn listening(text: &str) -> Result<Backend, OptionError> {
    match text.parse() {
        Ok(Backend::Socket(Socket { address, server, wait })) => {
            let (server, wait) = (server || !text.contains(",server="), wait && text.contains(",wait"));
            Ok(Backend::Socket(Socket { address, server, wait }))
        }
        Err(error) => match Address::tcp(text) {
            Ok(address) => Ok(Backend::Socket(Socket { address, server: true, wait: false })),
            Err(_) => Err(error),
        },
        other => other,
    }
}

impl Servers {
    /// Refuses to share standard input and output between two users.
    pub fn check(&self, serial: &[Backend]) -> Result<(), Usage> {
        let ends = self.ends.iter().map(|(_, end)| end).chain(serial);
        match ends.filter(|end| matches!(end, Backend::Stdio { .. })).count() {
            0 | 1 => Ok(()),
            _ => Err(Usage("only one of the serial ports, the monitor, QMP and gdb can use stdio".into())),
        }
    }

    /// `guest_console` is the terminal, if a serial port has it.
    pub fn open(&self, session: &Session, guest_console: Option<&Console>) -> Result<Serving> {
        let (mut control, mut console) = (Control::new(session.handle(), self.manners), None);
        if let Some(shared) = guest_console.filter(|_| self.on_console) {
            control.serve_device(Protocol::Monitor, shared.monitor.clone(), true)?;
        }
        for &(protocol, ref end) in &self.ends {
            match end {
                Backend::Socket(socket) => {
                    let opened = control.serve_socket(protocol, socket);
                    let address = opened.with_context(|| format!("cannot open {} for {protocol}", socket.address))?;
                    if matches!(socket.address, Address::Tcp { port: 0, .. }) && !socket.wait {
                        tell(&format!("{protocol} listens on {address}"));
                    }
                }
                Backend::Stdio { .. } if protocol == Protocol::Monitor => {
                    let opened = Console::open(ConsoleMode { input: true, escapes: false, signals: true }, || ())?;
                    control.serve_device(protocol, console.insert(opened).guest.clone(), false)?;
                }
                Backend::Stdio { .. } => control.serve_stdio(protocol)?,
                _ => control.serve_device(protocol, end.open(&tell)?, false)?,
            }
        }
        Ok(Serving { _control: control, _console: console })
    }
}
