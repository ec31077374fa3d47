//! Linux's x86 boot protocol: checking a bzImage, finding room for it, and its `boot_params`.

use retake_x86::Model;

use super::layout::{Layout, MIB};
use crate::kernel::{field, is_bzimage};
use crate::{Architecture, BootImages, Error, PAGE_SIZE};

/// Offsets in the image's first sectors, and in `boot_params`.
const SETUP_SECTS: usize = 0x1f1;
const SYSSIZE: usize = 0x1f4;
const HEADER_END_JUMP: usize = 0x201;
const HEADER_MAGIC: usize = 0x202;
const VERSION: usize = 0x206;
const TYPE_OF_LOADER: usize = 0x210;
const LOADFLAGS: usize = 0x211;
const CODE32_START: usize = 0x214;
const RAMDISK_IMAGE: usize = 0x218;
const RAMDISK_SIZE: usize = 0x21c;
const CMD_LINE_PTR: usize = 0x228;
const INITRD_ADDR_MAX: usize = 0x22c;
const RELOCATABLE_KERNEL: usize = 0x234;
const XLOADFLAGS: usize = 0x236;
const CMDLINE_SIZE: usize = 0x238;
const SETUP_DATA: usize = 0x250;
const PREF_ADDRESS: usize = 0x258;
const INIT_SIZE: usize = 0x260;
/// Only in `boot_params`.
const SCREEN_INFO: usize = 0;
const ALT_MEM_K: usize = 0x1e0;
const E820_ENTRIES: usize = 0x1e8;
const HEADER_ROOM_END: usize = 0x290;
const E820_TABLE: usize = 0x2d0;

const SECTOR: usize = 512;
const LOADED_HIGH: u64 = 1;
const XLF_KERNEL_64: u64 = 1;
const UNREGISTERED_LOADER: u8 = 0xff;
const ENTRY_64: u64 = 0x200;
const MAX_COMMAND_LINE: usize = 0xffff;
/// `screen_info` for mode 3: 80 by 25 characters of 16 lines, on a VGA.
const TEXT_SCREEN: [u8; 18] = [0, 0, 0, 0, 0, 0, 3, 80, 0, 0, 3, 0, 0, 0, 25, 1, 16, 0];

/// A checked bzImage, and where it and its initrd go.
#[derive(Clone, Copy, Debug)]
pub struct Kernel {
    /// Where the protected-mode code starts in the image.
    pub code_offset: usize,
    pub load_address: u64,
    pub initrd_address: u64,
    pub is_64_bit: bool,
    version: u64,
}

/// What `boot_params` points to and describes.
pub struct Surroundings {
    pub command_line: u32,
    pub setup_data: u64,
    pub e820: Vec<Vec<u8>>,
    pub low_memory: u64,
    pub has_vga: bool,
}

fn what_else(image: &[u8]) -> &'static str {
    if Architecture::of_kernel(image) == Some(Architecture::Aarch64) {
        "the kernel is for AArch64, and this machine is an x86 PC; we have system-aarch64 for it, beside system-x86_64 and system-i386"
    } else if image.starts_with(b"\x7fELF") {
        "the kernel is an ELF file, not a bzImage; pass the vmlinuz, or arch/x86/boot/bzImage"
    } else {
        "the file given as the kernel is not a Linux bzImage, nor an arm64 Image, plain or compressed with gzip or zstd"
    }
}

impl Kernel {
    pub fn new(images: &BootImages, layout: &Layout, model: Model) -> Result<Kernel, Error> {
        let image = &images.kernel;
        let refuse = |message: &str| Err(Error::Kernel(message.into()));
        if !is_bzimage(image) {
            return refuse(what_else(image));
        }
        let version = field(image, VERSION, 2);
        let since = |first_version: u64, offset, size| (version >= first_version).then(|| field(image, offset, size));
        if version < 0x202 || field(image, LOADFLAGS, 1) & LOADED_HIGH == 0 {
            return refuse("the kernel is too old to boot directly: it must be a bzImage of Linux 2.4 or later");
        }
        let setup_sectors = Some(field(image, SETUP_SECTS, 1)).filter(|&count| count != 0).unwrap_or(4);
        let code_offset = (setup_sectors as usize + 1) * SECTOR;
        let code_size = image.len().saturating_sub(code_offset) as u64;
        if code_size == 0 || code_size.next_multiple_of(SECTOR as u64) < 16 * since(0x204, SYSSIZE, 4).unwrap_or(0) {
            return refuse("the kernel is cut short: the file is smaller than its header says");
        }
        let is_64_bit = since(0x20c, XLOADFLAGS, 2).is_some_and(|flags| flags & XLF_KERNEL_64 != 0);
        if is_64_bit && !model.has_long_mode() {
            return refuse("the kernel is for x86-64, and this machine's processor has only 32 bits");
        }
        let limit = since(0x206, CMDLINE_SIZE, 4).map_or(255, |size| MAX_COMMAND_LINE.min(size as usize));
        if images.command_line.len() > limit {
            return Err(Error::CommandLineTooLong { length: images.command_line.len(), limit });
        }
        if images.command_line.contains('\0') {
            return refuse("the kernel's command line holds a NUL character");
        }

        // A kernel unpacks itself at its preferred address, wherever it is loaded.
        let preferred = since(0x20a, PREF_ADDRESS, 8).unwrap_or(0).max(MIB);
        let load_address = if since(0x205, RELOCATABLE_KERNEL, 1).unwrap_or(0) != 0 { preferred } else { MIB };
        let unpacked_size = since(0x20a, INIT_SIZE, 4).unwrap_or(4 * code_size);
        let kernel_end = preferred.saturating_add(unpacked_size.max(code_size));
        let initrd_size = images.initrd.len().next_multiple_of(PAGE_SIZE) as u64;
        let needed = kernel_end.saturating_add(initrd_size);
        let initrd_limit = since(0x203, INITRD_ADDR_MAX, 4).unwrap_or(0x37ff_ffff) + 1;
        let initrd_limit = if initrd_size == 0 { u64::MAX } else { initrd_limit & !(PAGE_SIZE as u64 - 1) };
        if needed > initrd_limit.min(Layout::new(u32::MAX, 0).low) {
            return refuse("the kernel and its initrd do not fit in the part of memory that the kernel can start from");
        }
        if needed > layout.low {
            return Err(Error::TooLittleMemory {
                needed_mib: needed.div_ceil(MIB),
                memory_mib: (layout.low / MIB) as u32,
            });
        }
        let initrd_address = layout.low.min(initrd_limit) - initrd_size;
        Ok(Kernel { code_offset, load_address, initrd_address, is_64_bit, version })
    }

    pub fn entry(&self) -> u64 {
        self.load_address + if self.is_64_bit { ENTRY_64 } else { 0 }
    }

    pub fn boot_params(&self, images: &BootImages, surroundings: &Surroundings) -> Vec<u8> {
        let mut params = vec![0; PAGE_SIZE];
        let mut set = |offset: usize, bytes: &[u8]| params[offset..][..bytes.len()].copy_from_slice(bytes);
        let header_end = (HEADER_MAGIC + usize::from(images.kernel[HEADER_END_JUMP])).min(HEADER_ROOM_END);
        set(SETUP_SECTS, &images.kernel[SETUP_SECTS..header_end]);
        set(TYPE_OF_LOADER, &[UNREGISTERED_LOADER]);
        set(CODE32_START, &(self.load_address as u32).to_le_bytes());
        set(CMD_LINE_PTR, &surroundings.command_line.to_le_bytes());
        if !images.initrd.is_empty() {
            set(RAMDISK_IMAGE, &(self.initrd_address as u32).to_le_bytes());
            set(RAMDISK_SIZE, &(images.initrd.len() as u32).to_le_bytes());
        }
        if self.version >= 0x209 {
            set(SETUP_DATA, &surroundings.setup_data.to_le_bytes());
        }
        if surroundings.has_vga {
            set(SCREEN_INFO, &TEXT_SCREEN);
        }
        set(ALT_MEM_K, &(((surroundings.low_memory - MIB) >> 10) as u32).to_le_bytes());
        set(E820_ENTRIES, &[surroundings.e820.len() as u8]);
        set(E820_TABLE, &surroundings.e820.concat());
        params
    }
}

/// A `setup_data` list whose one entry seeds the kernel's random number generator.
pub fn rng_seed_list(seed: [u8; 32]) -> Vec<u8> {
    const SETUP_RNG_SEED: u32 = 9;
    [&0u64.to_le_bytes()[..], &SETUP_RNG_SEED.to_le_bytes(), &(seed.len() as u32).to_le_bytes(), &seed].concat()
}
