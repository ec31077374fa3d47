//! TCP and Unix sockets under QEMU's names for them. An address without a host means loopback.

use std::fmt;
use std::fs;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::time::Duration;

use crate::{OptionError, OptionList};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

impl Address {
    /// Parses `[HOST]:PORT`, or a port alone.
    pub fn tcp(text: &str) -> Result<Self, OptionError> {
        let (host, port) = text.rsplit_once(':').unwrap_or(("", text));
        let port = port.parse().map_err(|_| OptionError(format!("{port:?} is not a port number")))?;
        let host = if host.is_empty() { "127.0.0.1" } else { host.trim_start_matches('[').trim_end_matches(']') };
        Ok(Self::Tcp { host: host.into(), port })
    }

    pub fn listen(&self) -> io::Result<Listener> {
        match self {
            Self::Tcp { host, port } => TcpListener::bind((host.as_str(), *port)).map(Listener::Tcp),
            Self::Unix(path) => {
                // A socket left by an earlier run is replaced; any other file is not.
                if fs::symlink_metadata(path).is_ok_and(|old| old.file_type().is_socket()) {
                    fs::remove_file(path)?;
                }
                UnixListener::bind(path).map(Listener::Unix)
            }
        }
    }

    pub fn connect(&self) -> io::Result<Stream> {
        match self {
            Self::Tcp { host, port } => Stream::tcp(TcpStream::connect((host.as_str(), *port))?),
            Self::Unix(path) => UnixStream::connect(path).map(Stream::Unix),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp { host, port } => write!(f, "{host}:{port}"),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Socket {
    pub address: Address,
    /// Listen instead of connecting.
    pub server: bool,
    /// A server holds the machine back until its first client has come.
    pub wait: bool,
}

impl Socket {
    /// Claims the keys that say how to use `address`.
    pub fn with_options(address: Address, options: &mut OptionList) -> Result<Self, OptionError> {
        let (server, wait) = (options.switch("server")?.unwrap_or(false), options.switch("wait")?.unwrap_or(true));
        // Small writes are never delayed.
        options.switch("nodelay")?;
        Ok(Self { address, server, wait })
    }
}

#[derive(Debug)]
pub enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Listener {
    pub fn accept(&self) -> io::Result<Stream> {
        match self {
            Self::Tcp(listener) => Stream::tcp(listener.accept()?.0),
            Self::Unix(listener) => Ok(Stream::Unix(listener.accept()?.0)),
        }
    }

    /// Takes no more connections, and makes an `accept` on another thread fail.
    pub fn shutdown(&self) {
        let socket = match self {
            Self::Tcp(listener) => listener.as_raw_fd(),
            Self::Unix(listener) => listener.as_raw_fd(),
        };
        // SAFETY: the call takes no pointers, and `self` keeps the descriptor open.
        unsafe { libc::shutdown(socket, libc::SHUT_RDWR) };
    }

    /// Where it listens, with the port that the system chose if 0 was asked for.
    pub fn address(&self) -> io::Result<Address> {
        Ok(match self {
            Self::Tcp(listener) => {
                let local = listener.local_addr()?;
                Address::Tcp { host: local.ip().to_string(), port: local.port() }
            }
            Self::Unix(listener) => Address::Unix(listener.local_addr()?.as_pathname().unwrap_or("".as_ref()).into()),
        })
    }
}

#[derive(Debug)]
pub enum Stream {
    Tcp(TcpStream),
    Unix(UnixStream),
}

impl Stream {
    fn tcp(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        Ok(Self::Tcp(stream))
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        match self {
            Self::Tcp(stream) => stream.try_clone().map(Self::Tcp),
            Self::Unix(stream) => stream.try_clone().map(Self::Unix),
        }
    }

    pub fn set_read_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        match self {
            Self::Tcp(stream) => stream.set_read_timeout(timeout),
            Self::Unix(stream) => stream.set_read_timeout(timeout),
        }
    }

    /// Ends both directions, for every clone.
    pub fn shutdown(&self) -> io::Result<()> {
        match self {
            Self::Tcp(stream) => stream.shutdown(Shutdown::Both),
            Self::Unix(stream) => stream.shutdown(Shutdown::Both),
        }
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(stream) => stream.read(buffer),
            Self::Unix(stream) => stream.read(buffer),
        }
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(stream) => stream.write(bytes),
            Self::Unix(stream) => stream.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
