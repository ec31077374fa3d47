//! Telling Linux kernels apart, and unpacking those that do not unpack themselves.

use std::borrow::Cow;
use std::io::Read;

use crate::Architecture;

const BZIMAGE_MAGIC: usize = 0x202;
const IMAGE_MAGIC: usize = 0x38;
const IMAGE_HEADER_SIZE: u64 = 64;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
const ZSTD_MAGIC: &[u8] = b"\x28\xb5\x2f\xfd";

/// An EFI application that wraps a compressed kernel.
mod zboot {
    pub const MAGIC: &[u8] = b"MZ\0\0zimg";
    pub const PAYLOAD_OFFSET: usize = 8;
    pub const PAYLOAD_SIZE: usize = 12;
    pub const PE_HEADER_OFFSET: usize = 0x3c;
    pub const PE_FOR_AARCH64: &[u8] = b"PE\0\0\x64\xaa";
}

/// A little-endian number, with zeros past the end of the file.
pub fn field(image: &[u8], offset: usize, size: usize) -> u64 {
    image.iter().skip(offset).take(size).rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

fn holds(image: &[u8], offset: usize, magic: &[u8]) -> bool {
    image.get(offset..).is_some_and(|rest| rest.starts_with(magic))
}

pub fn is_bzimage(image: &[u8]) -> bool {
    holds(image, BZIMAGE_MAGIC, b"HdrS")
}

pub fn is_aarch64_image(image: &[u8]) -> bool {
    holds(image, IMAGE_MAGIC, b"ARM\x64")
}

/// The first `limit` bytes of what a compressed file or an EFI zboot image holds, or else the file itself.
pub fn unpack(file: &[u8], limit: u64) -> Result<Cow<'_, [u8]>, String> {
    let is_zboot = file.starts_with(zboot::MAGIC);
    let mut packed = file;
    if is_zboot {
        let payload = file.get(field(file, zboot::PAYLOAD_OFFSET, 4) as usize..);
        let payload = payload.and_then(|payload| payload.get(..field(file, zboot::PAYLOAD_SIZE, 4) as usize));
        packed = payload.ok_or("the kernel is cut short: the file is smaller than its header says")?;
    }
    let damaged = |error| format!("the compressed kernel is damaged: {error}");
    let reader: Box<dyn Read> = if packed.starts_with(GZIP_MAGIC) {
        Box::new(flate2::bufread::GzDecoder::new(packed))
    } else if packed.starts_with(ZSTD_MAGIC) {
        Box::new(zstd::Decoder::with_buffer(packed).map_err(damaged)?.single_frame())
    } else if is_zboot {
        return Err("the kernel is an EFI zboot image whose compression we lack; we have gzip and zstd".into());
    } else {
        return Ok(file.into());
    };
    let mut image = Vec::new();
    reader.take(limit).read_to_end(&mut image).map_err(damaged)?;
    Ok(image.into())
}

impl Architecture {
    /// The architecture whose machine boots this file, if it is a Linux kernel that we know.
    pub fn of_kernel(file: &[u8]) -> Option<Architecture> {
        let pe_header = field(file, zboot::PE_HEADER_OFFSET, 4) as usize;
        if is_bzimage(file) {
            Some(Architecture::X86_64)
        } else if file.starts_with(zboot::MAGIC) {
            holds(file, pe_header, zboot::PE_FOR_AARCH64).then_some(Architecture::Aarch64)
        } else {
            is_aarch64_image(&unpack(file, IMAGE_HEADER_SIZE).ok()?).then_some(Architecture::Aarch64)
        }
    }
}
