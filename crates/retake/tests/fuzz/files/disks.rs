//! qcow2 images that `qemu-img` has made, and overlays that are kept beside an image.

use std::fs;
use std::process::Command;
use std::sync::LazyLock;

use retake_host::disk::{DiskSpec, Image, Writes};
use retake_machine::{Architecture, Machine, PAGE_SIZE, SECTOR};
use retake_timeline::Session;

use super::samples;
use crate::devices::{self, DISK, puppet};
use crate::{Random, mutate};

const HEADER_BYTES: usize = 160;

static IMAGES: LazyLock<[Vec<u8>; 6]> = LazyLock::new(|| {
    let convert = "qemu-img convert -O qcow2 base it";
    let recipes = [
        format!("{convert} -o compat=0.10,cluster_size=1k"),
        format!("{convert} -c -o cluster_size=4k"),
        format!("{convert} -c -o cluster_size=4k,compression_type=zstd,refcount_bits=8"),
        format!("{convert} -o cluster_size=512,refcount_bits=64"),
        format!("{convert} -o cluster_size=2k,refcount_bits=2; qemu-img snapshot -c old it"),
        "qemu-img create -f qcow2 -o cluster_size=1k -b base -F raw it 1M; qemu-io -c 'write -z 0 4k' -c 'write 9k 1k' it".into(),
    ];
    recipes.map(|recipe| {
        let made = Command::new("sh")
            .arg("-ec")
            .arg(format!("rm -f it; seq 6000 >base; truncate -s 1M base; {recipe}"))
            .output();
        assert!(made.as_ref().unwrap().status.success(), "{made:?}");
        fs::read("it").unwrap()
    })
});

pub fn qcow2(random: &mut Random) -> bool {
    let mut file = IMAGES[random.index(IMAGES.len())].clone();
    mutate::few(random, |random| match random.below(8) {
        0..3 => mutate::field(&mut file[..HEADER_BYTES], random),
        // Each table starts a cluster.
        _ => {
            let start = random.index(file.len() / 512) * 512;
            let length = if random.one_in(2) { 32 } else { 512 };
            mutate::field(&mut file[start..][..length], random);
        }
    });
    if random.one_in(10) {
        file.truncate(random.index(file.len()));
    }
    fs::write("it", &file).unwrap();
    fs::write("base", [7; 5000]).unwrap();
    let Ok(mut image) = Image::open(&DiskSpec::new("it", Writes::Lasting)) else { return false };
    image.has_qemu_snapshot("old");
    let accesses = (0..30).map(|_| {
        let offset = SECTOR * random.size(image.sectors() + 1);
        let mut bytes = vec![1; (SECTOR * random.size(80)) as usize];
        if random.one_in(2) { image.read(offset, &mut bytes) } else { image.write(offset, &bytes) }
    });
    let is_usable = accesses.filter(Result::is_ok).count() > 0;
    assert!(fs::metadata("it").unwrap().len() < 32 << 20, "the image grows out of proportion");
    is_usable
}

pub fn overlay(random: &mut Random) -> bool {
    let entries = (1..=8u64).flat_map(|slot| (3 * slot).to_le_bytes());
    let mut directory: Vec<_> = entries.collect();
    (0..random.size(8)).for_each(|_| mutate::field(&mut directory, random));
    directory.resize(random.size(12 * PAGE_SIZE as u64) as usize, 0);
    let mut file = b"\x89RTKOVL\n".to_vec();
    file.resize(PAGE_SIZE, 0);
    fs::write("disk.overlay", [file, directory].concat()).unwrap();
    fs::File::create("disk").unwrap().set_len(DISK.sectors * SECTOR).unwrap();

    let driver = devices::drivers(Architecture::X86_64).into_iter().find(|driver| driver.part == "virtio-blk").unwrap();
    let description = devices::describe(Architecture::X86_64, &[driver]);
    let images = puppet::kernel(description.board).into();
    let mut session = Session::live(Machine::new(description, images).unwrap(), samples::settings());
    session.connect_image(0, Image::open(&DiskSpec::new("disk", Writes::Temporary)).unwrap()).unwrap();
    (0..3).for_each(|_| driver.rehearse(&mut session, random));
    let hash = session.hash();
    session.save_snapshot("it").and_then(|()| session.load_snapshot("it")).unwrap();
    assert_eq!(session.hash(), hash);
    session.commit(None).is_ok()
}
