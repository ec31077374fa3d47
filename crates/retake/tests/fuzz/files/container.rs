//! The container of recordings and checkpoint stores, taken apart and sealed again with valid checksums.

use xxhash_rust::xxh3::xxh3_64;

const SIGNATURE_BYTES: usize = 16;
const HEADER_BYTES: usize = 40;

#[derive(Clone)]
pub struct Chunk {
    pub kind: u16,
    pub is_packed: bool,
    pub arguments: [u64; 2],
    pub payload: Vec<u8>,
}

impl Chunk {
    pub fn seal(&self) -> Vec<u8> {
        let Chunk { kind, is_packed, arguments, payload } = self;
        let stored = if *is_packed { &zstd::bulk::compress(payload, 1).unwrap() } else { payload };
        let mut header = [kind.to_le_bytes(), u16::from(*is_packed).to_le_bytes()].concat();
        header.extend([stored.len(), payload.len()].map(|size| (size as u32).to_le_bytes()).as_flattened());
        header.extend([arguments[0], arguments[1], xxh3_64(stored)].map(u64::to_le_bytes).as_flattened());
        [&header[..], &(xxh3_64(&header) as u32).to_le_bytes(), stored].concat()
    }
}

pub struct Container {
    signature: Vec<u8>,
    pub chunks: Vec<Chunk>,
}

impl Container {
    pub fn new(mut file: &[u8]) -> Container {
        let (signature, mut chunks) = (file.split_off(..SIGNATURE_BYTES).unwrap().to_vec(), Vec::new());
        while let Some(header) = file.split_off(..HEADER_BYTES) {
            let field = |at: usize, size| header[at..][..size].iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte));
            let (stored, is_packed) = (file.split_off(..field(4, 4) as usize).unwrap(), field(2, 2) != 0);
            let payload = if is_packed { zstd::decode_all(stored).unwrap() } else { stored.to_vec() };
            chunks.push(Chunk {
                kind: field(0, 2) as u16,
                is_packed,
                arguments: [field(12, 8), field(20, 8)],
                payload,
            });
        }
        Container { signature, chunks }
    }

    pub fn seal(&self) -> Vec<u8> {
        self.signature.iter().copied().chain(self.chunks.iter().flat_map(Chunk::seal)).collect()
    }
}
