//! The buffers and structures that arguments point to.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::constants::{AF_INET, AF_INET6, AF_UNIX, CLONE, FAMILY, POLL, SIGNAL};
use super::signatures::Shape;
use super::{Decoder, Value, int, mode};
use crate::Text;
use crate::linux::Abi;

/// The most strings of a command line that are shown, and the most items of another array.
const MAX_STRINGS: u64 = 256;
const MAX_ITEMS: u64 = 16;
const UNIX_PATH_BYTES: u64 = 108;
const SIGNAL_COUNT: u64 = 64;

impl Decoder<'_> {
    /// `length` is the argument after the pointer. With a `result`, it is the kernel that has written there.
    pub(super) fn shape(&self, shape: Shape, address: u64, length: u64, result: Option<u64>) -> Option<Value> {
        let word = self.call.abi.pointer_size();
        let field = |offset: u64, size| self.memory.number(address.checked_add(offset)?, size);
        Some(match shape {
            Shape::Bytes => self.buffer(address, result.unwrap_or(length).min(length))?,
            Shape::Terminated => self.string(address)?,
            Shape::Strings => {
                field(0, word)?;
                let pointers = (0..MAX_STRINGS).map_while(|index| field(index * word, word).filter(|&at| at != 0));
                Value::List(pointers.map(|at| self.string(at).unwrap_or(Value::Address(at))).collect())
            }
            Shape::Vectors => self.vectors(address, length, result)?,
            Shape::Message => {
                let (name, vectors) = (field(0, word)?, field(2 * word, word)?);
                let peer = self.socket_address(name, field(word, 4)?).unwrap_or(Value::Address(name));
                let data = self.vectors(vectors, field(3 * word, word)?, result).unwrap_or(Value::Address(vectors));
                Value::fields([("name", peer), ("iov", data)])
            }
            Shape::SocketAddress if result.is_some() => self.socket_address(address, self.memory.number(length, 4)?)?,
            Shape::SocketAddress => self.socket_address(address, length)?,
            Shape::Ints(count) => {
                Value::List((0..count).map(|index| field(4 * index, 4).map(int)).collect::<Option<_>>()?)
            }
            Shape::Time | Shape::Time64 => {
                let size = if matches!(shape, Shape::Time) { word } else { 8 };
                Value::fields([("tv_sec", Value::Number(field(0, size)? as i64)), ("tv_nsec", int(field(size, 4)?))])
            }
            Shape::Signals => {
                let set = field(0, 8)?;
                let members = (1..=SIGNAL_COUNT).filter(|signal| set >> (signal - 1) & 1 != 0);
                Value::List(members.map(|signal| SIGNAL.describe(signal)).collect())
            }
            Shape::Stat => {
                let (mode_at, size_at) = match self.call.abi {
                    Abi::X86_64 => (24, 48),
                    Abi::I386 => (16, 44),
                    Abi::Aarch64 => (16, 48),
                };
                let size = Value::Number(field(size_at, 8)? as i64);
                Value::fields([("st_mode", mode(field(mode_at, 4)?)), ("st_size", size)])
            }
            Shape::Polls => {
                let poll = |index| {
                    let events = POLL.describe(field(8 * index + 4, 2)?);
                    Some(Value::fields([("fd", int(field(8 * index, 4)?)), ("events", events)]))
                };
                Value::List((0..length.min(MAX_ITEMS)).map(poll).collect::<Option<_>>()?)
            }
            Shape::CloneArguments => Value::fields([
                ("flags", CLONE.describe(field(0, 8)?)),
                ("exit_signal", SIGNAL.describe(field(32, 8)?)),
                ("stack", Value::Address(field(40, 8)?)),
                ("stack_size", Value::Number(field(48, 8)? as i64)),
            ]),
        })
    }

    fn buffer(&self, address: u64, length: u64) -> Option<Value> {
        let kept = length.min(self.buffer_limit as u64);
        Some(Value::Text(Text(self.memory.bytes(address, kept as usize)?), kept < length))
    }

    /// An array of `iovec`, of which the kernel has `filled` so many bytes.
    fn vectors(&self, address: u64, count: u64, filled: Option<u64>) -> Option<Value> {
        let (word, mut left) = (self.call.abi.pointer_size(), filled.unwrap_or(u64::MAX));
        let field = |index: u64| self.memory.number(address.checked_add(index * word)?, word);
        let vector = |index| {
            let (base, length) = (field(2 * index)?, field(2 * index + 1)?.min(left));
            left -= length;
            Some(self.buffer(base, length).unwrap_or(Value::Address(base)))
        };
        (0..count.min(MAX_ITEMS)).map(vector).collect::<Option<_>>().map(Value::List)
    }

    fn socket_address(&self, address: u64, length: u64) -> Option<Value> {
        let length = u64::from(length as u32).checked_sub(2)?;
        let bytes = |offset: u64, count: u64| self.memory.bytes(address.checked_add(offset)?, count as usize);
        let number = self.memory.number(address, 2)?;
        let family = ("family", FAMILY.describe(number));
        let host = match number {
            AF_INET => Ipv4Addr::from(<[u8; 4]>::try_from(bytes(4, 4)?).ok()?).to_string(),
            AF_INET6 => Ipv6Addr::from(<[u8; 16]>::try_from(bytes(8, 16)?).ok()?).to_string(),
            AF_UNIX => {
                let mut path = bytes(2, length.min(UNIX_PATH_BYTES))?;
                // An abstract name starts with a NUL, and may hold more.
                path.truncate(memchr::memchr(0, &path).filter(|&end| end > 0).unwrap_or(path.len()));
                return Some(Value::fields([family, ("path", Value::Text(Text(path), false))]));
            }
            _ => return Some(Value::fields([family])),
        };
        let port = u16::from_be_bytes(bytes(2, 2)?.try_into().ok()?);
        Some(Value::fields([family, ("address", Value::symbolic(host)), ("port", Value::Number(port.into()))]))
    }
}
