//! What the three protocols share: one queue of a client's requests and of the session's events.

use std::io::{self, Read, Write};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;

use retake_timeline::{Event, Handle};

/// A client that sends faster than it is answered is left unread.
const QUEUED_REQUESTS: usize = 16;
/// A client that reads nothing loses the events past these.
const QUEUED_EVENTS: usize = 4096;

pub(crate) struct Connection {
    pub handle: Handle,
    pub input: Box<dyn Read + Send>,
    pub output: Box<dyn Write + Send>,
}

pub(crate) enum Message<Request> {
    Request(Request),
    Event(Event),
}

enum Signal<Request> {
    Request(Request),
    LookAtEvents,
    Closed,
}

/// Cuts a client's bytes into requests. It runs on a thread of its own, so it sees them even during a long call.
pub(crate) trait Framer: Send + 'static {
    type Request: Send + 'static;

    fn feed(&mut self, bytes: &[u8]) -> Vec<Self::Request>;

    fn close(&mut self) {}
}

pub(crate) struct Client<Request> {
    pub handle: Handle,
    output: Box<dyn Write + Send>,
    signals: Receiver<Signal<Request>>,
    events: Receiver<Event>,
    ended: bool,
}

impl<Request: Send + 'static> Client<Request> {
    pub fn start(connection: Connection, framer: impl Framer<Request = Request>) -> io::Result<Self> {
        let Connection { handle, input, output } = connection;
        let ((signal, signals), (event, events)) = (sync_channel(QUEUED_REQUESTS), sync_channel(QUEUED_EVENTS));
        let waker = signal.clone();
        handle.post(move |session| {
            session.subscribe(move |happened| {
                let gone =
                    matches!(event.try_send(happened.clone()), Err(std::sync::mpsc::TrySendError::Disconnected(_)));
                // A full queue wakes the client's thread by itself.
                let _ = waker.try_send(Signal::LookAtEvents);
                !gone
            });
        });
        thread::Builder::new().name("reader".into()).spawn(move || read_requests(input, framer, &signal))?;
        Ok(Self { handle, output, signals, events, ended: false })
    }

    /// Waits for what comes next. Nothing does once the client has left, or has been given [`Event::Ended`].
    pub fn next(&mut self) -> Option<Message<Request>> {
        loop {
            if let Some(event) = self.pending_event() {
                return Some(Message::Event(event));
            }
            match (!self.ended).then(|| self.signals.recv().ok())?? {
                Signal::Request(request) => return Some(Message::Request(request)),
                Signal::LookAtEvents => {}
                Signal::Closed => return None,
            }
        }
    }

    pub fn pending_event(&mut self) -> Option<Event> {
        self.events.try_recv().ok().inspect(|event| self.ended |= *event == Event::Ended)
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.output.write_all(bytes.as_ref())
    }
}

fn read_requests<F: Framer>(mut input: impl Read, mut framer: F, signal: &SyncSender<Signal<F::Request>>) {
    let mut buffer = [0; 16 << 10];
    loop {
        let requests = match input.read(&mut buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Ok(0) | Err(_) => break,
            Ok(count) => framer.feed(&buffer[..count]),
        };
        if requests.into_iter().any(|request| signal.send(Signal::Request(request)).is_err()) {
            return;
        }
    }
    framer.close();
    let _ = signal.send(Signal::Closed);
}
