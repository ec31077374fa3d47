//! Copies frames both ways between a port and a descriptor that never blocks.

use std::io::{self, Read, Write};
use std::time::Duration;

use super::{Port, is_transient};

const MAX_FRAME: usize = 68 << 10;
const LENGTH_BYTES: usize = 4;
/// Each direction gets a turn after so many reads or writes.
const BATCH: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    /// Each read and write is one frame.
    Datagram,
    /// Each frame follows its length, as four big-endian bytes.
    Stream,
}

pub trait Medium: Read + Write + Send {}

impl<T: Read + Write + Send> Medium for T {}

pub struct Cable {
    medium: Box<dyn Medium>,
    framing: Framing,
    buffer: Vec<u8>,
    /// The start of a frame from a stream.
    partial: Vec<u8>,
    unsent: Vec<u8>,
}

impl Cable {
    pub fn new(medium: impl Medium + 'static, framing: Framing) -> Cable {
        Cable { medium: Box::new(medium), framing, buffer: vec![0; MAX_FRAME], partial: Vec::new(), unsent: Vec::new() }
    }

    /// Returns how long it may be until the next turn. An error is the end of a stream.
    pub fn turn(&mut self, port: &Port) -> io::Result<Option<Duration>> {
        // What the peer sent before it left is read even if writing fails.
        let (more_to_send, more_to_receive) = (self.send(port), self.receive(port)?);
        Ok((more_to_receive || more_to_send).then_some(Duration::ZERO))
    }

    fn send(&mut self, port: &Port) -> bool {
        for _ in 0..BATCH {
            if self.unsent.is_empty() {
                let Some(frame) = port.receive() else { return false };
                self.unsent = match self.framing {
                    Framing::Datagram => frame,
                    Framing::Stream => [&(frame.len() as u32).to_be_bytes(), &frame[..]].concat(),
                };
            }
            match self.medium.write(&self.unsent) {
                Ok(count) if self.framing == Framing::Stream => drop(self.unsent.drain(..count)),
                Err(error) if is_transient(&error) => return false,
                _ => self.unsent.clear(),
            }
        }
        true
    }

    fn receive(&mut self, port: &Port) -> io::Result<bool> {
        for _ in 0..BATCH {
            if !port.has_room() {
                return Ok(false);
            }
            match (self.medium.read(&mut self.buffer), self.framing) {
                (Ok(0), Framing::Stream) => return Err(io::ErrorKind::UnexpectedEof.into()),
                (Ok(0), Framing::Datagram) => return Ok(false),
                (Ok(count), Framing::Stream) => self.split(port, count)?,
                (Ok(count), Framing::Datagram) => port.send(self.buffer[..count].to_vec()),
                (Err(error), Framing::Stream) if !is_transient(&error) => return Err(error),
                (Err(_), _) => return Ok(false),
            }
        }
        Ok(true)
    }

    fn split(&mut self, port: &Port, count: usize) -> io::Result<()> {
        self.partial.extend_from_slice(&self.buffer[..count]);
        let mut rest = &self.partial[..];
        while let Some((&length, body)) = rest.split_first_chunk::<LENGTH_BYTES>() {
            let length = u32::from_be_bytes(length) as usize;
            if length > MAX_FRAME {
                return Err(io::ErrorKind::InvalidData.into());
            }
            let Some((frame, after)) = body.split_at_checked(length) else { break };
            port.send(frame.to_vec());
            rest = after;
        }
        self.partial.drain(..self.partial.len() - rest.len());
        Ok(())
    }
}

/// Frames for a cable that leads nowhere are lost.
pub fn discard(port: &Port) {
    while port.receive().is_some() {}
}
