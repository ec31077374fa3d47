use retake_introspect::auto::Autorun;

use super::{replayed, stage};
use crate::support::{Folder, Running};

const ODD_NAME: &str = "it's 100% \u{e9} $(odd) & long enough to need more than the short names.bat";

/// Unpacks the disc into `disc`, by its Rock Ridge names or its Joliet ones.
fn unpack(folder: &Folder, autorun: &Autorun, names: &str) {
    let disc = autorun.burn(&folder.path("run.rr")).unwrap();
    let mut command = folder.program("bsdtar");
    std::fs::create_dir_all(folder.path("disc")).unwrap();
    Running::start(command.args(["-C", "disc", "--options", names, "-xf"]).arg(disc.path())).finish().success();
}

#[test]
fn the_batch_file_quotes_names_and_leaves_arguments_alone() {
    let arguments = vec!["1".to_owned(), r#""C:\Program Files""#.into()];
    for (binary, line) in [
        ("my_script.bat", r#""my_script.bat" 1 "C:\Program Files""#.to_owned()),
        (r"C:\Program Files\VideoLAN\VLC\vlc.exe", r#""C:\Program Files\VideoLAN\VLC\vlc.exe" 1 "#.into()),
        (ODD_NAME, format!("\"{}\" 1 ", ODD_NAME.replace('%', "%%"))),
    ] {
        let folder = Folder::new();
        let files = ["my_script.bat", ODD_NAME].map(|name| (name.into(), folder.path("parrot"))).into();
        unpack(&folder, &Autorun { binary: Some(binary.into()), arguments: arguments.clone(), files }, "!rockridge");
        let batch = String::from_utf8(folder.read("disc/autorun.bat")).unwrap();
        assert!(batch.lines().last().unwrap().starts_with(&line), "{batch}");
        assert_eq!(folder.read(&format!("disc/{ODD_NAME}")), folder.read("parrot"));
        assert!(folder.read("disc/autorun.inf").ends_with(b"open=autorun.bat\r\n"));
    }
}

#[test]
fn bad_names_are_refused() {
    let folder = Folder::new();
    for name in ["", "..", "a/b", "AUTORUN.SH", &"x".repeat(254)] {
        let autorun = Autorun { files: vec![(name.into(), folder.path("parrot"))], ..Autorun::default() };
        assert!(autorun.burn(&folder.path("run.rr")).unwrap_err().to_string().contains("cannot be called"));
    }
}

#[test]
fn a_guest_that_waits_for_the_disc_runs_its_program() {
    let folder = stage("-static");
    let name = format!("{ODD_NAME}\n{}", "x".repeat(252 - ODD_NAME.len()));
    std::fs::rename(folder.path("actor"), folder.path(&name)).unwrap();
    let mut builder = folder.program("python3");
    let boot = Running::start(builder.arg(format!("{}/bench/guest.py", super::ROOT))).finish().success();
    let option = |wanted| boot.lines().skip_while(|line| *line != wanted).nth(1).unwrap();
    let mut command = folder.command("record -o run.rr --autorun-arg =one");
    command.args(["--kernel", option("-kernel"), "--initrd", option("-initrd"), "--autorun-arg", "'=two words'"]);
    command.args(["--append", "quiet shell=1 drivers=ata_piix,sr_mod,isofs"]);
    let mut guest = Running::start(command.args(["--file", &name, "--autorun", &name, "--binary", &name]));
    guest.send("mkdir '/a 1'; until mount -r -t iso9660 /dev/sr0 '/a 1'; do sleep 0.3; done; . '/a 1/autorun.sh'\n");
    guest.finish().success();
    assert_eq!(replayed(&folder), "one two words");
}
