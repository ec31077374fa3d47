//! Booting an arm64 `Image`. RAM starts with the device tree, then comes the kernel, and then the initrd.

use retake_arm::{Cpu, Model};
use retake_engine::Core;

use super::device_tree;
use super::flat_tree::{Node, Tree};
use super::layout::{MIB, RAM};
use crate::kernel::{field, is_aarch64_image, is_bzimage, unpack};
use crate::slot::Slot;
use crate::{BootImages, Description, Error};

const TEXT_OFFSET: usize = 8;
const IMAGE_SIZE: usize = 16;
const FLAGS: usize = 24;
const FLAG_BIG_ENDIAN: u64 = 1;

/// The kernel's base is a multiple of this, and a device tree is no larger.
const ALIGNMENT: u64 = 2 * MIB;
/// Before Linux 3.17 the header held neither an offset nor a size.
const OLD_TEXT_OFFSET: u64 = 0x8_0000;
const MAX_IMAGE: u64 = 512 * MIB;
const MAX_COMMAND_LINE: usize = 2047;
const KASLR_SEED: usize = 8;
const SEEDS: usize = KASLR_SEED + 32;

/// A checked kernel, and where it and its initrd go in RAM.
pub struct Kernel {
    /// Unless the file holds it as it is.
    unpacked: Option<Vec<u8>>,
    offset: u64,
    initrd_offset: u64,
    tree: Tree,
}

fn complaint(images: &BootImages, image: &[u8]) -> Option<&'static str> {
    Some(if !images.firmware.is_empty() {
        "the virt board runs no firmware; give it a kernel"
    } else if image.is_empty() {
        "there is nothing to boot: the virt board needs a kernel"
    } else if is_bzimage(image) {
        "the kernel is for x86, and this machine is an AArch64 one; we have system-x86_64 and system-i386 for it, beside system-aarch64"
    } else if image.starts_with(b"\x7fELF") {
        "the kernel is an ELF file, not an Image; pass the vmlinuz, or arch/arm64/boot/Image"
    } else if !is_aarch64_image(image) {
        "the file given as the kernel is not an arm64 Linux Image, either plain, compressed with gzip or zstd, or in an EFI zboot image"
    } else if image.len() as u64 >= MAX_IMAGE {
        "the kernel has 512 MiB or more"
    } else if field(image, FLAGS, 8) & FLAG_BIG_ENDIAN != 0 {
        "the kernel is big-endian, and this machine's processors are little-endian"
    } else if images.command_line.contains('\0') {
        "the kernel's command line holds a NUL character"
    } else {
        return None;
    })
}

impl Kernel {
    pub fn new(description: &Description, images: &BootImages, model: Model, slots: &[Slot]) -> Result<Kernel, Error> {
        let image = unpack(&images.kernel, MAX_IMAGE).map_err(Error::Kernel)?;
        if let Some(complaint) = complaint(images, &image) {
            return Err(Error::Kernel(complaint.into()));
        }
        if images.command_line.len() > MAX_COMMAND_LINE {
            return Err(Error::CommandLineTooLong { length: images.command_line.len(), limit: MAX_COMMAND_LINE });
        }
        let (text_offset, size) = match field(&image, IMAGE_SIZE, 8) {
            0 => (OLD_TEXT_OFFSET, 2 * image.len() as u64),
            size => (field(&image, TEXT_OFFSET, 8), size.max(image.len() as u64)),
        };
        if text_offset.max(size) > 8 * MAX_IMAGE {
            return Err(Error::Kernel("the kernel's header is damaged: its size or offset is above 4 GiB".into()));
        }
        let offset = ALIGNMENT + text_offset;
        let initrd_offset = (offset + size).next_multiple_of(ALIGNMENT);
        let (end, memory_mib) = (initrd_offset + images.initrd.len() as u64, description.memory_mib);
        if end > u64::from(memory_mib) * MIB {
            return Err(Error::TooLittleMemory { needed_mib: end.div_ceil(MIB), memory_mib });
        }

        let refuse = |reason| Error::Kernel(format!("the device tree cannot be used: {reason}"));
        let mut tree = match images.device_tree.as_slice() {
            [] => device_tree::generate(description, model, slots),
            blob if blob.len() as u64 > ALIGNMENT => return Err(refuse("it is larger than 2 MiB".into())),
            blob => Tree::parse(blob).map_err(refuse)?,
        };
        device_tree::describe_machine(&mut tree.root, u64::from(memory_mib) * MIB).map_err(refuse)?;
        choose(tree.root.child("chosen"), images, RAM + initrd_offset);
        let unpacked = (*image != images.kernel).then(|| image.into_owned());
        let mut kernel = Kernel { unpacked, offset, initrd_offset, tree };
        if kernel.seeded_tree([0; SEEDS]).map_err(refuse)?.len() as u64 > ALIGNMENT {
            return Err(refuse("it is larger than 2 MiB".into()));
        }
        Ok(kernel)
    }

    /// Loads the kernel and its initrd, and starts the processor in them.
    pub fn start(&self, images: &BootImages, core: &mut Core, cpu: &mut Cpu) {
        core.write_ram(self.offset as usize, self.unpacked.as_ref().unwrap_or(&images.kernel));
        core.write_ram(self.initrd_offset as usize, &images.initrd);
        cpu.power_on(RAM + self.offset, RAM);
    }

    pub fn write_device_tree(&mut self, core: &mut Core, seeds: [u8; SEEDS]) {
        core.write_ram(0, &self.seeded_tree(seeds).expect("it has been flattened before, with other seeds"));
    }

    fn seeded_tree(&mut self, seeds: [u8; SEEDS]) -> Result<Vec<u8>, String> {
        self.tree
            .root
            .child("chosen")
            .bytes("kaslr-seed", &seeds[..KASLR_SEED])
            .bytes("rng-seed", &seeds[KASLR_SEED..]);
        self.tree.flatten()
    }
}

/// A tree of the user's keeps its own command line unless another is given.
fn choose(chosen: &mut Node, images: &BootImages, initrd: u64) {
    if !images.command_line.is_empty() {
        chosen.strings("bootargs", &[&images.command_line]);
    }
    chosen.properties.retain(|(name, _)| !name.starts_with("linux,initrd-"));
    if !images.initrd.is_empty() {
        chosen.pairs("linux,initrd-start", &[initrd]).pairs("linux,initrd-end", &[initrd + images.initrd.len() as u64]);
    }
}
