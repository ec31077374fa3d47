//! One TCP connection: smoltcp's end towards the guest, joined to a socket of the host.
//!
//! Each side is read only as fast as the other takes it, and an end or a reset is passed on as it is.

use std::io::{self, Read, Write};
use std::net::Shutdown;

use mio::Token;
use mio::net::TcpStream;
use smoltcp::iface::{SocketHandle, SocketSet};
use smoltcp::socket::tcp::{Socket, SocketBuffer, State};
use smoltcp::time::Duration;

use crate::network::is_transient;

/// The largest window at its scale. Right after a handshake smoltcp takes data for that much, whatever the buffer holds.
const BUFFER: usize = (u16::MAX as usize) << 2;
/// How long a guest has to complete the handshake.
const HANDSHAKE: Duration = Duration::from_secs(75);
/// A guest that has been restarted answers a probe with a reset, which frees the connection.
const PROBE: Duration = Duration::from_secs(60);

pub struct Connection {
    /// A set of one, so that a segment reaches no other connection.
    pub sockets: SocketSet<'static>,
    handle: SocketHandle,
    pub stream: TcpStream,
    pub token: Token,
    /// The guest's first segment, which waits here until the host has connected.
    pub opening: Option<Vec<u8>>,
    /// Whether anything has happened to it since its last turn.
    pub stirred: bool,
    host_failed: bool,
    host_ended: bool,
    guest_ended: bool,
}

impl Connection {
    pub fn new(stream: TcpStream, token: Token) -> Connection {
        let mut socket = Socket::new(SocketBuffer::new(vec![0; BUFFER]), SocketBuffer::new(vec![0; BUFFER]));
        socket.set_nagle_enabled(false);
        socket.set_ack_delay(None);
        socket.set_timeout(Some(HANDSHAKE));
        socket.set_keep_alive(Some(PROBE));
        let mut sockets = SocketSet::new(Vec::new());
        let handle = sockets.add(socket);
        Connection {
            sockets,
            handle,
            stream,
            token,
            opening: None,
            stirred: true,
            host_failed: false,
            host_ended: false,
            guest_ended: false,
        }
    }

    pub fn socket(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }

    /// Whether the host's socket has connected yet.
    pub fn has_connected(&self) -> io::Result<bool> {
        self.stream.take_error()?.map_or(Ok(self.stream.peer_addr().is_ok()), Err)
    }

    /// Copies what can be copied without waiting.
    pub fn relay(&mut self) {
        let socket: &mut Socket = self.sockets.get_mut(self.handle);
        if matches!(socket.state(), State::Listen | State::SynSent | State::SynReceived) {
            return;
        }
        // A paused machine may be silent for any length of time.
        socket.set_timeout(None);
        let failed = |outcome: io::Result<()>| outcome.is_err_and(|error| !is_transient(&error));
        self.host_failed |= failed(self.copy_to_host());
        self.host_failed |= failed(self.copy_to_guest());
        if self.host_failed {
            let socket = self.socket();
            while socket.recv(|bytes| (bytes.len(), !bytes.is_empty())) == Ok(true) {}
            // What the peer said before it broke off reaches the guest first.
            if socket.send_queue() == 0 {
                socket.abort();
            }
        }
    }

    fn copy_to_host(&mut self) -> io::Result<()> {
        let socket: &mut Socket = self.sockets.get_mut(self.handle);
        while socket.can_recv() {
            socket.recv(|bytes| counted(self.stream.write(bytes))).map_err(io::Error::other)??;
        }
        let finished = socket.recv(|_| (0, ())) == Err(smoltcp::socket::tcp::RecvError::Finished);
        if finished && !std::mem::replace(&mut self.guest_ended, true) {
            // If the peer is gone already, reading tells how.
            let _ = self.stream.shutdown(Shutdown::Write);
        }
        Ok(())
    }

    fn copy_to_guest(&mut self) -> io::Result<()> {
        let socket: &mut Socket = self.sockets.get_mut(self.handle);
        while socket.can_send() && !self.host_ended {
            if socket.send(|room| counted(self.stream.read(room))).map_err(io::Error::other)?? == 0 {
                self.host_ended = true;
                if !self.host_failed {
                    socket.close();
                }
            }
        }
        Ok(())
    }

    /// Whether all has been said. A listening socket is one whose handshake came to nothing.
    pub fn is_over(&mut self) -> bool {
        let socket = self.socket();
        matches!(socket.state(), State::Closed | State::TimeWait | State::Listen) && !socket.can_recv()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if !self.guest_ended {
            // The peer must not take a broken connection for a complete one.
            let _ = socket2::SockRef::from(&self.stream).set_linger(Some(std::time::Duration::ZERO));
        }
    }
}

fn counted(outcome: io::Result<usize>) -> (usize, io::Result<usize>) {
    (*outcome.as_ref().unwrap_or(&0), outcome)
}
