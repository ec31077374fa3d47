//! The host's end of the screen: where VNC is served, and screenshots.

use std::fs::{self, File};
use std::io::{self, Read};
use std::net::IpAddr;
use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use retake_host::vnc::{Access, FIRST_PORT, Password};
use retake_host::{Address, BYTE_ORDER_MARK, Listener, OptionError, OptionList, PictureFormat, path_of};
use retake_machine::Step;
use retake_timeline::{Mode, Session};

/// The first free display on loopback.
pub const USUAL: &str = ":0,to=99";

#[derive(Clone)]
pub enum Display {
    None,
    /// VNC at the usual place, if the machine has a screen.
    Usual,
    /// The same, but only for a live machine that boots its firmware, whose console is the screen.
    WithFirmware,
    Vnc(Vnc),
}

#[derive(Clone)]
pub struct Vnc {
    address: Address,
    /// If the port is taken, later ones are tried up to this.
    last_port: u16,
    pub access: Access,
    /// A machine without a screen runs without the server.
    optional: bool,
}

impl FromStr for Display {
    type Err = OptionError;

    fn from_str(text: &str) -> Result<Self, OptionError> {
        Self::parse(OptionList::parse(text, Some("vnc")))
    }
}

/// The first line of a file.
pub fn read_password(path: &str) -> Result<Password, OptionError> {
    let mut text = String::new();
    let read = File::open(path_of(path)).and_then(|file| file.take(4096).read_to_string(&mut text));
    read.map_err(|error| OptionError(format!("cannot read the password in {path}: {error}")))?;
    text.trim_start_matches(BYTE_ORDER_MARK).split(['\r', '\n']).next().unwrap_or_default().parse()
}

fn port(display: &str) -> Result<u16, OptionError> {
    let port = display.parse().ok().and_then(|display| FIRST_PORT.checked_add(display));
    port.ok_or_else(|| OptionError(format!("{display:?} is not the number of a display, which is its port less 5900")))
}

impl Display {
    /// Claims all that is left in `list`.
    pub fn parse(mut list: OptionList) -> Result<Self, OptionError> {
        let place = list.take("vnc").unwrap_or_default();
        let address = match (place.strip_prefix("unix:"), place.rsplit_once(':')) {
            (Some(path), _) if !path.is_empty() => Address::Unix(path_of(path)),
            (None, Some((host, display))) => Address::tcp(&format!("{host}:{}", port(display)?))?,
            _ if place == "none" => return list.finish().map(|()| Self::None),
            _ => return Err(OptionError("VNC is served at [HOST]:DISPLAY, unix:PATH or none".into())),
        };
        let last_port = match address {
            Address::Tcp { port: first, .. } => list.take("to").map_or(Ok(first), |last| port(&last))?.max(first),
            Address::Unix(_) => 0,
        };
        let access = match (list.switch("password")?, list.take("password-file")) {
            (_, Some(path)) => Access::Password(read_password(&path)?),
            (Some(true), None) => Access::Locked,
            _ => Access::Open,
        };
        let optional = list.switch("optional")?.unwrap_or(false);
        list.finish().map(|()| Self::Vnc(Vnc { address, last_port, access, optional }))
    }

    /// The place that the user has named.
    pub fn address(&self) -> Option<&Address> {
        if let Self::Vnc(vnc) = self { Some(&vnc.address) } else { None }
    }

    /// Starts the server, and gives a line that says where it is.
    pub fn connect(&self, session: &mut Session) -> Result<Option<String>> {
        let (machine, is_live) = (session.machine(), session.mode() != Mode::Replaying);
        let has_screen = machine.description().vga;
        let vnc = match self {
            Self::WithFirmware if is_live && machine.images().kernel.is_empty() => return Self::Usual.connect(session),
            Self::Usual if has_screen => return USUAL.parse::<Self>()?.connect(session),
            Self::Vnc(vnc) if has_screen || !vnc.optional => vnc,
            _ => return Ok(None),
        };
        ensure!(has_screen, "this machine has no screen to serve over VNC");
        let listener = vnc.listen().with_context(|| format!("cannot serve VNC on {}", vnc.address))?;
        let address = session.connect_vnc(listener, vnc.access)?.address();
        let is_public = match address {
            Address::Tcp { host, .. } => !host.parse().is_ok_and(|host: IpAddr| host.is_loopback()),
            Address::Unix(_) => false,
        };
        let caveat = match vnc.access {
            Access::Locked => ", once the monitor has set its password",
            Access::Open if is_public => ", to anyone who can reach it: it has no password",
            _ => "",
        };
        Ok(Some(format!("serving VNC on {address}{caveat}")))
    }
}

impl Vnc {
    fn listen(&self) -> io::Result<Listener> {
        let mut address = self.address.clone();
        loop {
            match (address.listen(), &mut address) {
                (Err(error), Address::Tcp { port, .. })
                    if error.kind() == io::ErrorKind::AddrInUse && *port < self.last_port =>
                {
                    *port += 1;
                }
                (outcome, _) => return outcome,
            }
        }
    }
}

/// Saves what a replay's screen shows at `step`.
pub fn save(session: &mut Session, step: Step, path: &Path) -> Result<()> {
    ensure!(session.machine().description().vga, "the recorded machine has no screen");
    session.reach(step)?;
    let file = PictureFormat::from_extension(path).unwrap_or(PictureFormat::Png).encode(&session.screen()?)?;
    fs::write(path, file).with_context(|| format!("cannot write {}", path.display()))
}
