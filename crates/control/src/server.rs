//! Where clients come from: sockets, standard input and output, and other character devices.

use std::fmt;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use retake_host::{Address, CharDevice, Listener, Socket, Stream};
use retake_timeline::Handle;

use crate::client::Connection;
use crate::{gdb, monitor, qmp};

/// How long an ending process waits for clients to take their last messages.
const FAREWELL: Duration = Duration::from_secs(1);
/// Further clients are turned away.
const MAX_CLIENTS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Gdb,
    Qmp,
    Monitor,
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Gdb => "the gdb server",
            Self::Qmp => "QMP",
            Self::Monitor => "the monitor",
        })
    }
}

/// How the servers treat their users.
#[derive(Clone, Copy)]
pub struct Manners {
    /// The monitor's prompt, between parentheses.
    pub name: &'static str,
    /// Is given what the user must know.
    pub tell: fn(&str),
    /// The machine runs on when gdb detaches.
    pub resume_on_detach: bool,
    /// The process that gdb is to stay within.
    pub focus: Option<&'static retake_introspect::linux::Focus>,
}

/// The servers of one session. Dropping it, once the session has ended, lets the clients hear of that.
pub struct Control {
    shared: Shared,
    socket_files: Vec<PathBuf>,
}

#[derive(Clone)]
struct Shared {
    handle: Handle,
    manners: Manners,
    /// Held by the one gdb that is attached.
    debugger: Arc<Mutex<()>>,
    clients: Arc<(Mutex<usize>, Condvar)>,
}

impl Control {
    pub fn new(handle: Handle, manners: Manners) -> Self {
        let shared = Shared { handle, manners, debugger: Arc::default(), clients: Arc::default() };
        Self { shared, socket_files: Vec::new() }
    }

    /// Listens or connects, and returns the address. A socket that waits returns once it has a client.
    pub fn serve_socket(&mut self, protocol: Protocol, socket: &Socket) -> io::Result<Address> {
        if !socket.server {
            self.shared.admit(protocol, socket.address.connect()?)?;
            return Ok(socket.address.clone());
        }
        let listener = socket.address.listen()?;
        let address = listener.address()?;
        if let Address::Unix(path) = &address {
            self.socket_files.push(path.clone());
        }
        if socket.wait {
            (self.shared.manners.tell)(&format!("waiting for a connection on {address}"));
            self.shared.admit(protocol, listener.accept()?)?;
        }
        let shared = self.shared.clone();
        thread::Builder::new().name("listener".into()).spawn(move || shared.accept_all(protocol, &listener))?;
        Ok(address)
    }

    /// Serves a program on standard input and output.
    pub fn serve_stdio(&self, protocol: Protocol) -> io::Result<()> {
        let input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        self.shared.start(protocol, input, File::from(io::stdout().as_fd().try_clone_to_owned()?), false, || ())
    }

    /// A monitor that `shares` its device with a guest says nothing until it is spoken to.
    pub fn serve_device(&self, protocol: Protocol, device: CharDevice, shares: bool) -> io::Result<()> {
        let output = device.output.clone();
        self.shared.start(protocol, device.input, device.output, shares, move || drop(output.drain()))
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        let (count, changed) = &*self.shared.clients;
        let count = count.lock().unwrap_or_else(PoisonError::into_inner);
        drop(changed.wait_timeout_while(count, FAREWELL, |count| *count > 0));
        self.socket_files.iter().for_each(|path| drop(std::fs::remove_file(path)));
    }
}

impl Shared {
    fn accept_all(&self, protocol: Protocol, listener: &Listener) {
        loop {
            // Out of descriptors, say. That passes when a client leaves.
            if listener.accept().and_then(|stream| self.admit(protocol, stream)).is_err() {
                thread::sleep(Duration::from_millis(50));
            }
        }
    }

    fn admit(&self, protocol: Protocol, stream: Stream) -> io::Result<()> {
        if self.count_clients(0) >= MAX_CLIENTS {
            return Ok(());
        }
        let (input, output) = (NoBrowser { stream: stream.try_clone()?, checked: false }, stream.try_clone()?);
        self.start(protocol, input, output, false, move || drop(stream.shutdown()))
    }

    fn start(
        &self,
        protocol: Protocol,
        input: impl Read + Send + 'static,
        output: impl Write + Send + 'static,
        quiet: bool,
        hang_up: impl FnOnce() + Send + 'static,
    ) -> io::Result<()> {
        let connection = Connection { handle: self.handle.clone(), input: Box::new(input), output: Box::new(output) };
        let shared = self.clone();
        self.count_clients(1);
        let serve = move || {
            // A client that cannot be written to has left, and there is nobody to tell.
            let _ = match protocol {
                Protocol::Gdb => gdb::serve(connection, &shared.manners, &shared.debugger),
                Protocol::Qmp => qmp::serve(connection),
                Protocol::Monitor => monitor::serve(connection, shared.manners.name, quiet),
            };
            hang_up();
            shared.count_clients(-1);
        };
        thread::Builder::new().name("client".into()).spawn(serve).map(drop).inspect_err(|_| _ = self.count_clients(-1))
    }

    fn count_clients(&self, change: isize) -> usize {
        let mut count = self.clients.0.lock().unwrap_or_else(PoisonError::into_inner);
        *count = count.saturating_add_signed(change);
        self.clients.1.notify_all();
        *count
    }
}

/// Hangs up on an HTTP request. Any web page can have a browser send one to loopback, with commands for a body.
struct NoBrowser {
    stream: Stream,
    checked: bool,
}

impl Read for NoBrowser {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.stream.read(buffer)?;
        let is_first = !std::mem::replace(&mut self.checked, true);
        let starts_with = |method: &&str| buffer[..count].starts_with(method.as_bytes());
        Ok(if is_first && ["GET /", "POST /", "HEAD /", "OPTIONS /"].iter().any(starts_with) { 0 } else { count })
    }
}
