//! Large, lazily zeroed host allocations.

use std::ptr::NonNull;

/// The host refused memory.
#[derive(Debug, thiserror::Error)]
#[error("the host cannot provide {} MiB of memory", .bytes >> 20)]
pub struct OutOfMemory {
    pub bytes: usize,
}

/// A range of host memory that is unmapped when dropped.
pub(crate) struct Mapped {
    start: NonNull<u8>,
    length: usize,
}

// SAFETY: the mapping is owned like a `Box<[u8]>`, and is tied to no thread.
unsafe impl Send for Mapped {}

impl Mapped {
    pub fn zeroed(length: usize) -> Result<Self, OutOfMemory> {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_NORESERVE;
        Self::new(length, libc::PROT_READ | libc::PROT_WRITE, flags, -1)
    }

    pub fn new(length: usize, protection: i32, flags: i32, descriptor: i32) -> Result<Self, OutOfMemory> {
        // SAFETY: with no address given, the kernel picks a range that overlaps nothing.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), length, protection, flags, descriptor, 0) };
        match NonNull::new(start.cast()) {
            Some(mapped) if start != libc::MAP_FAILED => Ok(Mapped { start: mapped, length }),
            _ => Err(OutOfMemory { bytes: length }),
        }
    }

    /// A second view of a shared mapping, which can be run but not written.
    #[cfg(all(target_arch = "x86_64", target_os = "linux"))]
    pub fn executable_alias(&self) -> Option<Self> {
        // SAFETY: with an old size of zero, the old view stays and the kernel picks a free range for the new one.
        let start = unsafe { libc::mremap(self.start().cast(), 0, self.length, libc::MREMAP_MAYMOVE) };
        let start = NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED)?;
        let alias = Mapped { start, length: self.length };
        // SAFETY: the range is the new view, which nothing uses yet.
        let protected =
            unsafe { libc::mprotect(alias.start().cast(), alias.length, libc::PROT_READ | libc::PROT_EXEC) };
        (protected == 0).then_some(alias)
    }

    /// Spares the host's TLB, and its page faults. Only advice: a refusal changes nothing.
    pub fn prefer_huge_pages(&self) {
        #[cfg(target_os = "linux")]
        // SAFETY: the range is our own mapping, and this advice does not change its contents.
        unsafe {
            libc::madvise(self.start.as_ptr().cast(), self.length, libc::MADV_HUGEPAGE);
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
        unsafe { libc::munmap(self.start().cast(), self.length) };
    }
}
