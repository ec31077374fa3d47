//! Large, lazily zeroed host allocations.

use std::ptr::NonNull;

/// The host refused memory.
#[derive(Debug, thiserror::Error)]
#[error("the host cannot provide {} MiB of memory", .bytes >> 20)]
pub struct OutOfMemory {
    pub bytes: usize,
}

pub(crate) const HUGE_PAGE: usize = 2 << 20;

/// A range of host memory that is unmapped when dropped.
pub(crate) struct Mapped {
    start: NonNull<u8>,
    length: usize,
    /// The address and length of the mapping, which may have a margin around the range.
    whole: (usize, usize),
}

// SAFETY: the mapping is owned like a `Box<[u8]>`, and is tied to no thread.
unsafe impl Send for Mapped {}

impl Mapped {
    /// It starts on a huge page.
    pub fn zeroed(length: usize) -> Result<Self, OutOfMemory> {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_NORESERVE;
        let padded = length.checked_next_multiple_of(HUGE_PAGE).and_then(|length| length.checked_add(HUGE_PAGE));
        let whole = padded.and_then(|padded| Self::new(padded, libc::PROT_READ | libc::PROT_WRITE, flags, -1).ok());
        let mut mapped = whole.ok_or(OutOfMemory { bytes: length })?;
        let start = mapped.start.map_addr(|start| start.saturating_add(start.get().wrapping_neg() % HUGE_PAGE));
        (mapped.start, mapped.length) = (start, length);
        Ok(mapped)
    }

    pub fn new(length: usize, protection: i32, flags: i32, descriptor: i32) -> Result<Self, OutOfMemory> {
        // SAFETY: with no address given, the kernel picks a range that overlaps nothing.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), length, protection, flags, descriptor, 0) };
        match NonNull::new(start.cast()) {
            Some(mapped) if start != libc::MAP_FAILED => {
                Ok(Mapped { start: mapped, length, whole: (start as usize, length) })
            }
            _ => Err(OutOfMemory { bytes: length }),
        }
    }

    /// A second view of a shared mapping, which can be run but not written. It starts on a huge page.
    #[cfg(all(target_arch = "x86_64", target_os = "linux"))]
    pub fn executable_alias(&self) -> Option<Self> {
        let alias = Self::zeroed(self.length).ok()?;
        let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
        // SAFETY: with an old size of zero the old view stays. The new one replaces a mapping of ours that nothing uses.
        let is_done = unsafe {
            libc::mremap(self.start().cast(), 0, self.length, flags, alias.start()) != libc::MAP_FAILED
                && libc::mprotect(alias.start().cast(), alias.length, libc::PROT_READ | libc::PROT_EXEC) == 0
        };
        is_done.then_some(alias)
    }

    /// Asks for the huge page around `offset`, which must be in use, to be backed by one. Shared memory gets none
    /// otherwise. Only advice: a refusal changes nothing.
    #[cfg(all(target_arch = "x86_64", target_os = "linux"))]
    pub fn collapse(&self, offset: usize) {
        const MADV_COLLAPSE: i32 = 25;
        let page = &self.bytes()[offset / HUGE_PAGE * HUGE_PAGE..][..HUGE_PAGE];
        // SAFETY: the range is in our own mapping, and this advice does not change its contents.
        unsafe { libc::madvise(page.as_ptr().cast_mut().cast(), HUGE_PAGE, MADV_COLLAPSE) };
    }

    /// Spares the host's TLB, and its page faults, for so many bytes from the start. Only advice: a refusal changes nothing.
    pub fn prefer_huge_pages(&self, bytes: usize) {
        #[cfg(target_os = "linux")]
        // SAFETY: the range is our own mapping, and this advice does not change its contents.
        unsafe {
            libc::madvise(self.start.as_ptr().cast(), bytes.min(self.length), libc::MADV_HUGEPAGE);
        }
    }

    #[inline]
    pub fn start(&self) -> *mut u8 {
        self.start.as_ptr()
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the mapping is readable for its whole length while `self` lives.
        unsafe { std::slice::from_raw_parts(self.start(), self.length) }
    }

    /// Only for writable mappings.
    #[inline]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`, and `&mut self` makes the access exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.start(), self.length) }
    }
}

impl Drop for Mapped {
    fn drop(&mut self) {
        // SAFETY: the range came from `mmap`, and no borrow of it outlives `self`.
        unsafe { libc::munmap(self.whole.0 as *mut _, self.whole.1) };
    }
}
