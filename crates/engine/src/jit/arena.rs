//! Memory for generated code, mapped twice so that no page is both writable and executable.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use super::asm::{Asm, Patch};
use crate::PAGE_SIZE;
use crate::mapped::Mapped;

pub(super) struct Arena {
    writable: Mapped,
    executable: Mapped,
    /// The host is an emulator such as qemu-user, which keeps its translations of code that changes through another view.
    misses_changes: bool,
}

impl Arena {
    /// Fails where the host forbids generated code.
    pub fn new(bytes: u32) -> Option<Self> {
        let (writable, executable) = Self::anonymous(bytes).or_else(|| Self::in_memory_file(bytes))?;
        let mut arena = Arena { writable, executable, misses_changes: false };
        arena.misses_changes = !arena.runs_changed_code();
        let is_sound = !arena.misses_changes || arena.runs_changed_code();
        arena.announce_change(0, 1);
        is_sound.then_some(arena)
    }

    fn runs_changed_code(&mut self) -> bool {
        (1..=2).all(|number| {
            self.announce_change(0, 1);
            // mov al, number; ret
            self.writable.bytes_mut()[..3].copy_from_slice(&[0xb0, number, 0xc3]);
            // SAFETY: the executable view starts with that function.
            let function: extern "sysv64" fn() -> u8 = unsafe { std::mem::transmute(self.executable.start()) };
            function() == number
        })
    }

    /// Must precede a change to code that may have run. An emulator drops its translations of pages that turn writable.
    pub fn announce_change(&self, at: u32, bytes: u32) {
        if self.misses_changes {
            let rest = &self.executable.bytes()[at as usize / PAGE_SIZE * PAGE_SIZE..];
            let length = rest.len().min(at as usize % PAGE_SIZE + bytes as usize);
            for rights in [libc::PROT_WRITE, libc::PROT_EXEC] {
                // SAFETY: the range is in our own mapping, and no generated code runs until it is executable again.
                unsafe { libc::mprotect(rest.as_ptr().cast_mut().cast(), length, libc::PROT_READ | rights) };
            }
        }
    }

    /// The writable view, and the executable one.
    fn anonymous(bytes: u32) -> Option<(Mapped, Mapped)> {
        let flags = libc::MAP_SHARED | libc::MAP_ANON | libc::MAP_NORESERVE;
        let writable = Mapped::new(bytes as usize, libc::PROT_READ | libc::PROT_WRITE, flags, -1).ok()?;
        writable.executable_alias().map(|executable| (writable, executable))
    }

    /// For sandboxes and emulators that cannot alias a mapping. A limit on the size of files applies to this way.
    fn in_memory_file(bytes: u32) -> Option<(Mapped, Mapped)> {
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
        view(libc::PROT_WRITE).zip(view(libc::PROT_EXEC))
    }

    pub fn assembler(&mut self, at: u32) -> Asm<'_> {
        Asm { code: self.writable.bytes_mut(), at, group_in_rcx: None }
    }

    /// Aims a jump that may have run.
    pub fn point(&mut self, patch: Patch, target: u32) {
        self.announce_change(patch.0, size_of::<u32>() as u32);
        self.assembler(0).point(patch, target);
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
