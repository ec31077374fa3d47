//! The framing of gdb's remote protocol, and the numbers and bytes within its packets.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use retake_timeline::Handle;

use crate::client::Framer;
use crate::error::{Refusal, Result};

/// The most that a packet holds, in either direction.
pub(super) const MAX_PACKET: usize = 0x1_0000;
const CTRL_C: u8 = 0x03;
const ESCAPE: u8 = b'}';
const ESCAPED: u8 = 0x20;

pub(super) enum Frame {
    Packet(Vec<u8>),
    /// Too long, or with a wrong checksum.
    Corrupt,
    /// The client wants the last packet again.
    Resend,
}

/// What the reader must tell the machine's thread at once, since the client's thread may be waiting for that.
#[derive(Default)]
pub(super) struct Alarm {
    pub attached: AtomicBool,
    /// Ctrl-C has come, and no stop has been reported for it. One that comes at a stop counts for the next move.
    pub interrupted: AtomicBool,
    /// A call is under way that would outlast a client who leaves.
    pub searching: AtomicBool,
    pub gone: AtomicBool,
}

pub(super) struct Frames {
    handle: Handle,
    alarm: Arc<Alarm>,
    /// What has come since a `$`.
    body: Option<Vec<u8>>,
    /// The digits that have come since a `#`.
    checksum: Option<Vec<u8>>,
}

impl Frames {
    pub fn new(handle: Handle, alarm: Arc<Alarm>) -> Self {
        Self { handle, alarm, body: None, checksum: None }
    }

    fn push(&mut self, byte: u8) -> Option<Frame> {
        match (byte, &mut self.body, &mut self.checksum) {
            (b'$', ..) => (self.body, self.checksum) = (Some(Vec::new()), None),
            (b'-', None, _) => return Some(Frame::Resend),
            (CTRL_C, None, _) if self.alarm.attached.load(SeqCst) => {
                self.alarm.interrupted.store(true, SeqCst);
                self.handle.interrupt();
            }
            (_, None, _) => {}
            (_, Some(_), Some(digits)) if digits.is_empty() => digits.push(byte),
            (_, Some(body), Some(digits)) => {
                let sum = bytes([digits[0], byte]);
                let intact = body.len() <= MAX_PACKET && sum == Ok(vec![checksum(body)]);
                self.checksum = None;
                return self.body.take().map(|body| if intact { Frame::Packet(body) } else { Frame::Corrupt });
            }
            (b'#', Some(_), None) => self.checksum = Some(Vec::new()),
            (_, Some(body), None) => body.extend((body.len() <= MAX_PACKET).then_some(byte)),
        }
        None
    }
}

impl Framer for Frames {
    type Request = Frame;

    fn feed(&mut self, bytes: &[u8]) -> Vec<Frame> {
        bytes.iter().filter_map(|&byte| self.push(byte)).collect()
    }

    fn close(&mut self) {
        self.alarm.gone.store(true, SeqCst);
        if self.alarm.searching.load(SeqCst) {
            self.handle.interrupt();
        }
    }
}

fn checksum(body: &[u8]) -> u8 {
    body.iter().fold(0, |sum, &byte| sum.wrapping_add(byte))
}

pub(super) fn frame(reply: &[u8]) -> Vec<u8> {
    let mut body = Vec::with_capacity(reply.len());
    for &byte in reply {
        match byte {
            b'$' | b'#' | b'*' | ESCAPE => body.extend([ESCAPE, byte ^ ESCAPED]),
            _ => body.push(byte),
        }
    }
    [b"$", &body[..], format!("#{:02x}", checksum(&body)).as_bytes()].concat()
}

pub(super) fn unescape(data: &[u8]) -> Result<Vec<u8>> {
    let mut data = data.iter().copied();
    let next = || data.next().map(|byte| if byte == ESCAPE { Some(data.next()? ^ ESCAPED) } else { Some(byte) });
    std::iter::from_fn(next).collect::<Option<_>>().ok_or_else(malformed)
}

pub(super) fn malformed() -> Refusal {
    Refusal::new("malformed packet")
}

pub(super) fn hex(bytes: impl AsRef<[u8]>) -> String {
    let digits = bytes.as_ref().iter().flat_map(|byte| [byte >> 4, byte & 0xf]);
    digits.filter_map(|digit| char::from_digit(digit.into(), 16)).collect()
}

pub(crate) fn bytes(hex: impl AsRef<[u8]>) -> Result<Vec<u8>> {
    let digit = |digit: u8| char::from(digit).to_digit(16);
    let (pairs, odd) = hex.as_ref().as_chunks();
    let bytes: Option<_> = pairs.iter().map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8)).collect();
    bytes.filter(|_| odd.is_empty()).ok_or_else(malformed)
}

pub(super) fn number(hex: &str) -> Result<u64> {
    u64::from_str_radix(hex, 16).ok().filter(|_| !hex.starts_with('+')).ok_or_else(malformed)
}

/// Exactly `N` numbers with commas between them.
pub(super) fn numbers<const N: usize>(text: &str) -> Result<[u64; N]> {
    text.split(',').map(number).collect::<Result<Vec<_>>>()?.try_into().map_err(|_| malformed())
}
