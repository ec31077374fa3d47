//! Character back ends, as `-serial`, `-monitor` and `-qmp` name them.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::{Arc, Mutex};
use std::thread;

use crate::pty::Pty;
use crate::{Address, Inbox, Listener, OptionError, OptionList, Outbox, Socket, Stream, lock, path_of};

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    Null,
    /// Opened as a `Console`. With `monitor`, it is shared with the monitor: `mon:stdio`.
    Stdio {
        monitor: bool,
    },
    File(PathBuf),
    /// A file that keeps what it holds.
    Appended(PathBuf),
    Pty,
    Socket(Socket),
}

impl FromStr for Backend {
    type Err = OptionError;

    fn from_str(text: &str) -> Result<Self, OptionError> {
        match text.split_once(':').unwrap_or((text, "")) {
            ("null", "") => Ok(Self::Null),
            ("stdio", "") => Ok(Self::Stdio { monitor: false }),
            ("mon", "stdio") => Ok(Self::Stdio { monitor: true }),
            ("pty", "") => Ok(Self::Pty),
            ("file", path) if !path.is_empty() => Ok(Self::File(path_of(path))),
            (family @ ("tcp" | "unix"), rest) => {
                let mut options = OptionList::parse(&format!("path={}", rest.trim_start_matches("path=")), None);
                let place = options
                    .take("path")
                    .filter(|place| !place.is_empty())
                    .ok_or_else(|| OptionError(format!("{family}: needs an address")))?;
                let address = if family == "tcp" { Address::tcp(&place)? } else { Address::Unix(path_of(place)) };
                let socket = Socket::with_options(address, &mut options)?;
                options.finish().map(|()| Self::Socket(socket))
            }
            _ => Err(OptionError(
                "the back ends are stdio, mon:stdio, null, pty, file:PATH, tcp:HOST:PORT and unix:PATH".into(),
            )),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot open {name}: {cause}")]
pub struct OpenError {
    name: String,
    cause: io::Error,
}

impl OpenError {
    pub(crate) fn new(name: impl ToString, cause: io::Error) -> Self {
        Self { name: name.to_string(), cause }
    }
}

/// An open back end.
#[derive(Clone)]
pub struct CharDevice {
    pub input: Inbox,
    pub output: Outbox,
}

impl CharDevice {
    /// A device that writes to `sink` and never receives anything.
    pub fn output_only(sink: impl Write + Send + 'static) -> Self {
        Self { input: Inbox::default(), output: Outbox::new(sink) }
    }

    /// Standard output, without the standard library's line buffer.
    pub fn standard_output() -> io::Result<Self> {
        Ok(Self::output_only(File::from(io::stdout().as_fd().try_clone_to_owned()?)))
    }
}

impl Backend {
    /// Opens it. `tell` is given what the user must know: a pty's name, or that we wait for a client.
    /// `Stdio` opens for output only; a `Console` has the keyboard too.
    pub fn open(&self, tell: &dyn Fn(&str)) -> Result<CharDevice, OpenError> {
        let (name, opened) = match self {
            Self::Null => return Ok(CharDevice::output_only(io::sink())),
            Self::Stdio { .. } => ("standard output".into(), CharDevice::standard_output()),
            Self::File(path) => (path.display().to_string(), File::create(path).map(CharDevice::output_only)),
            Self::Appended(path) => {
                let opened = File::options().append(true).create(true).open(path);
                (path.display().to_string(), opened.map(CharDevice::output_only))
            }
            Self::Pty => ("a pseudo-terminal".into(), open_pty(tell)),
            Self::Socket(socket) => (socket.address.to_string(), open_socket(socket, tell)),
        };
        opened.map_err(|cause| OpenError { name, cause })
    }

    pub fn file(&self) -> Option<&Path> {
        if let Self::File(path) | Self::Appended(path) = self { Some(path) } else { None }
    }

    /// Whether a process should wait, before it exits, until this end has taken all output. A pty or a socket
    /// may have no reader at all.
    pub fn is_worth_draining(&self) -> bool {
        !matches!(self, Self::Pty | Self::Socket(_))
    }
}

fn open_pty(tell: &dyn Fn(&str)) -> io::Result<CharDevice> {
    let (pty, reader, name) = Pty::open()?;
    tell(&format!("char device redirected to {}", name.display()));
    let device = CharDevice::output_only(pty);
    let input = device.input.clone();
    thread::spawn(move || input.fill_from(reader));
    Ok(device)
}

fn open_socket(socket: &Socket, tell: &dyn Fn(&str)) -> io::Result<CharDevice> {
    let listener = socket.server.then(|| socket.address.listen()).transpose()?;
    let peer = Peer::default();
    let first = match &listener {
        None => Some(socket.address.connect()?),
        Some(listener) if socket.wait => {
            tell(&format!("waiting for a connection on {}", listener.address()?));
            Some(listener.accept()?)
        }
        Some(_) => None,
    };
    let first = first.map(|stream| peer.adopt(stream)).transpose()?;
    let device = CharDevice::output_only(peer.clone());
    let input = device.input.clone();
    thread::spawn(move || {
        let accept = |listener: &Listener| peer.adopt(listener.accept().ok()?).ok();
        for stream in first.into_iter().chain(std::iter::from_fn(|| accept(listener.as_ref()?))) {
            input.fill_from(stream);
        }
        input.end();
    });
    Ok(device)
}

/// A socket's latest client. Output while there is none is dropped, as on an unplugged cable.
#[derive(Clone, Default)]
struct Peer(Arc<Mutex<Option<Stream>>>);

impl Peer {
    fn adopt(&self, stream: Stream) -> io::Result<Stream> {
        *lock(&self.0) = Some(stream.try_clone()?);
        Ok(stream)
    }
}

impl Write for Peer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        lock(&self.0).take_if(|stream| stream.write_all(bytes).is_err());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::io::Read;

    use super::*;

    fn converse(mut device: CharDevice, mut client: impl Read + Write) {
        let mut word = [0; 4];
        client.write_all(b"pi\ng").unwrap();
        device.input.read_exact(&mut word).unwrap();
        assert_eq!(&word, b"pi\ng");
        device.output.send(b"po\ng");
        client.read_exact(&mut word).unwrap();
        assert_eq!(&word, b"po\ng");
    }

    #[test]
    fn a_server_takes_one_client_after_another() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("socket");
        let backend: Backend = format!("unix:{},server,nowait", path.display()).parse().unwrap();
        let device = backend.open(&|_| ()).unwrap();
        for _ in 0..2 {
            converse(device.clone(), Address::Unix(path.clone()).connect().unwrap());
        }
    }

    #[test]
    fn a_client_connects_and_an_empty_host_is_loopback() {
        let listener = Address::tcp(":0").unwrap().listen().unwrap();
        let address = listener.address().unwrap().to_string();
        assert!(address.starts_with("127.0.0.1:"));
        let device = format!("tcp:{address}").parse::<Backend>().unwrap().open(&|_| ()).unwrap();
        converse(device, listener.accept().unwrap());
    }

    #[test]
    fn a_pty_passes_bytes_unchanged() {
        let told = RefCell::new(String::new());
        let device = Backend::Pty.open(&|text| *told.borrow_mut() = text.into()).unwrap();
        let name = told.borrow().rsplit(' ').next().unwrap().to_owned();
        converse(device, File::options().read(true).write(true).open(name).unwrap());
    }

    #[test]
    fn what_is_not_honoured_is_refused() {
        for text in ["vc", "telnet::1", "tcp::http", "tcp::1,reconnect=1", "file:", "unix:"] {
            assert!(text.parse::<Backend>().is_err(), "{text}");
        }
    }
}
