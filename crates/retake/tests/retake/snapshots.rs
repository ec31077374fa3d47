//! Snapshots, and recordings of parts of a live run.

use retake_machine::Step;
use retake_timeline::{Error, Session, Settings};

use crate::parrot::MEMORY_MIB;
use crate::support::{CTRL_D, Folder};
use crate::travel::{live, live_on, replay};

fn with_snapshots(folder: &Folder, memory_mib: u32) -> Session {
    live(memory_mib, Settings { snapshot_file: Some(folder.path("snapshots")), ..Settings::default() })
}

fn names(session: &mut Session) -> Vec<String> {
    session.snapshots().unwrap().into_iter().map(|snapshot| snapshot.name).collect()
}

#[test]
fn a_large_guest_is_saved_again_at_the_cost_of_its_changes_and_outlives_its_session() {
    let folder = Folder::new();
    let mut session = with_snapshots(&folder, 4096);
    let mut save = |name, steps| {
        live_on(&mut session, steps);
        session.save_snapshot(name).unwrap();
        (session.hash(), folder.read("snapshots").len())
    };
    let ((first, size), (second, grown)) = (save("first", 5_000_000), save("second", 100));
    assert!(grown - size < size / 10, "{size} then {grown}");
    drop(session);

    let mut session = with_snapshots(&folder, 4096);
    assert_eq!(names(&mut session), ["first", "second"]);
    session.delete_snapshot("first").unwrap();
    assert!(matches!(session.load_snapshot("first"), Err(Error::NoSnapshot(_))));
    for _ in 0..2 {
        session.load_snapshot("second").unwrap();
        assert!(session.hash() == second && second != first);
        live_on(&mut session, 100_000);
    }
    session.delete_snapshot("second").unwrap();
    assert!(!folder.path("snapshots").exists());
}

#[test]
fn a_damaged_or_foreign_snapshot_leaves_the_machine_as_it_was() {
    let folder = Folder::new();
    let mut session = with_snapshots(&folder, MEMORY_MIB);
    live_on(&mut session, 1_000_000);
    session.save_snapshot("it").unwrap();
    assert!(matches!(with_snapshots(&folder, 2 * MEMORY_MIB).load_snapshot("it"), Err(Error::Refused(_))));
    let mut bytes = folder.read("snapshots");
    let middle = bytes.len() / 2;
    bytes[middle..middle + 100].fill(0xff);
    folder.write("snapshots", bytes);
    live_on(&mut session, 1000);
    let before = session.hash();
    assert!(session.load_snapshot("it").unwrap_err().to_string().contains("damaged"));
    assert_eq!(session.hash(), before);
}

#[test]
fn a_live_machine_is_recorded_in_parts_with_named_positions() {
    let folder = Folder::new();
    let mut session = with_snapshots(&folder, MEMORY_MIB);
    assert!(session.end_record().is_err());
    for file in ["one.rr", "two.rr", "three.rr"] {
        live_on(&mut session, 200_000);
        session.begin_record(&folder.path(file)).unwrap();
        assert!(session.begin_record(&folder.path("other.rr")).is_err());
        live_on(&mut session, 200_000);
        session.save_snapshot("middle").unwrap();
        let middle = session.hash();
        live_on(&mut session, 200_000);
        assert!(matches!(session.load_snapshot("middle"), Err(Error::Refused(_))));
        session.end_record().unwrap();
        assert!(folder.run(&format!("verify {file}")).success().contains(&session.hash()));

        let mut first = replay(&folder, file, Settings::default());
        first.load_snapshot("middle").unwrap();
        assert_eq!(first.hash(), middle);
        let later: Step = first.position() + 77;
        first.reach(later).and_then(|()| first.save_snapshot("later")).unwrap();
        let mut second = replay(&folder, file, Settings::default());
        assert_eq!(names(&mut second), ["middle", "later"]);
        second.load_snapshot("later").unwrap();
        assert_eq!(second.hash(), first.hash());
        second.delete_snapshot("later").unwrap();
        assert_eq!(names(&mut first), ["middle"]);
    }
}

#[test]
fn rrsnapshot_names_the_start() {
    let folder = Folder::new();
    let line = |mode, name| {
        format!(
            "system-x86_64 -kernel parrot -no-reboot -serial stdio -icount rr={mode},rrfile=run.rr,rrsnapshot={name}"
        )
    };
    let mut recorder = folder.start(&line("record", "init"));
    recorder.send(format!("?{CTRL_D}"));
    assert_eq!(recorder.finish().success(), folder.run(&line("replay", "init")).success());
    folder.run(&line("replay", "other")).fails(1, "no snapshot called \"other\"");
}

fn monitor(folder: &Folder, options: &str, lines: &str) -> String {
    let mut machine = folder.start(&format!("system-x86_64 -S -display none -serial null -monitor stdio {options}"));
    machine.send(format!("{lines}\nquit\n"));
    machine.finish().success()
}

#[test]
fn two_machines_can_use_one_name() {
    let folder = Folder::new();
    let run = |memory: u32, lines: &str| monitor(&folder, &format!("-kernel parrot -m {memory}"), lines);
    for (memory, lines) in
        [(64, "savevm base"), (80, "savevm base"), (64, "loadvm base\ndelvm base"), (80, "loadvm base")]
    {
        assert!(!run(memory, lines).contains("Error"), "{lines} with {memory} MiB");
    }
    assert!(run(64, "loadvm base").contains("other options"));
}

#[test]
fn a_snapshot_during_a_seek_is_of_its_goal() {
    let folder = Folder::new();
    let mut recorder = folder.start(crate::support::RECORD_PARROT);
    recorder.send(format!("{}\x04", "!".repeat(5)));
    recorder.finish().success();
    let goal = folder.info("run.rr")["steps"].as_u64().unwrap() - 7;
    let said = monitor(
        &folder,
        "-icount rr=replay,rrfile=run.rr",
        &format!("replay_seek {goal}\nsavevm late\ninfo snapshots"),
    );
    assert!(said.lines().any(|line| line.contains("late") && line.contains(&goal.to_string())), "{said}");
}
