//! The host's ends of a network. Cards and ends meet at a [`Hub`], and each end runs on a thread of its own.

mod cable;
mod hub;
mod socket;
mod tap;
mod user;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use mio::{Events, Poll, Registry, Token, Waker};

pub use self::hub::{Hub, Port};
pub use self::socket::SocketNetwork;
pub use self::tap::TapNetwork;
pub use self::user::UserNetwork;
use crate::{OpenError, OptionError, OptionList};

const WAKER: Token = Token(usize::MAX);

/// What `-netdev` describes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Netdev {
    User(UserNetwork),
    Socket(SocketNetwork),
    Tap(TapNetwork),
}

/// Carries frames between a port and the host.
trait End: Send {
    /// Does all that can be done without waiting. Returns how long it may be until the next turn.
    fn turn(&mut self, port: &Port, registry: &Registry, events: &Events) -> Option<Duration>;
}

impl Netdev {
    /// Claims the keys of a back end of this `kind`.
    pub fn parse(kind: &str, options: &mut OptionList) -> Result<Netdev, OptionError> {
        match kind {
            "user" => UserNetwork::parse(options).map(Netdev::User),
            "socket" => SocketNetwork::parse(options).map(Netdev::Socket),
            "tap" => TapNetwork::parse(options).map(Netdev::Tap),
            _ => Err(OptionError(format!("the network back ends are user, socket and tap, not {kind:?}"))),
        }
    }

    /// Opens it and plugs it into `port`. `tell` is given what the user must know, such as a port that the system chose.
    pub fn open(&self, port: Port, tell: &dyn Fn(&str)) -> Result<OpenNetdev, OpenError> {
        let failed = |cause| OpenError::new("the network", cause);
        let poll = Poll::new().map_err(failed)?;
        let end: Box<dyn End> = match self {
            Netdev::User(network) => Box::new(network.open(poll.registry(), tell)?),
            Netdev::Socket(network) => Box::new(network.open(poll.registry(), tell)?),
            Netdev::Tap(network) => Box::new(network.open(poll.registry(), tell)?),
        };
        OpenNetdev::start(poll, end, port).map_err(failed)
    }
}

/// A back end at work. Dropping it closes its sockets.
pub struct OpenNetdev {
    closing: Arc<AtomicBool>,
    waker: Arc<Waker>,
    thread: Option<JoinHandle<()>>,
}

impl OpenNetdev {
    fn start(mut poll: Poll, mut end: Box<dyn End>, port: Port) -> io::Result<OpenNetdev> {
        let (closing, waker) = (Arc::new(AtomicBool::new(false)), Arc::new(Waker::new(poll.registry(), WAKER)?));
        let (closed, wake) = (closing.clone(), waker.clone());
        port.set_waker(move || drop(wake.wake()));
        let thread = thread::Builder::new().name("network".into()).spawn(move || {
            let mut events = Events::with_capacity(256);
            loop {
                // The last turn passes on what the guest sent before it stopped.
                let last = closed.load(Ordering::Acquire);
                let patience = end.turn(&port, poll.registry(), &events);
                if last || poll.poll(&mut events, patience).is_err_and(|error| !is_transient(&error)) {
                    return;
                }
            }
        })?;
        Ok(OpenNetdev { closing, waker, thread: Some(thread) })
    }
}

impl Drop for OpenNetdev {
    fn drop(&mut self) {
        self.closing.store(true, Ordering::Release);
        if let (Ok(()), Some(thread)) = (self.waker.wake(), self.thread.take()) {
            let _ = thread.join();
        }
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}
