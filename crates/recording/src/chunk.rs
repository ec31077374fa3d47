//! The container that recordings and checkpoint stores share: a signature, then chunks.
//!
//! A chunk's header has a checksum of its own. A header that checks out and promises more bytes than the file
//! holds therefore means a cut-off end, and any failed checksum means damage. No checksum depends on where its
//! chunk lies, so chunks can be copied between files as they are.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use serde::Serialize;
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::xxh3_64;

use crate::{Error, FORMAT};

pub const SIGNATURE_BYTES: u64 = 16;
pub const HEADER_BYTES: usize = 40;
/// The most that a payload holds, stored or unpacked.
pub const MAX_PAYLOAD: usize = 16 << 20;
/// The most for a payload of CBOR fields, which take many times their size in memory.
const MAX_FIELDS: usize = 1 << 20;
const ZSTD_LEVEL: i32 = 1;

/// A kind of file: its magic number and what messages call it.
pub struct FileType {
    pub magic: [u8; 8],
    pub noun: &'static str,
}

impl FileType {
    pub fn signature(&self) -> Vec<u8> {
        let mut bytes = [&self.magic[..], &FORMAT.to_le_bytes()].concat();
        bytes.extend(check32(&bytes).to_le_bytes());
        bytes
    }

    /// Checks the start of `file` and returns its format version.
    pub fn recognise(&self, file: &File) -> Result<u32, Error> {
        let mut bytes = [0; SIGNATURE_BYTES as usize];
        match file.read_exact_at(&mut bytes, 0) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Err(Error::WrongKind(self.noun)),
            other => other?,
        }
        let (version, check) = (u32::from_le_bytes(field(&bytes, 8)), u32::from_le_bytes(field(&bytes, 12)));
        // The checksum is taken with the true magic, so it also tells a damaged magic from a foreign file.
        let vouched = check == check32(&[&self.magic[..], &bytes[8..12]].concat());
        match (bytes[..8] == self.magic, vouched) {
            (false, false) => Err(Error::WrongKind(self.noun)),
            (true, true) if version > FORMAT => Err(Error::TooNew(format!("format {version}"))),
            (true, true) => Ok(version),
            _ => Err(Error::damaged(0, "the signature fails its checksum")),
        }
    }
}

/// Chunk kinds. A reader skips a kind that it does not know only if `OPTIONAL` is set in it.
pub mod kind {
    pub const MANIFEST: u16 = 1;
    pub const BLOB: u16 = 2;
    pub const BASE_PAGES: u16 = 3;
    pub const CHANGED_PAGES: u16 = 4;
    pub const START: u16 = 5;
    pub const LOG: u16 = 6;
    pub const END: u16 = 7;
    pub const DISK_BLOCKS: u16 = 8;
    pub const OWNER: u16 = 32;
    pub const PAGE_DATA: u16 = 33;
    pub const PAGE_LIST: u16 = 34;
    pub const STATE: u16 = 35;
    pub const CHECKPOINT: u16 = 36;
    pub const FORGET: u16 = 37;
    pub const OPTIONAL: u16 = 0x8000;
}

const CODEC_NONE: u16 = 0;
const CODEC_ZSTD: u16 = 1;

/// A chunk's header, and where it was found.
#[derive(Clone, Copy, Debug)]
pub struct Chunk {
    pub offset: u64,
    pub kind: u16,
    /// Two numbers whose meaning depends on the kind, readable without unpacking the payload.
    pub arguments: [u64; 2],
    pub unpacked_bytes: usize,
    codec: u16,
    stored_bytes: usize,
    payload_check: u64,
}

impl Chunk {
    pub fn size(&self) -> u64 {
        (HEADER_BYTES + self.stored_bytes) as u64
    }

    pub fn end(&self) -> u64 {
        self.offset + self.size()
    }

    pub fn damaged(&self, what: &'static str) -> Error {
        Error::damaged(self.offset, what)
    }

    /// Reads header and payload as they lie in the file, and checks the payload.
    pub fn read_stored(&self, file: &File, into: &mut Vec<u8>) -> Result<(), Error> {
        into.resize(self.size() as usize, 0);
        file.read_exact_at(into, self.offset)?;
        if xxh3_64(&into[HEADER_BYTES..]) != self.payload_check {
            return Err(self.damaged("a chunk's contents fail their checksum"));
        }
        Ok(())
    }

    pub fn read(&self, file: &File) -> Result<Vec<u8>, Error> {
        let mut payload = vec![0; self.unpacked_bytes];
        self.read_into(file, &mut Vec::new(), &mut payload)?;
        Ok(payload)
    }

    /// Unpacks the payload into `payload`, which is `unpacked_bytes` long.
    pub fn read_into(&self, file: &File, scratch: &mut Vec<u8>, payload: &mut [u8]) -> Result<(), Error> {
        self.read_stored(file, scratch)?;
        let stored = &scratch[HEADER_BYTES..];
        if self.codec == CODEC_NONE {
            payload.copy_from_slice(stored);
        } else if zstd::bulk::decompress_to_buffer(stored, payload).ok() != Some(self.unpacked_bytes) {
            return Err(self.damaged("a chunk does not unpack to its stated size"));
        }
        Ok(())
    }

    pub fn read_cbor<T: DeserializeOwned>(&self, file: &File) -> Result<T, Error> {
        if self.unpacked_bytes > MAX_FIELDS {
            return Err(self.damaged("a chunk's fields take more than 1 MiB"));
        }
        ciborium::from_reader(&self.read(file)?[..]).map_err(|_| self.damaged("a chunk's fields are malformed"))
    }
}

/// What lies at an offset.
pub enum Found {
    Chunk(Chunk),
    EndOfFile,
    /// The writer stopped in the middle of a chunk.
    CutOff,
}

/// Reads the header at `offset` of a file that is `length` bytes long.
pub fn find(file: &File, offset: u64, length: u64) -> Result<Found, Error> {
    match length.saturating_sub(offset) {
        0 => return Ok(Found::EndOfFile),
        left if left < HEADER_BYTES as u64 => return Ok(Found::CutOff),
        _ => {}
    }
    let mut bytes = [0; HEADER_BYTES];
    file.read_exact_at(&mut bytes, offset)?;
    if u32::from_le_bytes(field(&bytes, 36)) != check32(&bytes[..36]) {
        // After a power cut, a file may be longer than what was written to it.
        return match only_zeros(file, offset, length)? {
            true => Ok(Found::CutOff),
            false => Err(Error::damaged(offset, "a chunk's header fails its checksum")),
        };
    }
    let chunk = Chunk {
        offset,
        kind: u16::from_le_bytes(field(&bytes, 0)),
        codec: u16::from_le_bytes(field(&bytes, 2)),
        stored_bytes: u32::from_le_bytes(field(&bytes, 4)) as usize,
        unpacked_bytes: u32::from_le_bytes(field(&bytes, 8)) as usize,
        arguments: [u64::from_le_bytes(field(&bytes, 12)), u64::from_le_bytes(field(&bytes, 20))],
        payload_check: u64::from_le_bytes(field(&bytes, 28)),
    };
    if chunk.codec > CODEC_ZSTD {
        return Err(Error::TooNew(format!("compression method {}", chunk.codec)));
    }
    if chunk.stored_bytes.max(chunk.unpacked_bytes) > MAX_PAYLOAD
        || (chunk.codec == CODEC_NONE && chunk.stored_bytes != chunk.unpacked_bytes)
    {
        return Err(chunk.damaged("a chunk states an impossible size"));
    }
    Ok(if chunk.end() > length { Found::CutOff } else { Found::Chunk(chunk) })
}

fn only_zeros(file: &File, from: u64, length: u64) -> io::Result<bool> {
    let mut block = [0; 4096];
    for offset in (from..length).step_by(block.len()) {
        let block = &mut block[..(length - offset).min(4096) as usize];
        file.read_exact_at(block, offset)?;
        if block.iter().any(|&byte| byte != 0) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// A whole chunk, compressed if that makes it smaller.
pub fn pack(kind: u16, arguments: [u64; 2], payload: &[u8]) -> Result<Vec<u8>, Error> {
    if payload.len() > MAX_PAYLOAD {
        return Err(Error::TooLarge { what: "a part of the machine's state", limit: MAX_PAYLOAD as u64 });
    }
    let packed = zstd::bulk::compress(payload, ZSTD_LEVEL)?;
    let (codec, stored) = if packed.len() < payload.len() { (CODEC_ZSTD, &packed[..]) } else { (CODEC_NONE, payload) };
    Ok([&header(kind, codec, arguments, stored, payload.len())[..], stored].concat())
}

pub fn pack_cbor(kind: u16, arguments: [u64; 2], value: &impl Serialize) -> Result<Vec<u8>, Error> {
    let mut payload = Vec::new();
    ciborium::into_writer(value, &mut payload).map_err(io::Error::other)?;
    if payload.len() > MAX_FIELDS {
        return Err(Error::TooLarge { what: "the machine's description", limit: MAX_FIELDS as u64 });
    }
    pack(kind, arguments, &payload)
}

/// The header for a payload that is stored as it is.
pub fn plain_header(kind: u16, payload: &[u8]) -> Vec<u8> {
    header(kind, CODEC_NONE, [0; 2], payload, payload.len())
}

fn header(kind: u16, codec: u16, arguments: [u64; 2], stored: &[u8], unpacked_bytes: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(HEADER_BYTES);
    bytes.extend(kind.to_le_bytes());
    bytes.extend(codec.to_le_bytes());
    bytes.extend((stored.len() as u32).to_le_bytes());
    bytes.extend((unpacked_bytes as u32).to_le_bytes());
    bytes.extend(arguments.iter().flat_map(|argument| argument.to_le_bytes()));
    bytes.extend(xxh3_64(stored).to_le_bytes());
    bytes.extend(check32(&bytes).to_le_bytes());
    bytes
}

pub fn check32(bytes: &[u8]) -> u32 {
    xxh3_64(bytes) as u32
}

/// The `N` bytes at `at`, which the caller knows to be there.
pub fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    std::array::from_fn(|i| bytes[at + i])
}
