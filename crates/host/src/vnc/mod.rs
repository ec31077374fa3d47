//! A VNC server: versions 3.3 to 3.8 of the RFB protocol (RFC 6143), with the raw and ZRLE encodings.
//!
//! Each client has two threads, one for what it says and one for what it is shown. The screen is drawn only when a
//! client waits for it, so a slow one only sees fewer pictures. All clients share the desktop. There is no encryption
//! and no clipboard.

mod client;
mod encoding;
mod handshake;
mod keyboard;
mod updates;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{io, thread};

use retake_machine::Picture;

pub use self::handshake::{Access, Password};
use crate::{Address, Listener, Stream, lock};

/// The port of display `:0`.
pub const FIRST_PORT: u16 = 5900;
const MAX_CLIENTS: usize = 32;

/// What a server shows and controls. Its methods are called on the clients' threads, and may block them.
pub trait Desktop: Send + Sync + 'static {
    /// For the title of a client's window.
    fn name(&self) -> Option<String> {
        None
    }
    /// The screen as it is now, or nothing if it is gone for good.
    fn picture(&self) -> Option<Picture>;
    fn key(&self, code: u8, down: bool);
    fn point(&self, event: PointerEvent);
}

/// A client's pointer, told both as a tablet and as a mouse would tell it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PointerEvent {
    /// From 0 to [`TABLET_MAX`](retake_machine::TABLET_MAX).
    pub position: (u16, u16),
    /// In pixels, since the client's last event.
    pub motion: (i32, i32),
    /// This and `buttons` are as in [`Input::Mouse`](retake_machine::Input::Mouse).
    pub wheel: i32,
    pub buttons: u8,
}

/// Dropping it disconnects its clients.
pub struct Server {
    shared: Arc<Shared>,
    address: Address,
}

struct Shared {
    listener: Listener,
    desktop: Box<dyn Desktop>,
    access: Mutex<Access>,
    /// Held while a password is checked, so that guesses come one at a time.
    turnstile: Mutex<()>,
    clients: Mutex<BTreeMap<u64, Stream>>,
    closed: AtomicBool,
}

impl Server {
    pub fn start(listener: Listener, access: Access, desktop: impl Desktop) -> io::Result<Self> {
        let address = listener.address()?;
        let shared = Arc::new(Shared {
            listener,
            desktop: Box::new(desktop),
            access: Mutex::new(access),
            turnstile: Mutex::default(),
            clients: Mutex::default(),
            closed: AtomicBool::new(false),
        });
        let server = Self { shared: shared.clone(), address };
        thread::Builder::new().name("vnc".into()).spawn(move || accept(&shared))?;
        Ok(server)
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    pub fn asks_password(&self) -> bool {
        !matches!(*lock(&self.shared.access), Access::Open)
    }

    /// Applies to the clients that come from now on.
    pub fn set_password(&self, password: Password) {
        *lock(&self.shared.access) = Access::Password(password);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.shared.closed.store(true, Ordering::SeqCst);
        self.shared.listener.shutdown();
        lock(&self.shared.clients).values().for_each(|client| drop(client.shutdown()));
    }
}

fn accept(shared: &Arc<Shared>) {
    for number in 0.. {
        let accepted = shared.listener.accept().and_then(|stream| Ok((stream.try_clone()?, stream)));
        let mut clients = lock(&shared.clients);
        match accepted {
            _ if shared.closed.load(Ordering::SeqCst) => return,
            Ok((copy, stream)) if clients.len() < MAX_CLIENTS => {
                let shared = shared.clone();
                let serve = move || {
                    // However a client ends, it is the only one to suffer.
                    let _ = client::serve(&shared, stream);
                    lock(&shared.clients).remove(&number);
                };
                if thread::Builder::new().name("vnc client".into()).spawn(serve).is_ok() {
                    clients.insert(number, copy);
                }
            }
            Ok(_) => {}
            // The process is out of descriptors, most likely.
            Err(_) => {
                drop(clients);
                thread::sleep(Duration::from_millis(100));
            }
        }
    }
}

fn read_bytes<const COUNT: usize>(from: &mut impl io::Read) -> io::Result<[u8; COUNT]> {
    let mut bytes = [0; COUNT];
    from.read_exact(&mut bytes).map(|()| bytes)
}

fn violation(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}
