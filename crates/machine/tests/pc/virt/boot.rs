use std::io::Write;

use retake_machine::{Architecture, Board, BootImages, Description, DriveDescription, Input, Machine};

use super::{image, printed, small_virt};
use crate::run::{Run, peek};

const RAM: u64 = 0x4000_0000;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zboot(payload: &[u8]) -> Vec<u8> {
    let mut file = [&b"MZ\0\0zimg"[..], &128u32.to_le_bytes(), &(payload.len() as u32).to_le_bytes()].concat();
    file.resize(0x3c, 0);
    file.extend(b"\x40\0\0\0PE\0\0\x64\xaa");
    file.resize(128, 0);
    [&file, payload, b"more of the EFI application"].concat()
}

fn tree_of(machine: &Machine) -> Vec<u8> {
    peek(machine, RAM, u32::from_be_bytes(peek(machine, RAM + 4, 4).try_into().unwrap()) as usize)
}

fn count(bytes: &[u8], part: &[u8]) -> usize {
    bytes.windows(part.len()).filter(|window| *window == part).count()
}

#[test]
fn an_image_boots_however_it_is_packed() {
    let plain = image("ldr w0, [x19]; print; adr x0, header; print").kernel;
    let zstd = zstd::encode_all(&plain[..], 1).unwrap();
    for kernel in [gzip(&plain), zboot(&gzip(&plain)), zboot(&zstd), zstd, plain] {
        assert_eq!(Architecture::of_kernel(&kernel), Some(Architecture::Aarch64));
        let mut run = Run::new(small_virt(), BootImages { kernel, ..BootImages::default() });
        assert_eq!(printed(&mut run), [0xedfe_0dd0, 0x4020_0000]);
    }
}

#[test]
fn entropy_seeds_the_kernel_only_before_it_runs() {
    let mut run = Run::new(small_virt(), image(""));
    let unseeded = tree_of(&run.machine);
    let seeded = tree_of(&run.apply(Input::Entropy { seed: [1; 32] }).machine);
    run.go(1);
    assert!(seeded != unseeded && seeded == tree_of(&run.apply(Input::Entropy { seed: [2; 32] }).machine));
    run.finish();
}

#[test]
fn a_tree_of_the_users_gets_this_machines_memory_and_command_line() {
    let first = BootImages { command_line: "first".into(), initrd: b"RAM disk".into(), ..image("") };
    let machine = Run::new(Description { serial_ports: 2, ..small_virt() }, first.clone()).machine;
    let (device_tree, initrd) = (tree_of(&machine), 0x4040_0000u64);
    assert_eq!((count(&device_tree, &initrd.to_be_bytes()), peek(&machine, initrd, 8)), (1, first.initrd.clone()));

    let images = BootImages { command_line: "second".into(), initrd: Vec::new(), device_tree, ..first };
    let tree = tree_of(&Run::new(Description { memory_mib: 16, ..small_virt() }, images.clone()).machine);
    let memory = |mib: u64| [RAM, mib << 20].map(u64::to_be_bytes).concat();
    let parts = [&b"/pl011@9040000"[..], b"second", &memory(16), b"first", &memory(8), b"initrd"];
    assert_eq!(parts.map(|part| count(&tree, part)), [1, 1, 1, 0, 0, 0]);

    let mut refused = 0;
    for index in 0..images.device_tree.len() {
        let mut damaged = images.clone();
        damaged.device_tree[index] ^= 0x81;
        refused += usize::from(Machine::blank(small_virt(), damaged.into()).is_err());
    }
    assert!(refused > 500, "{refused}");
}

#[test]
fn what_cannot_boot_is_refused_with_its_cause() {
    type Change = fn(&mut Description, &mut BootImages);
    let cases: [(Change, &str); 15] = [
        (|virt, _| virt.cpu = "cortex-a15".into(), "we have cortex-a57, cortex-a53, max"),
        (|virt, _| virt.processors = 9, "1 to 8"),
        (|virt, _| virt.memory_mib = 3, "takes 4 MiB"),
        (|virt, _| virt.board = Board::Pc, "takes no aarch64"),
        (|virt, _| virt.drives = vec![DriveDescription::usual_cd()], "no IDE"),
        (|virt, _| *virt = Description::default(), "system-aarch64"),
        (|_, images| images.kernel = [&[0; 0x202][..], b"HdrS"].concat(), "system-x86_64"),
        (|_, images| images.kernel.truncate(58), "not an arm64"),
        (|_, images| images.kernel[24] = 1, "big-endian"),
        (|_, images| images.kernel[8..24].fill(0xff), "damaged"),
        (|_, images| images.kernel = gzip(&images.kernel)[..30].into(), "damaged"),
        (|_, images| images.kernel = zboot(b"\xfd7zXZ"), "we have gzip and zstd"),
        (|_, images| images.kernel = zboot(&images.kernel)[..140].into(), "cut short"),
        (|_, images| images.command_line = "x".repeat(2048), "at most 2047"),
        (|_, images| images.device_tree = b"/dts-v1/;".into(), "dtc"),
    ];
    let good = image("");
    for (change, cause) in cases {
        let (mut description, mut images) = (small_virt(), good.clone());
        change(&mut description, &mut images);
        let error = Machine::new(description, images.into()).err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
