//! The questions about a program with threads and children, on each kind of kernel and machine.

use std::io::Cursor;

use cpio::NewcBuilder;
use serde_json::{Value, json};

use super::{ARM_COMPILER, ROOT, compile, record_line, replayed, stage};
use crate::questions::{check_against_strace, rows, step};
use crate::support::{Folder, Running};

const ISOLATED: &str = "--smp 4 --append pti=on";
/// It is the first to match, and the second is left out.
const BUSY: &str = "./actor =first pid thread child failed-spawn =last exit 5; sleep 0.1; ./actor =again";

/// Checks the record of [`BUSY`] by name against what the actor has said of itself.
fn check_record(folder: &Folder) {
    let words = replayed(folder);
    let ["first", pid, "thread", "child", "last"] = words.split(' ').collect::<Vec<_>>()[..] else { panic!("{words}") };
    let pid: u64 = pid.parse().unwrap();
    let entry = u32::from_le_bytes(folder.read("actor")[24..28].try_into().unwrap());
    let start = rows(folder, "trace run.rr --count 20000");
    let first = start.iter().find(|row| row["pc"].as_str().is_some_and(|pc| pc.len() < "0xc0000000".len())).unwrap();
    assert_eq!(first["pc"], format!("{entry:#x}"));

    let processes = rows(folder, "processes run.rr");
    let actor = processes.iter().find(|process| process["pid"] == pid).unwrap();
    assert_eq!(
        [&actor["program"], &actor["threads"], &actor["exit_status"]],
        [&json!("./actor"), &json!(2), &json!(5)]
    );
    let children: Vec<_> = processes.iter().filter(|process| process["parent_pid"] == pid).collect();
    assert!(children.iter().map(|child| &child["exit_status"]).eq([&json!(3), &json!(127)]), "{processes:?}");

    let calls = rows(folder, "syscalls run.rr");
    let writer = |text: &str| {
        let call = calls.iter().find(|call| call["name"] == "write" && call["args"][1] == text).unwrap();
        assert_eq!(call["result"], text.len());
        [&call["pid"], &call["tid"]].map(|id| id.as_u64().unwrap())
    };
    let made = |call: &&Value| {
        call["pid"] == pid && call["name"].as_str().unwrap().starts_with("clone") && call["error"].is_null()
    };
    let made: Vec<_> = calls.iter().filter(made).map(|call| call["result"].as_u64().unwrap()).collect();
    assert_eq!(["<last>\n", "<thread>\n", "<child>\n"].map(writer), [[pid, pid], [pid, made[0]], [made[1], made[1]]]);

    let exit = step(calls.iter().find(|call| call["name"] == "exit_group").unwrap());
    let trace = rows(folder, &format!("trace run.rr --from {exit} --count 20000"));
    assert!(trace.iter().any(|row| row["symbol"] == "do_exit"), "the kernel has no names");
}

fn check(compiler: &str, kind: &str, machine: &str) {
    let folder = Folder::new();
    compile(&folder, compiler, "actor.c", &format!("-o actor -pthread -no-pie {kind}"));
    // The kernel must confirm its isolation.
    let line = format!(
        "{}{BUSY}",
        if machine.contains("pti=") {
            "dmesg | grep -qi 'isolation: enabled\\|detected: Kernel page table isolation' && "
        } else {
            ""
        }
    );
    // A copy starts the guest's own shell, which suits it whatever its architecture.
    std::fs::copy(folder.path("actor"), folder.path("starter")).unwrap();
    let mut command = folder.command(&format!("record -o run.rr --file actor --binary actor {machine} -- ./starter"));
    let done = Running::start(command.args(["exec", "/bin/sh", "-c", &line]).env("PATH", "/usr/bin:/bin")).finish();
    assert_eq!(done.status, 0, "{kind} {machine}: {done:?}");
    check_record(&folder);
}

/// The folder of one of Debian's other kernels.
fn kernel(name: &str) -> String {
    Running::start(Folder::new().program("python3").arg(format!("{ROOT}/bench/kernels.py")).arg(name))
        .finish()
        .success()
        .trim()
        .into()
}

#[test]
fn programs_of_each_kind_are_recorded_from_entry_to_exit() {
    ["", "-static", "-m32", "-m32 -static"].iter().for_each(|kind| check("gcc", kind, ""));
}

#[test]
fn on_four_processors_with_page_table_isolation() {
    ["", "-m32"].iter().for_each(|kind| check("gcc", kind, ISOLATED));
}

#[test]
#[ignore = "slow"]
fn on_the_kernels_of_stable_and_backports() {
    for kernel in [String::new(), format!("--kernel {}/vmlinuz", kernel("backports"))] {
        for (processors, kind) in [(1, ""), (1, "-m32 -static"), (4, "-static"), (4, "-m32")] {
            check("gcc", kind, &format!("{kernel} --smp {processors} --append pti=on"));
        }
    }
}

#[test]
#[ignore = "slow"]
fn on_aarch64() {
    ["", "--smp 4 --append kpti=1"].iter().for_each(|machine| check(ARM_COMPILER, "-static", machine));
}

#[test]
#[ignore = "slow"]
fn on_32_bit_kernels() {
    for (name, machine) in [("686", ""), ("686-pae", ISOLATED)] {
        let (folder, kernel) = (stage("-m32 -static -no-pie"), kernel(name));
        let init = format!("#!/busybox sh\n/busybox --install -s /; PATH=/; {BUSY}; poweroff -f\n");
        let files = [
            ("busybox", std::fs::read(format!("{kernel}/busybox")).unwrap()),
            ("actor", folder.read("actor")),
            ("init", init.into()),
        ];
        let entries = files.map(|(name, contents)| (NewcBuilder::new(name).mode(0o100_755), Cursor::new(contents)));
        folder.write("initrd", cpio::write_cpio(entries.into_iter(), Vec::new()).unwrap());
        let boot = format!("record -o run.rr --kernel {kernel}/vmlinuz --initrd initrd --binary actor {machine}");
        let console = folder.run(&boot).success();
        assert_eq!(console.contains("page tables isolation: enabled"), machine == ISOLATED, "{console}");
        check_record(&folder);
    }
}

#[test]
fn system_calls_agree_with_strace_across_threads_and_processors() {
    for kind in ["", "-m32"] {
        let folder = stage(kind);
        let line = "strace -s 64 -ff -o /tmp/t ./actor thread child thread >/dev/null; \
                    for log in /tmp/t.*; do echo @@${log#*.}; cat $log; done";
        let logs = record_line(&folder, &format!("--file /usr/bin/strace {ISOLATED}"), line).success();
        let (calls, table) = (rows(&folder, "syscalls"), folder.run("syscalls").success());
        let logs: Vec<_> = logs.split("@@").skip(1).map(|log| log.split_once('\n').unwrap()).collect();
        assert_eq!(logs.len(), 4);
        for (tid, log) in logs {
            let mut own: Vec<_> =
                calls.iter().filter(|call| call["tid"] == tid.parse::<u64>().unwrap()).cloned().collect();
            own.sort_by_key(step);
            check_against_strace(log, &own, &table);
        }
    }
}
