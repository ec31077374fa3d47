//! Finds a routine that the kernel exports to modules.
//!
//! Since Linux 4.19, an export is a pair of 32-bit offsets, each from its own address: to the routine and to its name.

use retake_machine::PAGE_SIZE;

use crate::{Memory, arch};

/// The addresses at which the kernel can lie: the first of them, and their bytes, with zeros where nothing is mapped.
pub fn kernel_image(memory: Memory) -> (u64, Vec<u8>) {
    let range = arch::of(memory.machine).linux_image(memory.machine, memory.processor);
    let is_mapped = |page: &u64| memory.translate(*page).is_some();
    let pages: Vec<_> = range.clone().step_by(PAGE_SIZE).filter(is_mapped).collect();
    let start = pages.first().copied().unwrap_or(range.start);
    let mut image = vec![0; pages.last().map_or(0, |last| (last - start) as usize + PAGE_SIZE)];
    for page in pages {
        memory.read_some(page, &mut image[(page - start) as usize..][..PAGE_SIZE]);
    }
    (start, image)
}

pub fn find_export(memory: Memory, name: &str) -> Option<u64> {
    let (start, image) = kernel_image(memory);
    // The linker lets a name share the end of a longer one, so there is no telling where it starts.
    let needle = [name.as_bytes(), b"\0"].concat();
    let names: Vec<_> = memchr::memmem::find_iter(&image, &needle).collect();
    let span = *names.first()?..=*names.last()?;
    let target = |at: usize| at.wrapping_add_signed(i32::from_le_bytes(image.as_chunks().0[at / 4]) as isize);
    let words = (1..image.len() / 4).map(|word| 4 * word);
    let mut fields = words.filter(|&at| span.contains(&target(at)) && names.binary_search(&target(at)).is_ok());
    // Code comes before the table, and the names after it.
    let field = fields.rfind(|&at| target(at - 4) < at - 4 && target(at) > at)?;
    Some(start + target(field - 4) as u64)
}
