//! The questions, against strace, tcpdump and `/proc/kallsyms` where there is a Linux to ask.

use std::io::Cursor;

use cpio::NewcBuilder;
use serde_json::{Value, json};

use crate::control::clients::Qmp;
use crate::linux::{boot_options, shell};
use crate::parrot::SCRIBBLES;
use crate::support::{Folder, Running};

pub fn rows(folder: &Folder, question: &str) -> Vec<Value> {
    let lines = folder.run(&format!("{question} --json")).success();
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub fn step(row: &Value) -> u64 {
    row["step"].as_u64().unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string"))
}

fn hex(value: &Value) -> u64 {
    u64::from_str_radix(text(value).trim_start_matches("0x"), 16).unwrap()
}

/// Records the parrot, and returns the step of the input with a `#`, which makes it fault.
fn record_parrot(folder: &Folder) -> u64 {
    let mut guest = folder.start(crate::support::RECORD_PARROT);
    guest.expect(">");
    guest.send("#\x1b[2J\u{9b}?");
    guest.expect("\n");
    guest.send("\x04");
    guest.finish().success();
    let events = rows(folder, "events run.rr");
    step(events.iter().find(|event| event["kind"] == "serial" && text(&event["text"]).starts_with('#')).unwrap())
}

#[test]
fn the_traces_of_pieces_join_up_to_the_trace_of_the_whole() {
    let folder = Folder::new();
    let input = record_parrot(&folder);
    let ends = [input - 1, input, input + 1, input + 700, input + 3000];
    let whole = rows(&folder, &format!("trace run.rr --from {} --to {}", ends[0], ends[4]));
    assert!(whole.iter().map(step).eq(ends[0]..ends[4]));
    assert_eq!(whole[1]["kind"], "input");
    let fault = whole.iter().position(|row| row["kind"] == "exception").unwrap();
    assert_eq!((&whole[fault]["vector"], &whole[fault]["bytes"]), (&json!(6), &json!("c5")));
    assert_eq!(hex(&whole[fault + 3]["pc"]), hex(&whole[fault]["pc"]) + 3);
    assert!(
        whole.iter().any(|row| row["instruction"] == "mov     $0xc8,%ecx" && row["changes"] == json!({"rcx": "0xc8"}))
    );

    let piece = |ends: &[u64]| {
        folder.run(&format!("cut run.rr --from {} --to {} -o piece.rr", ends[0], ends[1])).success();
        rows(&folder, "trace piece.rr")
    };
    assert!(ends.windows(2).flat_map(piece).collect::<Vec<_>>() == whole);
    assert_eq!(rows(&folder, &format!("trace run.rr --from {} --count 5", ends[0])), whole[..5]);
}

#[test]
fn console_lines_hold_all_output_and_name_the_step_of_each_byte() {
    let folder = Folder::new();
    record_parrot(&folder);
    let lines = rows(&folder, "console run.rr");
    let bytes = lines.iter().flat_map(|line| text(&line["text"]).bytes());
    assert_eq!(bytes.map(char::from).collect::<String>(), folder.run("replay run.rr").success());
    assert_eq!(text(&lines[0]["text"]).find('\n'), Some(text(&lines[0]["text"]).len() - 1));
    let sent = step(&lines[0]) + lines[0]["delays"][1].as_u64().unwrap();
    let sender = &rows(&folder, &format!("trace run.rr --from {sent} --count 1"))[0];
    assert!(text(&sender["instruction"]).starts_with("out"), "{sender}");
    assert_eq!(rows(&folder, &format!("console run.rr --from {sent} --to {}", sent + 1))[0]["text"], "#");
    assert!(rows(&folder, "console run.rr --port 1").is_empty());
    assert!(!folder.run("console run.rr").success().contains(['\x1b', '\u{9b}']));
}

#[test]
fn names_of_system_calls_are_checked() {
    let folder = Folder::new();
    record_parrot(&folder);
    Running::start(folder.program(crate::support::RETAKE).args(["syscalls", "--name", "Write, brk"]))
        .finish()
        .success();
    folder.run("syscalls --name write,opnat").fails(2, "opnat");
}

#[test]
fn an_access_across_two_pages_is_one_row() {
    let folder = Folder::new();
    // It scribbles 200 times for each byte, and one in 1,365 of those crosses.
    let mut guest = folder.start(crate::support::RECORD_PARROT);
    guest.expect(">");
    guest.send(format!("{}\x04", ".".repeat(200)));
    guest.finish().success();
    let range = format!("--address {SCRIBBLES} --length {} --writes", 5 << 20);
    let writes = rows(&folder, &format!("accesses run.rr --to 280000 {range}"));
    assert!(writes.iter().any(|row| hex(&row["address"]) % 4096 > 4092), "none of {} crosses", writes.len());
    assert!(writes.iter().all(|row| row["length"] == 4 && text(&row["data"]).len() == 8));
}

#[test]
fn accesses_are_those_of_the_trace_and_can_be_found_both_ways() {
    let folder = Folder::new();
    let input = record_parrot(&folder);
    let (scope, length) = (format!("run.rr --from {input} --to {}", input + 5000), 5 << 20);
    let (trace, range) = (rows(&folder, &format!("trace {scope}")), format!("--address {SCRIBBLES} --length {length}"));
    let scribbles =
        trace.iter().filter(|row| row["instruction"].as_str().is_some_and(|text| text.contains("%ebx,0x2000000")));
    let expected: Vec<_> = scribbles.map(|row| (step(row), &row["pc"])).collect();
    let writes = rows(&folder, &format!("accesses {scope} {range} --writes"));
    assert!(expected.len() > 500, "only {} of {} steps scribble", expected.len(), trace.len());
    assert_eq!(writes.iter().map(|row| (step(row), &row["pc"])).collect::<Vec<_>>(), expected);
    assert_eq!(rows(&folder, &format!("accesses {scope} {range} --physical --writes")), writes);
    assert_eq!(rows(&folder, &format!("accesses {scope} {range}")).len(), 2 * writes.len());

    let _replay = folder.start("replay run.rr --paused --qmp unix:qmp");
    let (mut qmp, write) = (Qmp::connect(&folder), &writes[400]);
    let mut find = |from: u64, backwards: bool| {
        qmp.call("retake-seek", json!({"step": from}));
        let range = json!({"address": write["address"], "size": 1, "reads": false, "backwards": backwards});
        let found = qmp.call("retake-find-access", range);
        (found["access"].clone(), step(&found["position"]))
    };
    assert_eq!(find(step(write) + 100, true), (write.clone(), step(write)));
    assert_eq!(find(step(write) - 100, false), (write.clone(), step(write) + 1));
    assert_eq!(find(5, true), (Value::Null, 5));

    assert_eq!(qmp.call("retake-seek", json!({"step": step(write)}))["pc"], write["pc"]);
    let traced = &trace[(step(write) - input) as usize];
    assert_eq!(qmp.call("retake-disassemble", json!({"count": 2}))[0]["instruction"], traced["instruction"]);
    let registers = qmp.call("retake-registers", json!({}));
    assert_eq!(
        (&registers[0]["name"], hex(&registers[0]["value"])),
        (&json!("rax"), hex(&write["address"]) - SCRIBBLES as u64)
    );
    qmp.call("retake-step", json!({}));
    assert_eq!(qmp.call("retake-read", json!({"address": write["address"], "size": 4}))["bytes"], write["data"]);
    let wanted = json!({"bytes": write["data"], "address": SCRIBBLES, "size": length, "physical": true});
    assert!(qmp.call("retake-search", wanted)["matches"].as_array().unwrap().contains(&write["address"]));

    // The echo of the `#` is in the console from the step after its OUT.
    let echo = step(trace.iter().find(|row| row["bytes"] == "ee").unwrap());
    for (position, console) in [(echo + 1, "3e23"), (echo, "3e")] {
        qmp.call("retake-seek", json!({"step": position}));
        assert_eq!(qmp.call("retake-console", json!({}))["bytes"], console);
    }
    assert_eq!(step(&qmp.call("retake-step", json!({"count": i64::MIN}))), 0);
    for (command, arguments) in [
        ("retake-read", json!({"address": 0, "size": 1 << 30})),
        ("retake-search", json!({"bytes": "", "address": 0, "size": 1})),
        ("retake-find-access", json!({"address": -1, "size": 2})),
        ("retake-registers", json!({"cpu-index": 1})),
        ("retake-symbol", json!({"name": "schedule"})),
    ] {
        assert_eq!(qmp.request(command, arguments)["error"]["class"], "GenericError", "{command}");
    }
}

#[test]
fn mistakes_are_named_and_control_codes_are_spelled_out() {
    let folder = Folder::new();
    record_parrot(&folder);
    for (form, spelled) in [("", r"\x1b[2J\u{9b}"), ("--json", r"\u001b[2J\u009b")] {
        let answer = folder.run(&format!("events {form}")).success();
        assert!(answer.contains(spelled) && answer.chars().all(|c| c == '\n' || !c.is_control()), "{answer:?}");
    }
    assert!(rows(&folder, "syscalls").is_empty() && rows(&folder, "processes").is_empty());
    folder.run("trace --from 9 --to 8").fails(1, "cannot end before it starts");
    folder.run("events --to 99999999999999").fails(1, "outside the recording");
    folder.run("accesses --address 0xffffffffffffffff --length 2").fails(1, "within the address space");
    folder.run("accesses --address 0xg").fails(2, "no 64-bit number");
    folder.run("accesses --address jiffies").fails(1, "no Linux kernel");
    folder.run("pcap -o run.rr").fails(1, "would replace the recording");
    folder.run("pcap -o /dev/full").fails(1, "cannot write /dev/full");
}

/// The host's strace and its libraries, as an initrd that puts them in `/host`.
fn strace_archive(folder: &Folder) -> Vec<u8> {
    let libraries = Running::start(folder.program("ldd").arg("/usr/bin/strace")).finish().success();
    let files = libraries.split_whitespace().filter(|word| word.starts_with('/')).chain(["/usr/bin/strace"]);
    let entry = |path: &str| {
        let name = format!("host/{}", path.rsplit('/').next().unwrap());
        (NewcBuilder::new(&name).mode(0o100_755), Cursor::new(std::fs::read(path).unwrap()))
    };
    let directory = (NewcBuilder::new("host").mode(0o040_755), Cursor::default());
    cpio::write_cpio([directory].into_iter().chain(files.map(entry)), Vec::new()).unwrap()
}

/// Each of strace's lines for one process must have our call's name and result. Some must be ours word for word.
pub fn check_against_strace(theirs: &str, ours: &[Value], table: &str) {
    const ALIKE: [&str; 10] =
        ["openat", "access", "close", "mprotect", "munmap", "dup2", "pipe2", "lseek", "kill", "write"];
    let lines: Vec<_> = theirs.lines().filter(|line| line.contains(" = ") && !line.starts_with("---")).collect();
    // strace sees its own child from the `execve` on.
    let ours = &ours[ours.len().checked_sub(lines.len()).unwrap()..];
    for (line, call) in lines.into_iter().zip(ours) {
        let (name, (head, result)) = (text(&call["name"]), line.rsplit_once(" = ").unwrap());
        assert!(line.starts_with(&format!("{name}(")), "{line} is not {call}");
        let agrees = match result.split_whitespace().collect::<Vec<_>>()[..] {
            _ if name == "rt_sigreturn" => true,
            ["?", ..] => call["result"].is_null() || call["error"] == "EINTR",
            ["-1", error, ..] => call["error"] == error,
            [number, ..] => {
                call["result"].as_i64().is_some_and(|ours| number == ours.to_string() || number == format!("{ours:#x}"))
            }
            [] => false,
        };
        assert!(agrees, "{line} is not {call}");
        let shown = table.lines().find(|row| row.trim_start().starts_with(&format!("{} ", step(call)))).unwrap();
        assert!(!ALIKE.contains(&name) || shown.contains(head.trim_end()), "{line} is not {shown}");
    }
}

#[test]
#[ignore = "slow"]
fn answers_about_linux_agree_with_its_own_tools() {
    let folder = Folder::new();
    let mut options = boot_options(&folder);
    let initrd = options.iter().position(|word| word == "-initrd").unwrap() + 1;
    folder.write("initrd", [std::fs::read(&options[initrd]).unwrap(), strace_archive(&folder)].concat());
    options[initrd] = "initrd".into();
    let mut command = folder.command("system-x86_64 -icount rr=record,rrfile=run.rr -nic user,restrict=on");
    let mut guest =
        Running::start(command.args(options).arg("console=ttyS0 quiet panic=-1 shell=1 drivers=e1000 pti=on"));
    // The loop lasts across checkpoints, while the other processes wait in their calls.
    let script = "mawk \"BEGIN { for (i = 0; i < 9e6; i++) s += i; print i }\" | cat; cat /none; sh -c \"kill -9 \\$\\$\"; exit 3";
    let strace = "/host/ld-linux* --library-path /host /host/strace -s 64 -ff -o /tmp/t";
    shell(&mut guest, &format!("{strace} sh -c '{script}'"));
    let logs = shell(&mut guest, "for log in /tmp/t.*; do echo @@${log#*.}; cat $log; done");
    let symbols = shell(&mut guest, "grep -w -e do_exit -e jiffies_64 /proc/kallsyms");
    shell(&mut guest, "ip link set eth0 up; udhcpc -n -q -T 1 -t 30 -s true");
    guest.send("exit\n");
    guest.finish().success();

    let (calls, table) = (rows(&folder, "syscalls"), folder.run("--index-budget 0 syscalls").success());
    assert!(folder.run("syscalls").success() == table, "the answer depends on the checkpoints");
    let logs: Vec<_> = logs.split("@@").skip(1).map(|log| log.split_once('\r').unwrap()).collect();
    assert!(logs.len() >= 5);
    for (pid, log) in &logs {
        let mut own: Vec<_> = calls.iter().filter(|call| call["pid"] == pid.parse::<u64>().unwrap()).cloned().collect();
        own.sort_by_key(step);
        check_against_strace(log, &own, &table);
    }
    assert!(calls.iter().any(|call| call["name"] == "read" && call["args"][1] == "9000000\n"));

    let processes = rows(&folder, "processes");
    let process = |argument: &str| {
        processes.iter().rfind(|row| row["arguments"][2] == argument && row["executions"] != json!([]))
    };
    let (parent, killed) = (process(script).unwrap(), process("kill -9 $$").unwrap());
    assert_eq!(
        (&parent["exit_status"], &killed["signal"], &killed["parent"]),
        (&json!(3), &json!("SIGKILL"), &parent["process"])
    );
    assert!(logs.iter().any(|(pid, _)| killed["pid"] == pid.parse::<u64>().unwrap()));

    let address = |name| format!("0x{}", &symbols.lines().find(|line| line.ends_with(name)).unwrap()[..16]);
    let exit = step(calls.iter().find(|call| call["name"] == "exit_group").unwrap());
    let trace = rows(&folder, &format!("trace --from {exit} --count 2000"));
    assert_eq!(trace[0]["instruction"], "syscall");
    assert!(trace.iter().any(|row| row["symbol"] == "do_exit" && row["pc"] == address("do_exit")));
    let ticks =
        rows(&folder, &format!("accesses --from {exit} --to {} --address jiffies_64 --writes", exit + 100_000_000));
    assert!(
        ticks[0]["address"] == address("jiffies_64") && text(&ticks[0]["symbol"]).contains("jiffies"),
        "{}",
        ticks[0]
    );

    let gdb = Running::start(folder.command("debug run.rr -- -batch -ex").arg("print/x &do_exit")).finish().success();
    assert!(gdb.contains(&address("do_exit")), "{gdb}");

    folder.run("pcap -o run.pcap").success();
    let dump = Running::start(folder.program("sh").args(["-c", "tcpdump -nn -r - <run.pcap"])).finish().success();
    let packets = rows(&folder, &format!("pcap --from {}", parent["ended"]));
    assert!(
        dump.lines().count() == packets.len() && dump.contains("DHCP, Request") && dump.contains("DHCP, Reply"),
        "{dump}"
    );
    let sent = packets.iter().find(|packet| packet["sent"] == true).unwrap();
    let scope = format!("--from {} --to {}", step(sent), step(sent) + 1);
    let moved = rows(&folder, &format!("accesses {scope} --physical --address 0 --length {}", 512 << 20));
    assert!(moved.iter().any(|row| row["device"] == true && row["data"] == text(&sent["data"])[..32]), "{moved:?}");
}
