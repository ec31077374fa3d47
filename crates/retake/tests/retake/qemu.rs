//! The options that QEMU's users type every day, and those that they record and replay with.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use retake_machine::Step;
use serde_json::json;

use crate::control::clients::{Qmp, Wire};
use crate::support::{CTRL_D, Folder, Running};

const PARROT: &str = "system-x86_64 -kernel parrot -m 64 -no-reboot -display none";

#[test]
fn chardevs_serve_ports_and_monitors_in_any_order() {
    let folder = Folder::new();
    folder.write("second", "older");
    let mut machine = folder.start(&format!(
        "{PARROT} -serial chardev:both -mon both -chardev stdio,id=both,mux=on,signal=off,logfile=log \
         -chardev file,id=b,path=second,append=yes -device isa-serial,chardev=b \
         -chardev socket,id=q,path=qmp,server=true,wait=no -mon chardev=q,mode=control"
    ));
    machine.send("hello");
    machine.expect(">hello");
    assert_eq!(Qmp::connect(&folder).call("query-status", json!({}))["running"], true);
    machine.send("\x01cinfo status\n");
    machine.expect("running");
    machine.send("quit\n");
    machine.finish().success();
    assert_eq!([folder.read("log"), folder.read("second")], [&b">hello"[..], b"older"]);

    let machine =
        folder.start(&format!("{PARROT} -chardev socket,id=a,host=127.0.0.1,port=0,server -serial chardev:a"));
    let mut client = std::net::TcpStream::connect(machine.told("waiting for a connection on ")).unwrap();
    let mut heard = String::new();
    client.write_all(b"hi\x04").and_then(|()| client.read_to_string(&mut heard)).unwrap();
    assert_eq!((heard.as_str(), machine.finish().status), (">hi\x04", 0));
}

#[test]
fn a_machine_has_its_name_and_its_pid_file_while_it_runs() {
    let folder = Folder::new();
    folder.write("pid", "left by a run that was killed");
    let options = "-name guest=día,,1,process=mine,debug-threads=on -pidfile pid -M pc-i440fx-8.2,accel=tcg";
    let machine = folder.start(&format!("{PARROT} {options} -qmp unix:qmp,server,nowait -vnc unix:vnc"));
    let mut qmp = Qmp::connect(&folder);
    assert_eq!(
        (qmp.call("query-name", json!({})), qmp.monitor("info name").trim()),
        (json!({"name": "día,1"}), "día,1")
    );
    assert_eq!(folder.read("pid"), format!("{}\n", machine.id()).as_bytes());
    assert_eq!(std::fs::read_to_string(format!("/proc/{}/comm", machine.id())).unwrap(), "mine\n");
    let (mut viewer, mut greeting) = (UnixStream::connect(folder.path("vnc")).unwrap(), [0; 55]);
    viewer.write_all(b"RFB 003.003\n\x01").and_then(|()| viewer.read_exact(&mut greeting)).unwrap();
    assert!(greeting.ends_with("retake (día,1)".as_bytes()), "{greeting:?}");
    folder.run(&format!("{PARROT} -pidfile pid")).fails(1, "still running");
    folder.run(&format!("{PARROT} -pidfile parrot")).fails(2, "is an input of this run");
    qmp.monitor("quit");
    machine.finish().success();
    assert!(!folder.path("pid").exists());
}

#[test]
fn processors_are_counted_from_their_topology() {
    let folder = Folder::new();
    for (smp, expected) in [
        ("cores=2,sockets=2,threads=2", [8, 2, 2]),
        ("cores=3", [3, 1, 1]),
        ("8,cores=2", [8, 4, 1]),
        ("cpus=6,threads=2,maxcpus=6", [6, 1, 2]),
    ] {
        let mut machine = folder.start(&format!("{PARROT} -serial stdio -smp {smp} -icount rr=record,rrfile=run.rr"));
        machine.send(CTRL_D);
        machine.finish().success();
        let described = &folder.info("run.rr")["machine"];
        assert_eq!(["processors", "sockets", "threads"].map(|key| described[key].as_u64().unwrap_or(1)), expected);
    }
}

#[test]
fn help_lists_processors_and_machines() {
    let folder = Folder::new();
    for (line, answer) in [
        ("system-x86_64 -cpu help", "  Nehalem\n"),
        ("system-aarch64 -M virt-9.0 -cpu ?", "  cortex-a53\n"),
        ("system-i386 -M help", "pc-i440fx-*"),
        ("system-aarch64 --machine help", "\nvirt "),
    ] {
        assert!(folder.run(line).success().contains(answer), "{line}");
    }
}

#[test]
fn mistakes_in_them_are_named() {
    let folder = Folder::new();
    for (options, cause) in [
        ("-smp 17", "1 to 16 processors"),
        ("-smp 0", "1 or more"),
        ("-smp 4,cores=3", "do not make 4"),
        ("-smp 2,maxcpus=4", "maxcpus"),
        ("-smp sockets=2,cores=3", "power of two"),
        ("-smp sockets=65535,cores=65535,threads=65535", "processors"),
        ("-cpu z80", "qemu64"),
        ("-M pc-q35-8.2", "no such machine"),
        ("-serial chardev:a", "no -chardev has id=a"),
        ("-chardev null,id=a", "uses it"),
        ("-chardev null,id=a -serial chardev:a -mon a", "in use already"),
        ("-chardev null,id=a -chardev pty,id=a", "has this id"),
        ("-chardev pty,id=a,mux=on", "only stdio"),
        ("-chardev file,id=a", "needs path="),
        ("-chardev vc,id=a", "the back ends are"),
        ("-chardev stdio,id=a,mux=on -serial chardev:a -mon a,mode=control", "only one of"),
        ("-hda parrot -serial file:parrot", "is an input of this run"),
    ] {
        folder.run(&format!("{PARROT} {options}")).fails(2, cause);
    }
}

#[test]
fn the_usual_ways_to_record_a_disk_a_network_and_sound_replay() {
    let folder = Folder::new();
    crate::tinker::build(&folder, "i386");
    let make = "qemu-img create -f qcow2 base 1M; qemu-img create -f qcow2 -F qcow2 -b base top; qemu-img create -f qcow2 spare 1M";
    Running::start(folder.program("sh").args(["-ec", make])).finish().success();
    let images = || ["base", "top", "spare"].map(|name| folder.read(name));
    let disk = |options| {
        format!(
            "-drive id=plain,if=none,{options} -drive id=logged,if=none,driver=blkreplay,image=plain \
             -device ide-hd,drive=logged"
        )
    };
    let network = "-netdev user,id=n,restrict=on -device rtl8139,netdev=n -object filter-replay,netdev=n,id=f";
    let before = images();
    for (icount, devices, deed) in [
        ("shift=7", format!("{} {network}", disk("file=base")), "ide"),
        ("shift=7", format!("{} -net none -soundhw ac97", disk("file=base,snapshot")), "ide"),
        ("shift=7,rrsnapshot=start", format!("{} -net none", disk("file=top")), "ide"),
        ("shift=3,rrsnapshot=start", "-net none -drive if=none,id=names,file=spare".into(), "serial"),
    ] {
        let line = |rr| format!("system-i386 -bios tinker -display none -icount {icount},rr={rr},rrfile=log {devices}");
        let mut recorder = folder.start(&format!("{} -serial stdio", line("record")));
        recorder.send(format!("abcdefghijkl{CTRL_D}"));
        let recorded = recorder.finish().success();
        assert!(crate::tinker::deeds(&recorded).contains(deed), "{recorded}");
        let replayed = folder.run(&format!("{} -serial stdio", line("replay")));
        assert_eq!((replayed.errors.clone(), replayed.success()), (String::new(), recorded));
        folder.run(&format!("{} -serial null", line("replay"))).success();
        assert!(images() == before, "{devices}");
    }
}

#[test]
fn qemus_documented_line_needs_no_change() {
    let folder = Folder::new();
    Running::start(folder.program("qemu-img").args(["create", "-f", "qcow2", "disk.qcow2", "1M"])).finish().success();
    let line = |rr| {
        format!(
            "system-i386 -icount shift=7,rr={rr},rrfile=replay.bin -drive file=disk.qcow2,if=none,snapshot,id=img-direct \
             -drive driver=blkreplay,if=none,image=img-direct,id=img-blkreplay -device ide-hd,drive=img-blkreplay \
             -netdev user,id=net1 -device rtl8139,netdev=net1 -object filter-replay,id=replay,netdev=net1"
        )
    };
    let recorder = folder.start(&line("record"));
    recorder.told("VNC");
    crate::support::wait_until(|| "a log".into(), || folder.run("events replay.bin").output.contains("entropy"));
    recorder.signal(libc::SIGTERM);
    assert_eq!(recorder.finish().status, 0);
    assert_eq!(folder.run(&line("replay")).status, 0);
}

#[test]
fn the_clock_starts_where_it_is_told() {
    let folder = Folder::new();
    let start = |base: &str| {
        let mut command =
            folder.command(&format!("{PARROT} -serial stdio -rtc base={base} -icount rr=record,rrfile=run.rr"));
        let mut machine = Running::start(command.env("TZ", "EAST-5:30"));
        machine.send(CTRL_D);
        machine.finish().success();
        let source = retake_timeline::Source::open(&folder.path("run.rr")).unwrap();
        let Some(Ok((_, retake_machine::Input::WallClock { unix_seconds, .. }))) = source.inputs(Step(1)).next() else {
            panic!("the clock is not set")
        };
        (unix_seconds, unix_seconds - folder.info("run.rr")["created"].as_i64().unwrap())
    };
    assert!(start("utc").1.abs() < 300 && (start("localtime").1 - 19_800).abs() < 300);
    assert_eq!(start("2001-09-09T01:46:40").0, 1_000_000_000);
}

#[test]
fn scripts_may_have_crlf_and_a_byte_order_mark() {
    let folder = Folder::new();
    folder.write("password", "\u{feff}12345678\r\n");
    let servers = "-qmp unix:qmp,server,nowait -monitor stdio -vnc unix:vnc,password-file=password";
    let mut machine = folder.start(&format!("{PARROT} -S {servers}"));
    let mut qmp = Wire::connect(&folder, "qmp");
    qmp.read_until(b'\n');
    qmp.send("\u{feff}{\"execute\":\r\n\"qmp_capabilities\"}\r\n");
    assert_eq!(serde_json::from_str::<serde_json::Value>(&qmp.read_until(b'\n')).unwrap(), json!({"return": {}}));
    machine.send("\u{feff}pmemsave 0 16 first\r\n\r\npmemsave 0 16 last\r\nquit\r\n");
    assert!(!machine.finish().success().contains("Error"));
    assert_eq!(["first", "last"].map(|name| folder.read(name).len()), [16; 2]);
}
