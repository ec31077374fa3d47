//! QMP, as a script uses it.

use serde_json::json;

use super::clients::Qmp;
use super::{live, recorded, replaying};
use crate::support::{CTRL_D, Folder, wait_until};

#[test]
fn a_live_machine_is_run_reset_and_told_of() {
    let folder = Folder::new();
    let mut server =
        folder.start("system-x86_64 -kernel parrot -S -serial stdio -no-reboot -no-shutdown -qmp unix:qmp,server");
    let (mut qmp, mut other) = (Qmp::connect(&folder), Qmp::connect(&folder));
    qmp.wire.send("{\"execute\":\n\"query-status\", \"id\": [1, \"a\"]}");
    assert_eq!(qmp.answer(), json!({"return": {"running": false, "status": "prelaunch"}, "id": [1, "a"]}));
    assert_eq!(qmp.call("query-replay", json!({})), json!({"mode": "none", "icount": 0}));
    qmp.call("cont", json!({}));
    assert!(other.event("RESUME")["timestamp"]["seconds"].as_u64() > Some(0));
    server.expect(">");
    qmp.call("system_reset", json!({}));
    assert_eq!(qmp.event("RESET")["data"]["guest"], false);
    server.expect(">");
    qmp.call("stop", json!({}));
    qmp.event("STOP");
    let position = qmp.position();
    qmp.call("system_powerdown", json!({}));
    assert_eq!(other.position(), position + 1);

    server.send(CTRL_D);
    qmp.call("cont", json!({}));
    assert_eq!(qmp.event("SHUTDOWN")["data"], json!({"guest": true, "reason": "guest-reset"}));
    assert_eq!(qmp.call("query-status", json!({}))["status"], "shutdown");
    assert!(qmp.request("cont", json!({})).get("error").is_some());
    qmp.call("quit", json!({}));
    assert_eq!(qmp.event("SHUTDOWN")["data"]["reason"], "host-qmp-quit");
    server.finish().success();
}

#[test]
fn a_state_is_a_file_that_is_never_overwritten() {
    let folder = Folder::new();
    let (mut server, mut qmp) = (live(&folder, "run"), Qmp::connect(&folder));
    let refusal = |qmp: &mut Qmp, command, file| qmp.request(command, json!({"file": file}))["error"].to_string();
    qmp.call("cont", json!({}));
    server.expect(">");
    qmp.call("stop", json!({}));
    let hash = qmp.monitor("info hash");
    qmp.call("retake-save-state", json!({"file": "state"}));
    assert!(refusal(&mut qmp, "retake-save-state", "parrot").contains("exists already"));
    assert!(refusal(&mut qmp, "retake-load-state", "missing").contains("No such file"));
    qmp.call("retake-begin-record", json!({"file": "run.rr"}));
    qmp.call("system_reset", json!({}));
    assert!(refusal(&mut qmp, "retake-load-state", "state").contains("not being recorded"));
    qmp.call("retake-end-record", json!({}));
    assert_ne!(qmp.monitor("info hash"), hash);
    qmp.call("retake-load-state", json!({"file": "state"}));
    assert_eq!(qmp.monitor("info hash"), hash);
    assert!(!qmp.monitor("info snapshots").contains("state") && !folder.path("missing").exists());
}

#[test]
fn a_replay_seeks_breaks_and_keeps_snapshots() {
    let folder = recorded();
    let (server, mut qmp) = (replaying(&folder), Qmp::connect(&folder));
    assert_eq!(qmp.call("query-replay", json!({})), json!({"mode": "play", "icount": 0, "filename": "run.rr"}));
    for step in [9000, 5000] {
        qmp.call("replay-break", json!({"icount": step}));
    }
    qmp.call("cont", json!({}));
    qmp.event("STOP");
    assert_eq!(qmp.position(), 5000);
    let state = qmp.monitor("info hash") + &qmp.monitor("info registers");
    assert_eq!(qmp.monitor("savevm \"a mark\""), "");
    qmp.seek(50_000_000);
    assert!(qmp.monitor("info snapshots").lines().any(|line| line.starts_with("a mark") && line.ends_with(" 5000")));
    assert_eq!(qmp.monitor("loadvm \"a mark\""), "");
    assert_eq!(qmp.monitor("info hash") + &qmp.monitor("info registers"), state);
    assert_eq!(qmp.monitor("delvm \"a mark\"") + &qmp.monitor("info snapshots"), "There are no snapshots");

    assert_eq!(qmp.monitor("replay_break 6000") + &qmp.monitor("replay_delete_break") + &qmp.monitor("c"), "");
    server.finish().success();
}

#[test]
fn parts_of_a_live_run_are_recorded_many_times_over() {
    let folder = Folder::new();
    let (mut server, mut qmp) = (live(&folder, "run"), Qmp::connect(&folder));
    qmp.call("cont", json!({}));
    server.expect(">");
    assert_eq!(qmp.monitor("savevm before"), "");
    for word in ["one", "two", "three"] {
        assert_eq!(qmp.monitor(&format!("begin_record {word}.rr")), "");
        assert!(qmp.monitor("begin_record again.rr").contains("already"));
        assert_eq!(qmp.call("query-replay", json!({}))["mode"], "record");
        server.send(word);
        server.expect(word);
        assert_eq!(qmp.monitor("end_record"), "");
        server.send("-");
        server.expect("-");
        assert_eq!(folder.run(&format!("replay {word}.rr")).success(), word);
    }
    qmp.call("stop", json!({}));
    let late = qmp.position();
    assert_eq!(qmp.monitor("loadvm before"), "");
    assert!(qmp.position() < late);
    qmp.call("cont", json!({}));
    wait_until(|| "it to go on".into(), || qmp.position() > late);
}

#[test]
fn qmp_works_on_standard_input_and_output() {
    let folder = Folder::new();
    let mut server = folder.start("system-x86_64 -kernel parrot -S -qmp stdio");
    server.send(r#"{"execute": "qmp_capabilities"}{"execute": "query-commands"}{"execute": "quit"}"#);
    let output = server.finish().success();
    assert!(output.matches("\"return\"").count() == 3 && output.contains("replay-seek"), "{output}");
}
