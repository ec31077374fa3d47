//! What a machine is built from: kernels, device trees and descriptions.

use std::io::Read;
use std::sync::LazyLock;

use retake_machine::{Architecture, Board, BootImages, Description, Input, Machine, Step};

use crate::devices::{self, puppet};
use crate::guests::x86::bz_image;
use crate::guests::{VIRT_RAM, cbor, put, run_to, words};
use crate::{Random, mutate};

const ARCHITECTURES: [Architecture; 3] = [Architecture::X86_64, Architecture::I386, Architecture::Aarch64];
const BZIMAGE_HEADER: std::ops::Range<usize> = 0x1f0..0x268;

fn boots(description: Description, images: BootImages) -> bool {
    let Ok(mut machine) = Machine::new(description, images.into()) else { return false };
    machine.apply(&Input::Entropy { seed: [1; 32] });
    run_to(&mut machine, Step(20));
    machine.apply(&Input::Reset);
    machine.restore(&machine.save()).unwrap();
    true
}

pub fn kernel(random: &mut Random) -> bool {
    let architecture = random.pick(&ARCHITECTURES);
    let mut kernel = match architecture {
        Architecture::I386 => bz_image(b"\xeb\xfe", false),
        _ => puppet::kernel(architecture.board()).kernel,
    };
    let header = if architecture.board() == Board::Pc { BZIMAGE_HEADER } else { 0..64 };
    mutate::few(random, |random| mutate::field(&mut kernel[header.clone()], random));
    if architecture.board() == Board::Virt {
        kernel = wrap(kernel, random);
    }
    if random.one_in(4) {
        mutate::bytes(&mut kernel, random);
    }
    let longest = random.pick(&[100, 100, 1 << 17]);
    let (initrd, command_line) = (vec![1; random.size(3 << 20) as usize], "x".repeat(random.size(longest) as usize));
    Architecture::of_kernel(&kernel);
    let description =
        Description { memory_mib: random.pick(&[1, 2, 4, 8, 8, 64, 64]), ..devices::describe(architecture, &[]) };
    boots(description, BootImages { kernel, initrd, command_line, ..BootImages::default() })
}

/// Compresses an `Image`, and perhaps makes an EFI zboot image of it.
fn wrap(image: Vec<u8>, random: &mut Random) -> Vec<u8> {
    let mut packed = Vec::new();
    match random.below(3) {
        0 => {
            _ = flate2::read::GzEncoder::new(&image[..], flate2::Compression::fast()).read_to_end(&mut packed).unwrap()
        }
        1 => packed = zstd::bulk::compress(&image, 1).unwrap(),
        _ => return image,
    }
    let mut header = vec![0; 72];
    put(&mut header, 0, &[b"MZ\0\0zimg", &words(&[72, packed.len() as u32])[..]].concat());
    put(&mut header, 0x3c, b"\x40\0\0\0PE\0\0\x64\xaa");
    if random.one_in(2) { packed } else { [header, packed].concat() }
}

static TREE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let (machine, mut header) = (puppet::power_on(devices::describe(Architecture::Aarch64, &[])), [0; 4]);
    machine.read_physical(VIRT_RAM + 4, &mut header);
    let mut tree = vec![0; u32::from_be_bytes(header) as usize];
    machine.read_physical(VIRT_RAM, &mut tree);
    tree
});

pub fn device_tree(random: &mut Random) -> bool {
    let mut device_tree = TREE.clone();
    mutate::few(random, |random| {
        // The header and the root's own properties come first.
        let length = device_tree.len().min(random.pick(&[64, 400, usize::MAX]));
        if random.one_in(5) {
            mutate::bytes(&mut device_tree, random)
        } else {
            mutate::field(&mut device_tree[..length], random)
        }
    });
    boots(devices::describe(Architecture::Aarch64, &[]), BootImages { device_tree, ..puppet::kernel(Board::Virt) })
}

pub fn description(random: &mut Random) -> bool {
    let architecture = random.pick(&ARCHITECTURES);
    let drivers: Vec<_> = devices::drivers(architecture).into_iter().filter(|_| random.one_in(2)).collect();
    let mut document = cbor(&devices::describe(architecture, &drivers));
    mutate::few(random, |random| mutate::cbor(&mut document, random));
    let Ok(mut description) = ciborium::from_reader::<Description, _>(&document[..]) else { return false };
    // The tables for the largest memories are larger than the cap, and in proportion.
    if (8192..=60 << 10).contains(&description.memory_mib) {
        description.memory_mib %= 8192;
    }
    let firmware = BootImages { firmware: random.bytes(1 << 16), ..BootImages::default() };
    boots(description, if random.one_in(3) { firmware } else { puppet::kernel(architecture.board()) })
}
