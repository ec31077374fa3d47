use serde_json::json;

use super::{assert_no_record, compile, record_line, replayed, stage};
use crate::control::clients::Qmp;
use crate::support::{Folder, wait_until};

#[test]
fn a_function_is_recorded_after_a_restart_in_32_and_64_bits() {
    for options in ["", "-m32"] {
        let folder = stage(options);
        let line = "record -o run.rr --asm-stub -- ./actor =before start =dropped start =inside stop =after save";
        assert!(folder.run(line).success().ends_with("<after>\n"));
        assert_eq!(replayed(&folder), "inside");
    }
}

#[test]
fn a_kernel_has_stubs_too() {
    const XLOADFLAGS: usize = 0x236;
    // The parrot's header, up to the entry point for 64-bit kernels or the one for 32-bit ones.
    for (bits, entry) in [(64, 0x600), (32, 0x400)] {
        let record = |folder: &Folder, definition: &str| {
            let linking = format!(
                "-Wl,--oformat=binary,--build-id=none,-N,--section-start=.init={:#x}",
                0x10_0000 - 0x400 + entry
            );
            let options =
                format!("-o code -m{bits} -O -ffreestanding -nostdlib -static -fno-pie {definition} {linking}");
            compile(folder, "gcc", "kernel.c", &options);
            let (mut image, code) = (folder.read("parrot"), folder.read("code"));
            image[entry..][..code.len()].copy_from_slice(&code);
            image[XLOADFLAGS] = u8::from(bits == 64);
            folder.write("kernel", image);
            folder.run("record -o run.rr --kernel kernel -m 64 --asm-stub")
        };
        let folder = Folder::new();
        record(&folder, "-DABORT").fails(1, "aborted: ring 0 gave up");
        assert_no_record(&folder);
        assert_eq!(record(&folder, "").success(), "<before><dropped><inside><after>");
        assert_eq!(replayed(&folder), "inside");
    }
}

#[test]
fn a_record_spans_several_programs() {
    let folder = stage("");
    record_line(&folder, "--asm-stub", "./actor start; ./actor =one; ./actor =two; ./actor stop save").success();
    assert_eq!(replayed(&folder), "one two");
}

#[test]
fn with_no_recorder_a_stub_is_a_breakpoint() {
    let folder = stage("");
    assert_eq!(folder.run("record -o run.rr -- ./actor start").success(), "<trap>\n");
    assert_eq!(replayed(&folder), "trap");
}

#[test]
fn aborts_and_mistakes_leave_a_reason_and_no_file() {
    let folder = stage("");
    for (words, reason) in [
        ("start abort \x1b[2Jwhy", r"aborted: \u{1b}[2Jwhy"),
        ("start abort-wildly", "0x8 that is not in memory"),
        ("start stop stop", "stopped a record that was not running"),
        ("save", "had not started"),
        ("start-wrongly", "must be 1"),
        ("unknown", "unknown command 9"),
        ("=nothing", "no stub started a record"),
    ] {
        folder.run(&format!("record -o run.rr --asm-stub -- ./actor {words}")).fails(1, reason);
        assert_no_record(&folder);
    }
}

#[test]
fn only_the_second_time_out_keeps_a_record() {
    let folder = stage("");
    folder.run("record -o run.rr --asm-stub --timeout-start 0.2 -- ./actor hang").fails(1, "within 0.2 seconds");
    assert_no_record(&folder);
    folder
        .run("record -o run.rr --asm-stub --timeout-record 0.2 -- ./actor start hang")
        .fails(0, "time for the record");
    assert_eq!(folder.info("run.rr")["complete"], true);
}

#[test]
fn qmp_arms_follows_and_cancels_one_recorder_after_another() {
    let folder = stage("");
    let _machine = folder.start("run --kernel parrot -m 64 --paused --qmp unix:qmp");
    let mut qmp = Qmp::connect(&folder);
    let status = |qmp: &mut Qmp| qmp.call("query-retake-auto-record", json!({}));
    let files = json!([{"name": "a b", "path": "actor"}]);
    qmp.call("retake-auto-record", json!({"file": "run.rr", "autorun-binary": "a b", "autorun-files": files}));
    assert_eq!(status(&mut qmp)["status"], "NOT_READY");
    assert!(qmp.request("retake-auto-record", json!({"file": "run.rr"})).to_string().contains("armed already"));
    qmp.call("cont", json!({}));
    wait_until(|| "the recorder".into(), || status(&mut qmp)["status"] == "READY");
    qmp.call("retake-auto-record-cancel", json!({}));
    assert_eq!(status(&mut qmp), json!({"status": "ABORTED", "finished": true, "fail-reason": "cancelled"}));
    qmp.call("retake-auto-record", json!({"file": "run.rr", "binary-name": "x", "timeout-start": 0.05}));
    wait_until(|| "the time-out".into(), || status(&mut qmp)["status"] == "TIMEOUT");
    assert_no_record(&folder);
}
