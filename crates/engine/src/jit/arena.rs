//! Memory for generated code, mapped twice so that no page is both writable and executable.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use super::asm::Asm;
use crate::mapped::Mapped;

pub(super) struct Arena {
    writable: Mapped,
    executable: Mapped,
}

impl Arena {
    /// Fails where the host forbids generated code.
    pub fn new(bytes: u32) -> Option<Self> {
        Self::anonymous(bytes).or_else(|| Self::in_memory_file(bytes))
    }

    fn anonymous(bytes: u32) -> Option<Self> {
        let flags = libc::MAP_SHARED | libc::MAP_ANON | libc::MAP_NORESERVE;
        let writable = Mapped::new(bytes as usize, libc::PROT_READ | libc::PROT_WRITE, flags, -1).ok()?;
        Some(Arena { executable: writable.executable_alias()?, writable })
    }

    /// For sandboxes and emulators that cannot alias a mapping. A limit on the size of files applies to this way.
    fn in_memory_file(bytes: u32) -> Option<Self> {
        // SAFETY: the name is a C string. The file is anonymous memory, with no place in any file system.
        let descriptor = unsafe { libc::memfd_create(c"retake-jit".as_ptr(), libc::MFD_CLOEXEC) };
        // SAFETY: a descriptor that is not negative is open, and ours alone.
        let file = (descriptor >= 0).then(|| unsafe { OwnedFd::from_raw_fd(descriptor) })?;
        // SAFETY: it only sizes the file that was just made.
        if unsafe { libc::ftruncate(file.as_raw_fd(), bytes.into()) } != 0 {
            return None;
        }
        let view =
            |rights| Mapped::new(bytes as usize, libc::PROT_READ | rights, libc::MAP_SHARED, file.as_raw_fd()).ok();
        Some(Arena { writable: view(libc::PROT_WRITE)?, executable: view(libc::PROT_EXEC)? })
    }

    pub fn assembler(&mut self, at: u32) -> Asm<'_> {
        Asm { code: self.writable.bytes_mut(), at, group_in_rcx: None }
    }

    /// Where the code at an offset runs.
    #[inline]
    pub fn address(&self, offset: u32) -> u64 {
        self.executable.start() as u64 + u64::from(offset)
    }

    /// Guests with much lukewarm code would otherwise miss the host's TLB at most jumps.
    pub fn use_huge_page_at(&self, offset: u32) {
        self.executable.collapse(offset as usize);
    }

    /// Unmaps the writable view's pages until they are next used, so that the host does not count the code twice.
    pub fn release_writable_view(&mut self) {
        // SAFETY: the mapping is shared, so its contents stay.
        unsafe { libc::madvise(self.writable.start().cast(), self.writable.bytes().len(), libc::MADV_DONTNEED) };
    }
}
