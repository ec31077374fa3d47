mod file;
mod store;

use retake_recording::{Page, PageBatch};

fn page(fill: u8) -> Page {
    std::array::from_fn(|i| fill.wrapping_mul((i % 7 + 1) as u8))
}

fn batch(pages: &[(u32, u8)]) -> PageBatch {
    let mut batch = PageBatch::default();
    pages.iter().for_each(|&(number, fill)| batch.push(number, &page(fill)));
    batch
}
