//! A PE32+ image in a guest's memory, where any of its pages may be missing.

use crate::Memory;

const DOS_MAGIC: u64 = 0x5a4d;
const DOS_NT_HEADERS: u64 = 0x3c;
const NT_SIGNATURE: u64 = 0x4550;
const NT_OPTIONAL_HEADER: u64 = 24;
const OPTIONAL_MAGIC_64: u64 = 0x20b;
const OPTIONAL_ENTRY_POINT: u64 = 16;
const OPTIONAL_EXPORTS: u64 = 112;
const EXPORTS_NAME_COUNT: u64 = 24;
const EXPORTS_FUNCTIONS: u64 = 28;
const EXPORTS_NAMES: u64 = 32;
const EXPORTS_ORDINALS: u64 = 36;
/// Ordinals have 16 bits.
const MAX_EXPORTS: u64 = 1 << 16;

#[derive(Clone, Copy)]
pub struct Image<'a> {
    memory: Memory<'a>,
    base: u64,
    /// The offset of the optional header.
    header: u64,
}

impl<'a> Image<'a> {
    pub fn at(memory: Memory<'a>, base: u64) -> Option<Self> {
        let image = Self { memory, base, header: 0 };
        image.read(0, 2).filter(|&magic| magic == DOS_MAGIC)?;
        let headers = image.read(DOS_NT_HEADERS, 4).filter(|&at| image.read(at, 4) == Some(NT_SIGNATURE))?;
        let header = headers + NT_OPTIONAL_HEADER;
        (image.read(header, 2)? == OPTIONAL_MAGIC_64).then_some(Self { header, ..image })
    }

    pub fn entry_point(&self) -> Option<u64> {
        self.base.checked_add(self.read(self.header + OPTIONAL_ENTRY_POINT, 4)?)
    }

    /// An export that is forwarded to another image is not found.
    pub fn export(&self, name: &str) -> Option<u64> {
        let directory = self.read(self.header + OPTIONAL_EXPORTS, 4).filter(|&at| at != 0)?;
        let forwarders = directory..directory + self.read(self.header + OPTIONAL_EXPORTS + 4, 4)?;
        let (count, names) = (self.read(directory + EXPORTS_NAME_COUNT, 4)?, self.read(directory + EXPORTS_NAMES, 4)?);
        let name_of =
            |index| self.memory.string(self.base.checked_add(self.read(names + 4 * index, 4)?)?, name.len() + 1);
        // The names are sorted, but a search by halves would stop at the first missing page.
        let index =
            (0..count.min(MAX_EXPORTS)).find(|&index| name_of(index).is_some_and(|own| own == name.as_bytes()))?;
        let ordinal = self.read(self.read(directory + EXPORTS_ORDINALS, 4)? + 2 * index, 2)?;
        let routine = self.read(self.read(directory + EXPORTS_FUNCTIONS, 4)? + 4 * ordinal, 4)?;
        self.base.checked_add(routine).filter(|_| !forwarders.contains(&routine))
    }

    fn read(&self, offset: u64, size: u64) -> Option<u64> {
        self.memory.number(self.base.checked_add(offset)?, size)
    }
}
