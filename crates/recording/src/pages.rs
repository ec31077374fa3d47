//! Pages of guest RAM on their way to or from a file.

use crate::chunk::{field, kind};

pub const PAGE_SIZE: usize = 4096;
pub type Page = [u8; PAGE_SIZE];
const NUMBER_BYTES: usize = 4;

/// The layers of a start state, which are laid in turn over pages of zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layer {
    /// Shared by the recordings that derive from one another, and copied between them still compressed.
    Base,
    Changed,
}

impl Layer {
    pub(crate) fn kind(self) -> u16 {
        match self {
            Self::Base => kind::BASE_PAGES,
            Self::Changed => kind::CHANGED_PAGES,
        }
    }
}

/// Copies of some pages, each after its number: the payload of one chunk.
pub struct PageBatch(pub(crate) Vec<u8>);

impl PageBatch {
    pub const CAPACITY: usize = 256;
    const RECORD_BYTES: usize = NUMBER_BYTES + PAGE_SIZE;

    pub(crate) fn from_payload(payload: Vec<u8>) -> Option<Self> {
        payload.len().is_multiple_of(Self::RECORD_BYTES).then_some(Self(payload))
    }

    /// # Panics
    /// If the batch already holds `CAPACITY` pages.
    pub fn push(&mut self, number: u32, page: &Page) {
        assert!(self.0.len() < Self::CAPACITY * Self::RECORD_BYTES, "the batch is full");
        self.0.extend(number.to_le_bytes());
        self.0.extend_from_slice(page);
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &Page)> {
        let records = self.0.chunks_exact(Self::RECORD_BYTES);
        records.filter_map(|record| Some((u32::from_le_bytes(field(record, 0)), record.last_chunk()?)))
    }
}

impl Default for PageBatch {
    fn default() -> Self {
        Self(Vec::with_capacity(Self::CAPACITY * Self::RECORD_BYTES))
    }
}
