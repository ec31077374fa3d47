//! What becomes of recordings: moved, killed, damaged, and out of room.

use std::fs;
use std::os::unix::process::CommandExt;
use std::sync::Arc;

use retake_recording::{Event, LogReader, Recording, Writer};

use crate::support::{CTRL_D, Folder, RECORD_PARROT, Running, wait_until};

#[test]
fn the_file_alone_replays_on_both_engines() {
    let (folder, elsewhere) = (Folder::new(), Folder::new());
    let recorded = folder.record_parrot();
    fs::rename(folder.path("run.rr"), elsewhere.path("moved")).unwrap();
    fs::remove_file(elsewhere.path("parrot")).unwrap();
    assert_eq!(elsewhere.run("replay moved").success(), recorded);
    let about = elsewhere.info("moved");
    assert_eq!((&about["complete"], &about["format"]), (&true.into(), &1.into()));
    for engine in ["jit", "interpreter"] {
        let verdict = Running::start(elsewhere.command("verify moved").env("RETAKE_ENGINE", engine)).finish().success();
        assert!(verdict.contains(engine) && verdict.contains(about["final_hash"].as_str().unwrap()), "{verdict}");
    }
}

#[test]
fn a_guest_that_reads_everything_replays_at_another_time() {
    let folder = Folder::new();
    let [earlier, recorded] = [(); 2].map(|()| {
        let mut recorder = folder.start(RECORD_PARROT);
        recorder.send("%");
        recorder.expect("\n");
        recorder.send(CTRL_D);
        recorder.finish().success()
    });
    assert_ne!(earlier, recorded, "RDRAND should make two runs differ");
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert_eq!(folder.run("replay").success(), recorded);
}

#[test]
fn a_killed_recorder_leaves_what_it_had_flushed() {
    let folder = Folder::new();
    let mut recorder = folder.start(RECORD_PARROT);
    recorder.send("?");
    let secret = recorder.expect("\n");
    let steps = || Recording::open(&folder.path("run.rr")).map_or(0, |recording| recording.last_step());
    // The second flush from now was begun after the secret was printed.
    for _ in 0..2 {
        let before = steps();
        wait_until(|| "a flush".into(), || steps() > before);
    }
    recorder.signal(libc::SIGKILL);
    recorder.finish();
    let replay = folder.run("replay");
    assert!(replay.output.contains(&secret));
    replay.fails(0, "cut short");
    folder.run("verify").fails(0, "cut short");
    assert_eq!(folder.info("run.rr")["complete"], false);
}

#[test]
fn a_terminated_recorder_completes_its_file() {
    let folder = Folder::new();
    let mut recorder = folder.start(RECORD_PARROT);
    recorder.expect(">");
    recorder.signal(libc::SIGTERM);
    recorder.finish().fails(0, "signal 15");
    assert_eq!(folder.info("run.rr")["complete"], true);
    folder.run("verify").success();
}

#[test]
fn damage_is_refused_with_its_place() {
    let folder = Folder::new();
    folder.record_parrot();
    let whole = folder.read("run.rr");
    for at in [0, 20, whole.len() / 2, whole.len() - 1] {
        folder.write("bad.rr", [&whole[..at], &[whole[at] ^ 4], &whole[at + 1..]].concat());
        for command in ["replay", "verify", "info"] {
            folder.run(&format!("{command} bad.rr")).fails(1, "bad.rr: damaged at byte");
        }
    }
}

fn record_with_room(folder: &Folder, bytes: u64) -> Running {
    let mut command = folder.command(RECORD_PARROT);
    let limit = libc::rlimit { rlim_cur: bytes, rlim_max: bytes };
    let restrict = move || {
        // SAFETY: the pointer is to a valid rlimit.
        unsafe { libc::setrlimit(libc::RLIMIT_FSIZE, &limit) };
        Ok(())
    };
    // SAFETY: setrlimit is safe to call between fork and exec.
    Running::start(unsafe { command.pre_exec(restrict) })
}

#[test]
fn a_file_that_runs_out_of_room_ends_the_run_and_replays() {
    let folder = Folder::new();
    let older = folder.record_parrot();
    record_with_room(&folder, 500).finish().fails(1, "run.rr: File too large");
    assert_eq!(folder.run("replay").success(), older);

    let mut recorder = record_with_room(&folder, folder.read("run.rr").len() as u64 + 300);
    recorder.send("?");
    let secret = recorder.expect("\n");
    recorder.finish().fails(1, "run.rr: File too large");
    assert!(folder.run("replay").success().contains(&secret));
}

/// Copies `run.rr` to `forged.rr`, with valid checksums and whatever `alter` makes of its events.
pub fn forge(folder: &Folder, mut alter: impl FnMut(u64, &mut Event)) {
    let source = Arc::new(Recording::open(&folder.path("run.rr")).unwrap());
    let mut writer = Writer::create(&folder.path("forged.rr"), source.manifest()).unwrap();
    writer.copy_base(source.clone()).unwrap();
    writer.start(source.first_step(), source.start_state().unwrap()).unwrap();
    let mut log = LogReader::new(source.clone(), 0);
    while let Some(mut entry) = log.take().unwrap() {
        alter(entry.step, &mut entry.event);
        writer.event(entry.step, &entry.event).unwrap();
    }
    writer.finish(source.last_step(), source.ending().unwrap().clone()).unwrap();
}

#[test]
fn another_history_is_a_divergence_and_a_senseless_input_is_an_error() {
    let folder = Folder::new();
    folder.record_parrot();
    forge(&folder, |_, event| {
        if let Event::Input(input) = event
            && let Some(at) = input.windows(5).position(|word| word == b"hello")
        {
            input[at] = b'j';
        }
    });
    for command in ["replay", "verify"] {
        folder.run(&format!("{command} forged.rr")).fails(3, "diverged between steps");
    }
    forge(&folder, |step, event| *event = if step == 1 { Event::Input(vec![0x9b; 9]) } else { event.clone() });
    folder.run("replay forged.rr").fails(1, "cannot read its inputs");
}

#[test]
fn cut_and_branch_give_files_that_stand_alone() {
    let folder = Folder::new();
    let recorded = folder.record_parrot();
    let last = folder.info("run.rr")["last_step"].as_u64().unwrap();
    let middle = last / 2;
    folder.run(&format!("cut run.rr --to {middle} -o head.rr")).success();
    folder.run(&format!("cut run.rr --from {middle} -o tail.rr")).success();
    folder.run(&format!("cut run.rr --from {last} --to 1 -o bad.rr")).fails(1, "must end after");
    folder.run(&format!("cut run.rr --to {} -o bad.rr", last + 1)).fails(1, "outside the recording");
    folder.run("cut run.rr -o run.rr").fails(1, "would replace");
    folder.run(&format!("branch run.rr --at {last} -o bad.rr")).fails(1, "has shut down");
    assert!(!folder.path("bad.rr").exists());

    let mut branch = folder.start(&format!("branch tail.rr --at {middle} -o other.rr"));
    branch.send(format!("other?{CTRL_D}"));
    let branched = branch.finish().success();
    assert!(branched.contains("other?") && !branched.contains('>'), "{branched:?}");
    assert_eq!(folder.info("tail.rr")["final_hash"], folder.info("run.rr")["final_hash"]);
    fs::remove_file(folder.path("run.rr")).unwrap();
    assert_eq!(folder.run("replay head.rr").success() + &folder.run("replay tail.rr").success(), recorded);
    fs::remove_file(folder.path("tail.rr")).unwrap();
    assert_eq!(folder.run("replay").success(), branched);
}
