//! Bad input and clients that vanish get errors, and leave the machine as it was.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use serde_json::json;

use super::clients::{Gdb, Qmp, Wire};
use super::{live, recorded, replaying};
use crate::support::Folder;

#[test]
fn malformed_packets_are_refused() {
    let folder = Folder::new();
    let (_server, mut qmp, mut wire) = (live(&folder, "run"), Qmp::connect(&folder), Wire::connect(&folder, "gdb"));
    assert!(wire.packet("s").starts_with("T05"));
    let hash = qmp.monitor("info hash");
    for junk in ["$g#00".to_owned(), "\0\x7f$g#zz".into(), format!("${}#00", "@".repeat(1 << 20))] {
        wire.send(junk);
        assert!(wire.read_until(b'-').ends_with('-'));
    }
    let bad = "m m1 mx,1 m1,1,1 m10000000000000000,1 mffffffffffffffff,0 M0,2:00 M0,1:zz M0,1 X0,1 X0,1:} Xfee00000,1:a p999 p-1 \
               P0 P0=00 P999=00 G00 Z Z0 Z0,1 Z0,1,1;X2,27 Z0,1,1;cmds Z2,0,0 Hg9 Hx1 H T9 vCont; vCont;x vCont;s:9 vCont;C \
               c100 Cxy qRcmd,f qRcmd,ff qXfer:features:read:other.xml:0,9 qThreadExtraInfo,0 Qqemu.sstep=8 é";
    for packet in bad.split_whitespace() {
        assert!(wire.packet(packet).starts_with('E'), "{packet}");
    }
    for unknown in ["", "!", "Z9,0,0", "qNonsense", "vMustReplyEmpty"] {
        assert_eq!(wire.packet(unknown), "");
    }
    assert_eq!(wire.packet("qXfer:features:read:target.xml:ffffffffffffffff,ffffffffffffffff"), "l");
    assert_eq!(wire.packet("m0,ffffffffffffffff").len(), 0x10000);
    assert!(Wire::connect(&folder, "gdb").packet("?").contains("another gdb"));
    assert_eq!(qmp.monitor("info hash"), hash);
}

#[test]
fn bad_json_and_bad_requests_are_refused() {
    let folder = recorded();
    let (_server, mut qmp) = (replaying(&folder), Qmp::greeted(&folder));
    assert_eq!(qmp.request("cont", json!({}))["error"]["class"], "CommandNotFound");
    qmp.call("qmp_capabilities", json!({}));
    qmp.seek(1000);
    let (hash, past_the_end) = (qmp.monitor("info hash"), folder.info("run.rr")["steps"].as_u64().unwrap() + 1);
    let deep = "[".repeat(100_000);
    for junk in ["{oops", "}", "[]", "7", "{}", r#"{"execute": 1}"#, r#"{"execute": "cont", "arguments": []}"#, &deep] {
        qmp.wire.send(format!("{junk}\n"));
        assert_eq!(qmp.answer()["error"]["class"], "GenericError", "{junk}");
    }
    for (command, arguments, cause) in [
        ("cont", json!({"extra": 1}), "extra"),
        ("replay-seek", json!({}), "missing"),
        ("replay-seek", json!({"icount": -1}), "integer"),
        ("replay-seek", json!({"icount": past_the_end}), "outside the recording"),
        ("replay-break", json!({"icount": past_the_end}), "outside the recording"),
        ("replay-break", json!({"icount": 5}), "not ahead"),
        ("system_reset", json!({}), "retake branch"),
        ("pmemsave", json!({"val": 0, "size": 1u64 << 50, "filename": "dump"}), "at most"),
        ("pmemsave", json!({"val": 0, "size": 1, "filename": "./run.rr"}), "is using this file"),
        ("pmemsave", json!({"val": 0, "size": 1, "filename": "no/dump"}), "cannot write"),
        ("memsave", json!({"val": 0x1f_ffff, "size": 2, "filename": "dump"}), "0x200000"),
        ("memsave", json!({"val": 0, "size": 2, "filename": "dump", "cpu-index": 1}), "no processor 1"),
        ("nonsense", json!({}), "nonsense"),
    ] {
        let answer = qmp.request(command, arguments);
        assert!(answer["error"]["desc"].as_str().is_some_and(|text| text.contains(cause)), "{command}: {answer}");
    }
    for line in [
        "cont now",
        "x",
        "x/q 0",
        "x/99999999999999999999 0",
        "p 1/0",
        "cpu 1",
        "loadvm \"x",
        "info x",
        "replay_seek -1",
    ] {
        assert!(qmp.monitor(line).starts_with("Error: "), "{line}");
    }
    assert!(qmp.monitor("info hash") == hash && !folder.path("dump").exists());
}

#[test]
fn clients_may_vanish_at_any_time() {
    let folder = recorded();
    let (server, mut qmp) = (replaying(&folder), Qmp::connect(&folder));
    let step = folder.info("run.rr")["steps"].as_u64().unwrap() - 10;
    qmp.seek(step);
    let hash = qmp.monitor("info hash");
    Qmp::connect(&folder).wire.send("{\"execute\": \"cont\"");
    Wire::connect(&folder, "gdb").send("$c#6");

    // In a search whose condition is never true.
    let mut wire = Wire::connect(&folder, "gdb");
    let pc = u64::from_str_radix(&wire.packet("p10"), 16).unwrap().swap_bytes();
    assert_eq!(wire.packet(&format!("Z0,{pc:x},1;X3,220027")), "OK");
    wire.send_packet("bc");
    wire.read_until(b'+');
    drop(wire);

    let mut gdb = Gdb::connect(&folder, "");
    assert_eq!((gdb.position(), qmp.monitor("info hash")), (step, hash));
    gdb.run("set breakpoint always-inserted on\nbreak *$pc");
    drop(gdb);
    // Its breakpoint has gone with it, so the next client runs to the end.
    let mut wire = Wire::connect(&folder, "gdb");
    assert!(wire.packet("c").contains("replaylog:end"));
    assert_eq!(wire.packet("D"), "OK");
    server.finish().success();
}

#[test]
fn listeners_are_on_loopback_and_hang_up_on_browsers() {
    let folder = Folder::new();
    let mut command = folder.command("system-x86_64 -kernel parrot -S -gdb tcp::0 -qmp tcp::0,server,nowait");
    let mut child = command.spawn().unwrap();
    let told: Vec<_> = BufReader::new(child.stderr.take().unwrap()).lines().take(2).map(Result::unwrap).collect();
    let addresses: Vec<_> = told.iter().map(|line| line.rsplit(' ').next().unwrap()).collect();
    assert!(addresses.iter().all(|address| address.starts_with("127.0.0.1:")), "{told:?}");
    let commands = r#"{"execute": "qmp_capabilities"}{"execute": "quit"}"#;
    for (head, answered) in [("POST / HTTP/1.1\r\n\r\n", false), ("", true)] {
        let (mut stream, mut answers) = (TcpStream::connect(addresses[1]).unwrap(), String::new());
        stream.write_all(format!("{head}{commands}").as_bytes()).unwrap();
        stream.read_to_string(&mut answers).unwrap();
        assert_eq!(answers.contains("return"), answered, "{answers}");
    }
    assert!(child.wait().unwrap().success());

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let line = format!("record -o run.rr --kernel parrot --gdb {}", taken.local_addr().unwrap().port());
    folder.run(&line).fails(1, "for the gdb server");
    assert!(!folder.path("run.rr").exists());
    folder.run("system-x86_64 -kernel parrot -serial stdio -monitor stdio").fails(2, "stdio");
}
