//! Disk images, judged by qemu-img and mtools.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use retake_host::disk::{DiskError, DiskSpec, Format, Image, Writes};
use tempfile::TempDir;

const SIZE: usize = 12 << 20;

struct Folder(TempDir);

impl Folder {
    /// It holds `base.raw`, with stretches of zeros, text and noise.
    fn new() -> Self {
        let (folder, mut noise) = (Self(tempfile::tempdir().unwrap()), Noise(1));
        let byte = |at: usize| [0, b'a' + (at % 23) as u8, noise.below(256) as u8][at / 300_000 % 3];
        fs::write(folder.path("base.raw"), (0..SIZE).map(byte).collect::<Vec<_>>()).unwrap();
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    #[track_caller]
    fn shell(&self, line: &str) {
        let done = Command::new("sh").args(["-ec", line]).current_dir(self.0.path()).output().unwrap();
        assert!(done.status.success(), "{line}: {done:?}");
    }

    fn open(&self, name: &str, writes: Writes) -> Result<Image, DiskError> {
        Image::open(&DiskSpec::new(self.path(name), writes))
    }

    #[track_caller]
    fn refuses(&self, name: &str, cause: &str) {
        let message = self.open(name, Writes::Lasting).err().expect("it was opened").to_string();
        assert!(message.contains(cause), "{message}");
    }
}

struct Noise(u64);

impl Noise {
    fn below(&mut self, limit: usize) -> usize {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 7;
        self.0 ^= self.0 << 17;
        (self.0 >> 20) as usize % limit
    }
}

fn contents(image: &mut Image) -> Result<Vec<u8>, DiskError> {
    let mut bytes = vec![0xaa; image.sectors().min(1 << 16) as usize * 512];
    let mut pieces = (0..).step_by(200_704).zip(bytes.chunks_mut(200_704));
    pieces.try_for_each(|(offset, piece)| image.read(offset, piece)).map(|()| bytes)
}

#[test]
fn every_kind_of_qcow2_reads_and_writes_as_qemu_has_it() {
    let (folder, mut noise) = (Folder::new(), Noise(2));
    let convert = "qemu-img convert -O qcow2 base.raw it";
    for recipe in [
        format!("{convert} -o compat=0.10"),
        format!("{convert} -c"),
        format!("{convert} -c -o compression_type=zstd,refcount_bits=8"),
        format!("{convert} -o cluster_size=2M,refcount_bits=1,preallocation=metadata"),
        format!("{convert}; qemu-img snapshot -c old it"),
        format!("{convert}; qemu-io -c 'write -z 1M 3M' it"),
        // Its refcount table covers 2 MiB at first.
        "qemu-img create -f qcow2 -o cluster_size=512,refcount_bits=64 it 12M".into(),
        "qemu-img create -f qcow2 -b base.raw -F raw middle; qemu-io -c 'write -P 7 5000 1M' -c 'write -z 4M 1M' middle
         qemu-img create -f qcow2 -o cluster_size=8k,refcount_bits=4 -b middle -F qcow2 it 13M"
            .into(),
    ] {
        folder.shell(&format!("rm -f it; {recipe}; qemu-img convert it before.raw"));
        let (mut image, mut expected) = (folder.open("it", Writes::Lasting).unwrap(), folder.read("before.raw"));
        assert!(contents(&mut image).unwrap() == expected, "{recipe}");
        for round in 1..=100 {
            let bytes = vec![round; 512 * (1 + noise.below(200))];
            let offset = 512 * noise.below((SIZE - bytes.len()) / 512);
            image.write(offset as u64, &bytes).unwrap();
            expected[offset..][..bytes.len()].copy_from_slice(&bytes);
        }
        assert!(contents(&mut image).unwrap() == expected, "{recipe}");
        let has_snapshot = image.has_qemu_snapshot("old");
        assert_eq!(has_snapshot, recipe.contains("snapshot"));
        drop(image);
        folder.shell("qemu-img check it; qemu-img convert it after.raw");
        assert!(folder.read("after.raw") == expected, "{recipe}");
        if has_snapshot {
            folder.shell("qemu-img snapshot -a old it; qemu-img compare it before.raw");
        }
    }
}

#[test]
fn other_formats_are_refused_with_a_line_that_converts_them() {
    let folder = Folder::new();
    for format in ["vmdk", "vdi", "vpc", "vhdx", "qed", "qcow", "parallels", "qcow2 -o extended_l2=on"] {
        folder.shell(&format!("qemu-img create -f {format} \"it's\" 1M"));
        let message = folder.open("it's", Writes::Temporary).err().unwrap().to_string();
        assert!(message.contains(&format!("-f {} ", format.split(' ').next().unwrap())), "{message}");
        folder.shell(message.split('`').nth(1).unwrap());
        folder.open("it's.new.qcow2", Writes::Lasting).unwrap();
    }
}

#[test]
fn backing_files_must_exist_end_and_stay_in_the_folder() {
    let folder = Folder::new();
    let over = |name: &str, below: &str, format: &str| {
        folder.shell(&format!("mkdir -p in/.hidden; qemu-img create -u -f qcow2 -b {below} -F {format} in/{name} 12M"));
    };
    over("a", "b", "qcow2");
    folder.refuses("in/a", "its backing file b cannot be opened");
    over("b", "./a", "qcow2");
    folder.refuses("in/a", "loop");
    folder.shell("ln -s ../base.raw in/link; cp base.raw in/.hidden/key");
    for outside in ["../base.raw", "link", ".hidden/key"] {
        over("b", outside, "raw");
        folder.refuses("in/a", "--follow-backing");
        let spec = DiskSpec { follow_backing: true, ..DiskSpec::new(folder.path("in/a"), Writes::Temporary) };
        assert!(contents(&mut Image::open(&spec).unwrap()).unwrap() == folder.read("base.raw"));
    }
}

#[test]
fn an_image_that_is_cut_off_is_refused() {
    let folder = Folder::new();
    folder.shell("head -c 700k base.raw >small; qemu-img convert -c -O qcow2 -o cluster_size=4k small sound");
    let sound = folder.read("sound");
    fs::write(folder.path("it"), &sound[..5000]).unwrap();
    folder.refuses("it", "damaged");
    // New clusters must not take the places of lost ones.
    folder.shell("truncate -s 2M small; qemu-img convert -O qcow2 small it; truncate -s -128k it");
    let refusal = folder.open("it", Writes::Lasting).unwrap().write(1 << 20, &[1; 512]).unwrap_err();
    assert!(refusal.to_string().contains("cut off"), "{refusal}");
}

#[test]
fn a_change_to_a_backing_file_is_a_change_to_the_image() {
    let folder = Folder::new();
    folder.shell("qemu-img create -f qcow2 -b base.raw -F raw it");
    let stamp = || folder.open("it", Writes::Temporary).unwrap().stamp().unwrap();
    let before = stamp();
    assert_eq!(stamp(), before);
    folder.shell("touch -d yesterday base.raw");
    assert_ne!(stamp(), before);
}

#[test]
fn a_folder_of_many_like_names_becomes_a_sound_fat_disk() {
    let folder = Folder::new();
    folder
        .shell("mkdir -p in/photos; cd in; echo LONG >longfilename.txt; echo s >longfi~1.txt; echo é >'Été 日本.x.y'");
    folder.shell("cd in/photos; seq -f photo-number-%05g.jpeg 5000 | xargs touch; echo last >photo-number-05000.jpeg");
    // The second is a FAT32.
    for change in [":", "truncate -s 520M in/large"] {
        folder.shell(change);
        let mut image =
            Image::open(&DiskSpec::new(format!("fat:{}", folder.path("in").display()), Writes::Lasting)).unwrap();
        let (copy, mut piece) = (fs::File::create(folder.path("it")).unwrap(), vec![0; 63 * 512]);
        copy.set_len((image.sectors() - 63) * 512).unwrap();
        for offset in (0..(image.sectors() - 63) * 512).step_by(piece.len()) {
            image.read(offset + 63 * 512, &mut piece).unwrap();
            if piece != [0; 63 * 512] {
                std::os::unix::fs::FileExt::write_all_at(&copy, &piece, offset).unwrap();
            }
        }
        folder.shell("PATH=$PATH:/usr/sbin fsck.fat -n it; rm -rf out; mkdir out; LC_ALL=C.UTF-8 mcopy -s -i it '::*.*' ::photos out");
        folder.shell("diff -r -x large in out");
    }
}

#[test]
fn an_image_has_one_writer_and_a_guest_cannot_change_its_format() {
    let folder = Folder::new();
    let mut writer = folder.open("base.raw", Writes::Lasting).unwrap();
    folder.refuses("base.raw", "is using it");
    folder.shell("! qemu-io -f raw -c 'write 0 512' base.raw");
    assert!(writer.write(0, b"QFI\xfb\0\0\0\x03").unwrap_err().to_string().contains("format=raw"));
    drop(writer);
    let readers = [(); 2].map(|()| folder.open("base.raw", Writes::Temporary).unwrap());
    folder.refuses("base.raw", "is using it");
    drop(readers);
    let spec = DiskSpec { format: Some(Format::Raw), ..DiskSpec::new(folder.path("base.raw"), Writes::Lasting) };
    Image::open(&spec).unwrap().write(0, b"QFI\xfb\0\0\0\x03").unwrap();
}

#[test]
fn a_folder_becomes_a_fat_disk() {
    let folder = Folder::new();
    folder.shell("mkdir -p in/sub/empty; head -c 900000 base.raw >'in/sub/A long name.bin'; echo hi >in/.dot; ln -s .dot in/link");
    let open =
        |kind: &str| Image::open(&DiskSpec::new(format!("{kind}{}", folder.path("in").display()), Writes::Lasting));
    for (kind, offset) in [("fat:", 63 * 512), ("fat:floppy:", 0)] {
        fs::write(folder.path("it"), contents(&mut open(kind).unwrap()).unwrap()).unwrap();
        folder.shell(&format!("rm -rf out; mkdir out; mcopy -s -i it@@{offset} :: out; diff -r in out"));
    }
    for (change, cause) in
        [("cp base.raw in/x", "space"), ("ln -sf ../base.raw in/x", "leads out"), ("rm in/x; touch in/LINK", "case")]
    {
        folder.shell(change);
        let message = open("fat:floppy:").err().unwrap().to_string();
        assert!(message.contains(cause), "{message}");
    }
}
