//! Bad input gets one clear line, and loses nothing.

use crate::support::{CTRL_D, Folder, RECORD_PARROT, RETAKE, Running};

#[test]
fn a_start_that_fails_says_why_and_keeps_the_older_recording() {
    let folder = Folder::new();
    folder.write("run.rr", "precious");
    folder.write("text", "no kernel\n".repeat(1000));
    folder.write("empty", "");
    let rr = "system-x86_64 -icount rr=record,rrfile=run.rr";
    for (line, status, cause) in [
        ("record -o run.rr --kernel absent", 1, "cannot read the kernel absent: No such file"),
        ("record -o run.rr --kernel text", 1, "kernel"),
        ("record -o run.rr --kernel empty", 1, "it is empty"),
        ("record -o run.rr --kernel .", 1, "directory"),
        ("record -o run.rr --kernel parrot --initrd absent", 1, "cannot read the initrd"),
        ("record -o run.rr --kernel parrot -m 16", 1, "too little memory"),
        ("record -o run.rr --kernel parrot -m lots", 2, "not a size"),
        ("record -o run.rr --kernel parrot --cpu z80", 2, "z80"),
        ("record -o run.rr --kernel parrot --smp 17", 2, "1 to 16 processors"),
        ("record -o run.rr --kernel parrot --chaos", 2, "--smp"),
        (&format!("{rr} -kernel parrot -smp 2,seed=x"), 2, "seed"),
        ("record -o run.rr --kernel parrot --colour", 2, "--colour"),
        ("record -o absent/run.rr --kernel parrot", 1, "absent/run.rr"),
        ("record -o . --kernel parrot", 1, "directory"),
        ("record -o /dev/full --kernel parrot", 1, "No space left"),
        (&format!("{rr} -kernel parrot -enable-kvm"), 2, "-enable-kvm"),
        (&format!("{rr} -kernel parrot -machine q35"), 2, "-machine q35"),
        (&format!("{rr} -kernel parrot -m 64,slots=2"), 2, "slots"),
        (&format!("{rr} -kernel parrot -serial vc"), 2, "-serial vc"),
        (&format!("{rr} -kernel parrot -serial file:absent/log"), 1, "absent/log"),
        (&format!("{rr} -kernel parrot -loadvm never"), 1, "never"),
        (&format!("{rr},rrsnapshot= -kernel parrot"), 1, "a snapshot's name"),
        (&format!("{rr} -kernel"), 2, "needs a value"),
        ("system-x86_64 -kernel parrot -icount rr=record", 2, "rrfile"),
        ("system-x86_64 -kernel parrot -icount shift=11", 2, "shift"),
    ] {
        folder.run(line).fails(status, cause);
        assert_eq!(folder.read("run.rr"), b"precious", "{line}");
    }
}

#[test]
fn what_is_no_recording_is_refused_by_every_command() {
    let folder = Folder::new();
    for command in ["replay", "verify", "info", "cut -o out", "branch --at 1 -o out"] {
        folder.run(command).fails(1, "nothing has been recorded yet");
        folder.run(&format!("{command} absent")).fails(1, "absent: No such file");
        for file in ["parrot", ".", "/dev/zero"] {
            folder.run(&format!("{command} {file}")).fails(1, "not a retake recording");
        }
    }
    Running::start(folder.command("verify").env("RETAKE_ENGINE", "kvm")).finish().fails(2, "RETAKE_ENGINE");
}

#[test]
fn no_output_replaces_an_input_or_is_lost_to_a_branch_that_fails() {
    let folder = Folder::new();
    folder.record_parrot();
    folder.write("older.rr", "kept");
    let before = ["parrot", "run.rr", "older.rr"].map(|name| folder.read(name));
    for line in [
        "record -o parrot --kernel parrot",
        "system-x86_64 -display none -kernel parrot -icount rr=record,rrfile=parrot",
        "system-x86_64 -display none -icount rr=replay,rrfile=run.rr -serial file:./run.rr",
        "system-x86_64 -display none -kernel parrot -serial file:parrot",
        "system-x86_64 -display none -kernel parrot -serial file:older.rr -icount rr=record,rrfile=older.rr",
        "system-x86_64 -display none -kernel parrot -audiodev wav,id=a,path=parrot -device AC97,audiodev=a",
    ] {
        folder.run(line).fails(2, "is an input of this run");
    }
    folder.run("branch run.rr --at 10 -o older.rr --qmp unix:no/socket").fails(1, "no/socket");
    folder.run("cut run.rr -o no/piece.rr").fails(1, "No such file or directory");
    assert!(before == ["parrot", "run.rr", "older.rr"].map(|name| folder.read(name)));
}

#[test]
fn the_monitor_replaces_no_file_that_the_machine_uses() {
    let folder = Folder::new();
    folder.write("disk", "x".repeat(4096));
    let before = ["parrot", "disk"].map(|name| folder.read(name));
    let mut machine =
        folder.start("system-x86_64 -S -display none -serial null -monitor stdio -kernel parrot -snapshot disk");
    // The last line has no end.
    machine.send("pmemsave 0 16 disk\nscreendump ./disk\nmemsave 0 16 parrot\nbegin_record parrot\nquit");
    machine.close_input();
    assert_eq!(machine.finish().success().matches("the machine is using this file").count(), 4);
    assert!(before == ["parrot", "disk"].map(|name| folder.read(name)));
}

#[test]
fn a_limit_on_file_size_leaves_the_jit_alone() {
    let folder = Folder::new();
    folder.record_parrot();
    let mut shell = folder.program("sh");
    shell.args(["-c", r#"ulimit -f 1; exec "$0" verify"#, crate::support::RETAKE]);
    assert!(crate::support::Running::start(&mut shell).finish().success().contains("jit"));
}

#[test]
fn a_name_cannot_drive_the_terminal() {
    Folder::new().run("info \x1b[2Jx").fails(1, "\\u{1b}[2Jx");
}

#[test]
fn an_instruction_that_we_lack_is_one_warning() {
    let folder = Folder::new();
    let mut recorder = folder.start(RECORD_PARROT);
    recorder.send(format!("###{CTRL_D}"));
    let done = recorder.finish();
    assert_eq!(done.output, format!(">###{CTRL_D}"));
    done.fails(0, "warning");
}

#[test]
fn a_replay_names_the_options_that_contradict_its_file() {
    let folder = Folder::new();
    let recorded = folder.record_parrot();
    let replay = "system-x86_64 -display none -serial stdio -kernel parrot -icount rr=replay,rrfile=run.rr";
    assert_eq!(folder.run(&format!("{replay} -m 64")).errors, "");
    let done = folder.run(&format!("{replay} -m 1G"));
    assert_eq!(done.output, recorded);
    done.fails(0, "-m differs");
}

#[test]
fn a_link_with_qemus_name_takes_qemus_options() {
    let folder = Folder::new();
    let link = folder.path("qemu-system-x86_64");
    std::os::unix::fs::symlink(RETAKE, &link).unwrap();
    let mut machine = Running::start(folder.program(link).args(["-nographic", "--kernel", "parrot"]));
    machine.send("a\x01\x01b");
    machine.expect(">a\x01b");
    machine.send("\x01x");
    machine.finish().success();
}
