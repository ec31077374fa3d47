//! Input past a limit of `docs/limits.md` is refused at once, in little memory.

#[path = "../fuzz/files/container.rs"]
mod container;

use std::fs::{self, File, Permissions};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use ciborium::Value;
use retake_recording::{NewCheckpoint, PageBatch, Recording, Store};

use self::container::{Chunk, Container};
use crate::support::{Folder, RETAKE, Running, wait_until};

const PC: &str = "system-x86_64 -display none -m 64 -kernel parrot";
const VIRT: &str = "system-aarch64 -M virt -display none -m 64 -kernel Image";
const MIB: usize = 1 << 20;

/// The process is killed after 5 s of processor time, and cannot allocate more than 512 MiB.
fn capped(folder: &Folder, line: &str) -> Running {
    let mut shell = folder.program("sh");
    shell.args(["-c", r#"ulimit -t 5; ulimit -d 524288; exec "$0" "$@""#, RETAKE]).args(line.split_whitespace());
    Running::start(&mut shell)
}

#[track_caller]
fn refuses(folder: &Folder, line: &str, cause: &str) {
    capped(folder, line).finish().fails(1, cause);
}

fn sparse(folder: &Folder, name: &str, bytes: usize) {
    File::create(folder.path(name)).unwrap().set_len(bytes as u64).unwrap();
}

fn with_arm_kernel() -> Folder {
    let folder = Folder::new();
    folder.write("Image", [&[0; 16][..], &0x1_0000u64.to_le_bytes(), &[0; 32], b"ARM\x64", &[0; 8]].concat());
    folder
}

#[test]
fn machines() {
    let folder = with_arm_kernel();
    sparse(&folder, "disk", MIB);
    sparse(&folder, "floppy", 2881 << 10);
    for (board, options, cause) in [
        (PC, "-m 61G".into(), "61440 MiB"),
        (VIRT, "-m 61G".into(), "61440 MiB"),
        (PC, "-smp 17".into(), "1 to 16 processors"),
        (VIRT, "-smp 9".into(), "1 to 8 processors"),
        (PC, "-serial null ".repeat(5), "four serial ports"),
        (PC, "-drive file=disk,if=virtio,readonly=on ".repeat(31), "30 drives"),
        (PC, "-nic user ".repeat(33), "no PCI slot is left"),
        (PC, "-fda floppy".into(), "2880 KiB"),
    ] {
        capped(&folder, &format!("{board} {options}")).finish().fails(2, cause);
    }
}

#[test]
fn boot_files() {
    let folder = with_arm_kernel();
    sparse(&folder, "huge", 1024 * MIB + 1);
    sparse(&folder, "large", 17 * MIB);
    // A header, no reservations, and nodes called "a" that each hold the next.
    let nodes = [[1, 0].as_slice(), &[1, 0x6100_0000].repeat(50_000), &[2; 50_001], &[9]].concat();
    let size = 4 * nodes.len() as u32;
    let header = [0xd00d_feed, 56 + size, 56, 56 + size, 40, 17, 16, 0, 0, size, 0, 0, 0, 0];
    folder.write("deep.dtb", header.into_iter().chain(nodes).flat_map(u32::to_be_bytes).collect::<Vec<_>>());
    for (board, options, cause) in [
        (PC, "-kernel huge", "larger than 1 GiB"),
        (PC, "-initrd huge", "larger than 1 GiB"),
        (PC, &format!("-append {}", "x".repeat(1 << 16)), "this kernel takes at most"),
        (VIRT, &format!("-append {}", "x".repeat(2048)), "at most 2047"),
        ("system-x86_64 -display none", "-bios large", "at most 16 MiB"),
        (VIRT, "-dtb large", "larger than 2 MiB"),
        (VIRT, "-dtb deep.dtb", "60 deep"),
    ] {
        refuses(&folder, &format!("{board} {options}"), cause);
    }
}

#[test]
fn disks() {
    let folder = Folder::new();
    let create = "qemu-img create -q -f qcow2 last 1M; qemu-img create -q -f qcow2 -u -F qcow2 -b 00 link 1M";
    Running::start(folder.program("sh").args(["-ec", create])).finish().success();
    let mut link = folder.read("link");
    let name = u64::from_be_bytes(link[8..16].try_into().unwrap()) as usize;
    for number in 11..=75 {
        link[name..name + 2].copy_from_slice((number - 1).to_string().as_bytes());
        folder.write(&number.to_string(), &link);
    }
    let mut image = folder.read("last");
    folder.write("10", &image);
    image[36..40].copy_from_slice(&u32::MAX.to_be_bytes());
    folder.write("tables", image);
    fs::create_dir_all(folder.path(&"d/".repeat(34))).unwrap();
    for (options, cause) in [
        ("-hda 75", "longer than 64 files"),
        ("-hda tables", "larger than 32 MiB"),
        ("-drive file=fat:d,if=virtio,readonly=on", "32 deep"),
    ] {
        refuses(&folder, &format!("{PC} {options}"), cause);
    }
}

/// Sets a number wherever its key occurs, also in CBOR that is held as bytes.
fn set_number(cbor: &mut Vec<u8>, key: &str, number: u64) {
    fn set(value: &mut Value, key: &str, number: u64) {
        match value {
            Value::Array(items) => items.iter_mut().for_each(|item| set(item, key, number)),
            Value::Map(fields) => fields.iter_mut().for_each(|(name, field)| match (name.as_text(), field) {
                (Some("machine"), Value::Bytes(inner)) => set_number(inner, key, number),
                (name, field) if name == Some(key) => *field = number.into(),
                (_, field) => set(field, key, number),
            }),
            _ => {}
        }
    }
    let mut value = ciborium::from_reader(&std::mem::take(cbor)[..]).unwrap();
    set(&mut value, key, number);
    ciborium::into_writer(&value, cbor).unwrap();
}

#[test]
fn recordings() {
    let folder = Folder::new();
    folder.record_parrot();
    folder.run("cut run.rr --from 10 -o piece.rr").success();
    let with_manifest = |change: &dyn Fn(&mut Vec<u8>), cause| {
        let mut file = Container::new(&folder.read("piece.rr"));
        file.chunks[0].is_packed = true;
        change(&mut file.chunks[0].payload);
        folder.write("bad.rr", file.seal());
        refuses(&folder, "replay bad.rr", cause);
    };
    with_manifest(&|fields| fields.resize(16 * MIB + 1, 0), "impossible size");
    with_manifest(&|fields| fields.resize(MIB + 1, 0), "more than 1 MiB");
    with_manifest(&|fields| *fields = [&b"\xa1\x61x"[..], &[0x81; 500_000]].concat(), "malformed");
    with_manifest(&|fields| set_number(fields, "bytes", 1 << 30), "the kernel with its initrd");
    with_manifest(&|fields| set_number(fields, "memory_mib", 1 << 30), "memory");

    // A few megabytes that unpack to 80 GB.
    let zeros = Chunk { kind: 3, is_packed: true, arguments: [0; 2], payload: vec![0; 4000 * 4100] };
    let mut file = Container::new(&folder.read("piece.rr"));
    let rest = file.chunks.split_off(file.chunks.iter().position(|chunk| chunk.kind == zeros.kind).unwrap());
    let rest = rest.iter().flat_map(Chunk::seal).collect();
    folder.write("bad.rr", [file.seal(), zeros.seal().repeat(5000), rest].concat());
    refuses(&folder, "replay bad.rr", "out of order");
}

#[test]
fn an_index_of_scattered_pages_is_passed_over() {
    let folder = Folder::new();
    folder.record_parrot();
    let _ = fs::remove_file(folder.path("run.rr.index"));
    let id = Recording::open(&folder.path("run.rr")).unwrap().manifest().id;
    let (store, mut batch) = (Store::open(&folder.path("run.rr.index"), &id).unwrap(), PageBatch::default());
    batch.push(0, &[1; 4096]);
    let slot = store.put_pages(&batch, u64::MAX).unwrap()[0].1;
    let pages: Vec<_> = (0..200_000).map(|number| (number << 8, slot)).collect();
    store.commit(&NewCheckpoint { step: 20, ..NewCheckpoint::default() }, &pages, b"\xa0", u64::MAX).unwrap();
    drop(store);
    capped(&folder, "cut run.rr --from 20 -o piece.rr").finish().success();
}

#[test]
fn qmp_requests() {
    let folder = Folder::new();
    let _machine = capped(&folder, &format!("{PC} -S -qmp unix:qmp,server,nowait"));
    wait_until(|| "the socket".into(), || UnixStream::connect(folder.path("qmp")).is_ok());
    for (request, cause) in [("[".to_owned() + &"1,\n".repeat(MIB / 2), "at most"), ("[".repeat(200), "recursion")] {
        let socket = UnixStream::connect(folder.path("qmp")).unwrap();
        let mut sender = socket.try_clone().unwrap();
        std::thread::spawn(move || sender.write_all(request.as_bytes()));
        let answer = BufReader::new(socket).lines().nth(1).unwrap().unwrap();
        assert!(answer.contains(cause), "{answer}");
    }
}

#[test]
fn programs() {
    let folder = Folder::new();
    // Each of its libraries has a name of 60,000 bytes.
    let (entries, strings) = ([1, 0].repeat(100_000), 176 + 16 * 100_002);
    let header = [0x0001_0102_464c_457f, 0, 0x0001_003e_0002, 0, 64, 0, 0x0038_0040_0000_0000, 2];
    let segments = [[1, 0, 0, 0, strings + 60_001, 0, 0], [2, 176, 0, 0, strings - 176, 0, 0]];
    let words: Vec<u64> = [&header, segments.as_flattened(), &[5, strings], &entries, &[0; 2]].concat();
    let program = words.into_iter().flat_map(u64::to_le_bytes).chain([b'x'; 60_000]).chain([0]);
    folder.write("program", program.collect::<Vec<_>>());
    fs::set_permissions(folder.path("program"), Permissions::from_mode(0o755)).unwrap();
    capped(&folder, "record -- ./program").finish().fails(1, "1024 libraries");
}
