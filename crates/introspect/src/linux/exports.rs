//! Finds a routine that the kernel exports to modules.
//!
//! Since Linux 4.19, an export is a pair of 32-bit offsets, each from its own address: to the routine and to its name.

use retake_machine::PAGE_SIZE;

use crate::{Memory, arch};

pub fn find_export(memory: Memory, name: &str) -> Option<u64> {
    let range = arch::of(memory.machine).linux_image(memory.machine, memory.processor);
    let mut image = vec![0; (range.end - range.start) as usize];
    let mut pages = Vec::new();
    for (offset, page) in (0..).step_by(PAGE_SIZE).zip(image.chunks_mut(PAGE_SIZE)) {
        pages.extend((memory.read_some(range.start + offset as u64, page) > 0).then_some(offset));
    }
    let image = &image[..*pages.last()? + PAGE_SIZE];
    // The linker lets a name share the end of a longer one, so there is no telling where it starts.
    let needle = [name.as_bytes(), b"\0"].concat();
    let names: Vec<_> = memchr::memmem::find_iter(image, &needle).collect();
    let span = *names.first()?..=*names.last()?;
    let target = |at: usize| at.wrapping_add_signed(i32::from_le_bytes(image.as_chunks().0[at / 4]) as isize);
    let words = pages.iter().flat_map(|&page| (page.max(4) / 4..(page + PAGE_SIZE) / 4).map(|word| 4 * word));
    let mut fields = words.filter(|&at| span.contains(&target(at)) && names.binary_search(&target(at)).is_ok());
    // Code comes before the table, and the names after it.
    let field = fields.rfind(|&at| target(at - 4) < at - 4 && target(at) > at)?;
    Some(range.start + target(field - 4) as u64)
}
