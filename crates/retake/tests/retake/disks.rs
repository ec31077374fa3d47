//! Disks under Debian's drivers and under SeaBIOS.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};

use crate::linux::{record_with_drivers, shell, start_with_drivers};
use crate::support::{Folder, Running, wait_until};
use crate::travel;

const QMP: &str = "-qmp unix:qmp,server,nowait";
const DROP_CACHES: &str = "sync; echo 3 >/proc/sys/vm/drop_caches";

#[track_caller]
fn on_host(folder: &Folder, line: &str) -> String {
    Running::start(folder.program("sh").args(["-ec", line])).finish().success().trim().into()
}

fn monitor(folder: &Folder, line: &str) -> String {
    let mut socket = UnixStream::connect(folder.path("qmp")).unwrap();
    let command = json!({"execute": "human-monitor-command", "arguments": {"command-line": line}});
    writeln!(socket, "{} {command}", json!({"execute": "qmp_capabilities"})).unwrap();
    let mut answers = BufReader::new(socket).lines().map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    answers.find_map(|answer| Some(answer["return"].as_str()?.trim().to_owned())).unwrap()
}

fn await_devices(guest: &mut Running, names: &str) {
    shell(
        guest,
        &format!("mkdir /mnt; cd /dev; for name in {names}; do until [ -b $name ]; do usleep 50000; done; done"),
    );
}

/// Writes `text` into a sector, which shares its block with others.
fn scribble(device: &str, sector: u32, text: &str) -> String {
    format!("echo {text} | dd of={device} bs=512 seek={sector} conv=notrunc,sync 2>/dev/null")
}

#[test]
fn every_kind_of_drive_is_recorded_and_replays_without_its_image() {
    let folder = Folder::new();
    on_host(
        &folder,
        "head -c 2M /dev/urandom >a.raw; qemu-img convert -O qcow2 a.raw a.qcow2; head -c 1M /dev/urandom >b.raw
         head -c 720k /dev/urandom >c.raw; mkdir one two; seq 9999 >one/file; echo second >two/file
         for disc in one two; do xorriso -as mkisofs -quiet -o $disc.iso $disc; done",
    );
    let images = || on_host(&folder, "cat *.raw *.qcow2 | md5sum; ls *.overlay || true");
    let before = images();
    let options = format!("a.qcow2 -hdb fat:one -drive file=b.raw,if=virtio -fda c.raw -cdrom one.iso {QMP}");
    let drivers = "ata_piix,sd_mod,sr_mod,isofs,vfat,nls_cp437,nls_ascii,virtio_pci,virtio_blk,floppy";
    let mut guest = record_with_drivers(&folder, drivers, &options);
    await_devices(&mut guest, "sda sdb sr0 vda fd0");
    let (disk, fat) =
        if shell(&mut guest, "cat /proc/partitions").contains("2048 sda") { ("sda", "sdb1") } else { ("sdb", "sda1") };
    await_devices(&mut guest, fat);
    for (device, image) in [(disk, "a.raw"), ("vda", "b.raw"), ("fd0", "c.raw")] {
        let change = |name| {
            format!(
                "{}; dd if={name} of={name} skip=100 count=70 bs=4k seek=9 conv=notrunc 2>/dev/null",
                scribble(name, 3, "x")
            )
        };
        let expected = on_host(&folder, &format!("cp {image} copy; {}; md5sum <copy", change("copy")));
        assert_eq!(shell(&mut guest, &format!("{}; {DROP_CACHES}; md5sum <{device}", change(device))), expected);
    }
    let file = on_host(&folder, "md5sum <one/file");
    assert_eq!(shell(&mut guest, &format!("mount -t vfat {fat} /mnt; md5sum </mnt/file; umount /mnt")), file);
    assert_eq!(shell(&mut guest, "mount -rt iso9660 sr0 /mnt; md5sum </mnt/file"), file);
    assert!(monitor(&folder, "eject ide1-cd0").contains("locked"));
    assert!(monitor(&folder, "commit all").contains("never changes an image"));
    shell(&mut guest, "umount /mnt");
    assert_eq!(monitor(&folder, "change ide1-cd0 two.iso"), "");
    assert!(monitor(&folder, "info block").contains("ide1-cd0: two.iso (raw, read-only)"));
    assert_eq!(shell(&mut guest, "mount -rt iso9660 sr0 /mnt; cat /mnt/file"), "second");
    guest.send("exit\n");
    let recorded = guest.finish().success();
    assert_eq!(images(), before);

    let branch =
        format!("branch run.rr -o new.rr --at {}", folder.info("run.rr")["last_step"].as_u64().unwrap() - 1000);
    folder.run(&branch).fails(1, "--disk");
    let disks = "--disk a.qcow2 --disk fat:one --disk c.raw --cdrom two.iso --disk";
    on_host(&folder, "head -c 1M /dev/zero >other");
    folder.run(&format!("{branch} {disks} other")).fails(1, "not the recorded disk");
    folder.run(&format!("{branch} {disks} b.raw")).success();
    on_host(&folder, "rm -r *.raw *.qcow2 *.iso one");
    assert_eq!(folder.run("replay run.rr").success(), recorded);
    folder.run("verify new.rr").success();
    travel::check_random_restarts(&folder, 3);
}

#[test]
fn a_plain_run_writes_to_the_image_until_something_depends_on_it() {
    let folder = Folder::new();
    on_host(&folder, "qemu-img create -f qcow2 -o cluster_size=4k disk 1G");
    let start = |options: &str| {
        start_with_drivers(&folder, "virtio_pci,virtio_blk", &format!("-drive file=disk,if=virtio {QMP} {options}"))
    };
    let write = |guest: &mut Running, text| shell(guest, &format!("{}; {DROP_CACHES}", scribble("/dev/vda", 0, text)));
    let seen = |guest: &mut Running| shell(guest, "head -n 1 /dev/vda");
    let in_image = || on_host(&folder, "qemu-img dd -U if=disk of=start count=1; head -n 1 start");

    let mut guest = start("");
    write(&mut guest, "first");
    assert_eq!(in_image(), "first");
    assert_eq!(monitor(&folder, "savevm one"), "");
    write(&mut guest, "second");
    assert_eq!(monitor(&folder, "savevm two") + &monitor(&folder, "begin_record part.rr"), "");
    shell(&mut guest, "head -c 3000000 /dev/vda | md5sum; dd if=/bin/busybox of=/dev/vda bs=1M seek=1 conv=fsync");
    assert_eq!(monitor(&folder, "end_record") + &monitor(&folder, "loadvm one"), "");
    assert_eq!(seen(&mut guest), "first");
    write(&mut guest, "third");
    drop(guest);
    folder.run("verify part.rr").success();

    let mut guest = start("-snapshot -loadvm two");
    assert_eq!((seen(&mut guest), in_image()), ("second".into(), "first".into()));
    drop(guest);

    let mut guest = start("");
    assert_eq!(seen(&mut guest), "third");
    assert_eq!(monitor(&folder, "commit virtio0"), "");
    assert!(in_image() == "third" && !folder.path("disk.overlay").exists());
    assert!(monitor(&folder, "loadvm one").contains("have changed"));
    guest.send("cat /dev/zero >/dev/vda\n");
    wait_until(|| "the image to grow".into(), || folder.path("disk").metadata().unwrap().len() > 8 << 20);
    drop(guest);
    // Status 3 is for leaked clusters, which are harmless.
    on_host(&folder, "qemu-img check disk || [ $? = 3 ]");
}

/// A boot sector that reads the next sector, sends its text to the serial port, copies it to the third, and resets.
fn bootable(text: &str) -> Vec<u8> {
    let code: [&[u8]; 7] = [
        &[0x31, 0xc0, 0x8e, 0xd8, 0x8e, 0xc0],    // xor ax, ax; mov ds, ax; mov es, ax
        &[0xb6, 0, 0xbb, 0, 0x7e],                // mov dh, 0; mov bx, 0x7e00
        &[0xb8, 1, 2, 0xb9, 2, 0, 0xcd, 0x13],    // mov ax, 0x201; mov cx, 2; int 0x13
        &[0xb8, 1, 3, 0xb9, 3, 0, 0xcd, 0x13],    // mov ax, 0x301; mov cx, 3; int 0x13
        &[0x89, 0xde, 0xb9, text.len() as u8, 0], // mov si, bx; mov cx, LENGTH
        &[0xba, 0xf8, 3, 0xfc, 0xf3, 0x6e],       // mov dx, 0x3f8; cld; rep outsb
        &[0xb0, 0xfe, 0xe6, 0x64],                // mov al, 0xfe; out 0x64, al
    ];
    let mut image = code.concat();
    image.resize(510, 0);
    image.extend([0x55, 0xaa].into_iter().chain(text.bytes()));
    image.resize(1440 << 10, 0);
    image
}

#[test]
fn the_firmware_boots_from_each_kind_of_drive() {
    let folder = Folder::new();
    let reset = || ["a", "b", "c"].map(|name| folder.write(name, bootable(&format!("<{name}>"))));
    reset();
    on_host(&folder, "xorriso -as mkisofs -quiet -o c.iso -b c -no-emul-boot -boot-load-size 4 c");
    let system = "system-i386 -display none -net none -serial stdio -no-reboot";
    for (options, booted) in [
        ("a -fda b -cdrom c.iso", "a"),
        ("a -fda b -boot a", "b"),
        ("a -cdrom c.iso -boot order=c,once=d", "c"),
        ("a -drive file=b,if=none,id=b -device virtio-blk-pci,drive=b,bootindex=0", "b"),
        ("a -drive file=b,if=none,id=b -device ide-hd,drive=b,bus=ide.1,unit=1,bootindex=0", "b"),
    ] {
        assert_eq!(folder.run(&format!("{system} {options}")).success(), format!("<{booted}>"), "{options}");
        assert_eq!(folder.read(booted)[1024] == b'<', booted != "c", "{options}");
        reset();
    }
    let recorded = folder.run("record -o run.rr --no-reboot --disk a").success();
    assert!(recorded.contains("<a>") && folder.read("a")[1024] == 0);
    assert_eq!(folder.run("replay run.rr").success(), recorded);
}

#[test]
fn a_host_error_pauses_the_machine_and_does_not_show_in_the_recording() {
    let folder = Folder::new();
    folder.write("a", bootable("<a>"));
    let mut guest = folder.start("record -o run.rr --no-reboot --disk a --paused --qmp unix:qmp");
    wait_until(|| "the socket".into(), || UnixStream::connect(folder.path("qmp")).is_ok());
    folder.write("a", "");
    monitor(&folder, "cont");
    wait_until(|| "a pause".into(), || monitor(&folder, "info status") == "VM status: paused");
    folder.write("a", bootable("<a>"));
    monitor(&folder, "cont");
    guest.expect("<a>");
    let done = guest.finish();
    assert!(done.errors.contains("a: cannot read: the file has shrunk"), "{done:?}");
    folder.run("verify run.rr").success();
}

#[test]
fn drives_that_make_no_sense_are_refused() {
    let folder = Folder::new();
    on_host(&folder, "qemu-img create -f qcow2 a 4M; qemu-img snapshot -c theirs a");
    for (options, status, cause) in [
        ("missing", 1, "missing: No such file"),
        ("-fda a", 2, "2880 KiB"),
        ("-hdc a -cdrom a", 2, "two IDE drives"),
        ("-drive file=a,format=vmdk", 2, "qemu-img convert -f vmdk"),
        ("-device ide-hd,drive=x", 2, "id=x"),
        ("-drive driver=blkreplay,if=none,image=x,id=x", 2, "id=x"),
        ("a -loadvm theirs", 1, "QEMU's own"),
        ("-drive file=a,if=none -loadvm theirs", 1, "QEMU's own"),
        ("a -icount rr=record,rrfile=./a", 1, "is using this file"),
        ("a -rtc base=2023-02-29", 2, "base is"),
    ] {
        folder.run(&format!("system-x86_64 -display none {options}")).fails(status, cause);
    }
}
