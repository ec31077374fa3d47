//! Any name that a file can have works wherever a file is named, and so does any of QEMU's spellings.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;

use crate::support::{CTRL_D, Finished, Folder, RETAKE, Running};

const FOLDERS: [&[u8]; 2] = ["a b, c=d é 日本".as_bytes(), b"caf\xe9\xff"];

/// In `line`, `@` stands for the folder, and `%` for the same with its commas doubled.
fn spelled(line: &str, name: &[u8]) -> Vec<u8> {
    let doubled = name.split(|&byte| byte == b',').collect::<Vec<_>>().join(&b",,"[..]);
    let piece = |byte| match byte {
        b'@' => name.to_vec(),
        b'%' => doubled.clone(),
        _ => vec![byte],
    };
    line.bytes().flat_map(piece).collect()
}

fn run(folder: &Folder, name: &[u8], line: &str, keys: &str) -> Finished {
    let word = |word| OsString::from_vec(spelled(word, name));
    let place = folder.path("").join(word("@"));
    folder.write("keys", spelled(keys, name));
    let mut command = folder.program(RETAKE);
    command.args(line.split_whitespace().map(word)).stdin(fs::File::open(folder.path("keys")).unwrap());
    Running::start(command.env("TMPDIR", &place).env("XDG_DATA_HOME", &place)).finish()
}

#[test]
fn paths_with_spaces_commas_other_scripts_and_no_encoding_work_everywhere() {
    for name in FOLDERS {
        let folder = Folder::new();
        let place = folder.path("").join(OsString::from_vec(name.into()));
        fs::create_dir_all(place.join("shared")).unwrap();
        fs::rename(folder.path("parrot"), place.join("kernel")).unwrap();
        for file in ["initrd", "a", "b", "disc"] {
            fs::write(place.join(file), [0; 4096]).unwrap();
        }
        fs::write(place.join("password"), "secret").unwrap();
        let monitor = "\x01cscreendump \"@/dump\"\npmemsave 0 9 \"@/memory\"\nchange ide1-cd0 \"@/disc\"\n\
                       savevm é\nbegin_record \"@/part\"\nend_record\nquit\n";
        for (line, keys, written) in [
            (
                "record -o @/own --kernel @/kernel --initrd @/initrd --disk @/a --cdrom @/disc -m 64 --no-reboot \
              --qmp unix:%/qmp --vnc=unix:%/vnc,password-file=%/password",
                CTRL_D,
                "own vnc",
            ),
            ("replay", "", ""),
            ("verify @/own", "", ""),
            ("info --json @/own", "", ""),
            ("cut @/own --from 3 --to end -o @/piece", "", "piece"),
            ("branch @/own --at 3 -o @/branch --disk @/a --cdrom @/disc", CTRL_D, "branch"),
            ("screenshot @/own --at end -o @/picture", "", "picture"),
            ("pcap @/own --to end -o @/frames", "", "frames"),
            ("debug @/own --at end -- -nx -batch -ex when", "", ""),
            (
                "system-x86_64 -kernel @/kernel -m 64 -no-reboot -icount rr=record,rrfile=%/theirs -hda @/a \
              -drive file=%/b,if=virtio -drive file=fat:%/shared,if=virtio -serial stdio -serial file:@/log \
              -chardev file,id=c,path=%/char -serial chardev:c -serial unix:%/port,server,nowait -pidfile @/pid \
              -audio wav,model=ac97,path=%/sound -object secret,id=s,file=%/password \
              -vnc unix:%/screen,password-secret=s",
                CTRL_D,
                "theirs log char port sound screen",
            ),
            ("system-x86_64 -display none -icount rr=replay,rrfile=%/theirs", "", ""),
            ("system-x86_64 -nographic -kernel @/kernel -m 64 -hda @/a", monitor, "dump memory part a.snapshots"),
        ] {
            let done = run(&folder, name, line, keys);
            assert!(done.status == 0 && !done.output.contains("Error"), "{line}: {done:?}");
            written.split_whitespace().for_each(|file| assert!(place.join(file).exists(), "{line}: no {file}"));
        }
    }
}

#[test]
fn a_script_from_windows_is_recorded_like_a_clean_one() {
    let folder = Folder::new();
    folder.write("script", "\u{feff}#!/bin/sh\r\nif true; then\r\n echo fine\r\nfi\r\n");
    fs::set_permissions(folder.path("script"), std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    assert_eq!(run(&folder, b".", "record -o run.rr -- ./script", "").success(), "fine\n");
}

#[test]
fn sizes_and_switches_take_each_spelling() {
    let folder = Folder::new();
    for options in [
        "-m 1G -boot menu=on,strict=off",
        "--m 1024m --boot menu=yes,strict=no",
        "-m size=1g -boot menu=true,strict=false",
        "-m 1024 -boot menu=y,strict=n",
    ] {
        let line =
            format!("system-x86_64 --nographic --no-reboot --kernel parrot -icount rr=record,rrfile=run.rr {options}");
        run(&folder, b".", &line, CTRL_D).success();
        let machine = &folder.info("run.rr")["machine"];
        assert_eq!((&machine["memory_mib"], &machine["boot_menu"]), (&1024.into(), &true.into()), "{options}");
    }
    let mut verify = folder.command("verify run.rr");
    Running::start(verify.envs(["RETAKE_INDEX_BUDGET", "RETAKE_MEMORY_BUDGET"].map(|name| (name, ""))))
        .finish()
        .success();
}

#[test]
fn a_branch_at_the_end_goes_on_where_the_user_quit() {
    let folder = Folder::new();
    run(&folder, b".", "system-x86_64 -nographic -no-reboot -kernel parrot -icount rr=record,rrfile=run.rr", "\x01x")
        .success();
    assert_eq!(
        run(&folder, b".", "branch run.rr --at end -o more.rr", "more\x04").success().trim_start_matches('>'),
        "more\x04"
    );
    assert_eq!(folder.info("more.rr")["first_step"], folder.info("run.rr")["last_step"].as_u64().unwrap() - 1);
    folder.run("verify more.rr").success();
}
