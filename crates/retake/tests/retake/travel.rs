//! Any position can be reached from any other, whatever has become of the index and the budgets.

use std::fs;
use std::sync::{Arc, mpsc};

use retake_machine::{AddressKind, Input, PAGE_SIZE, Step, Stop, Watch};
use retake_recording::{Event as Logged, LogReader, Recording, Store};
use retake_timeline::{Arrival, Error, Event, Exit, Pause, Search, Session, Settings, Source};

use crate::files::forge;
use crate::parrot;
use crate::support::Folder;

pub fn live(memory_mib: u32, settings: Settings) -> Session {
    Session::live(parrot::machine(memory_mib), settings)
}

/// Types a byte and runs on.
pub fn live_on(session: &mut Session, steps: u64) {
    session.apply(&Input::Serial { port: 0, bytes: b"x".to_vec() }).unwrap();
    assert_eq!(session.advance(session.position() + steps, &mut |_, _| false).unwrap(), Arrival::Reached);
}

pub fn replay(folder: &Folder, file: &str, settings: Settings) -> Session {
    Session::replay(Source::open(&folder.path(file)).unwrap(), settings).unwrap()
}

fn indexed_steps(folder: &Folder) -> Vec<Step> {
    let Ok(recording) = Recording::open(&folder.path("run.rr")) else { return Vec::new() };
    // A copy, since opening the index itself would take its lock.
    let copied = fs::copy(folder.path("run.rr.index"), folder.path("copy")).ok();
    let store = copied.and_then(|_| Store::open(&folder.path("copy"), &recording.manifest().id).ok());
    store.iter().flat_map(Store::checkpoints).map(|checkpoint| Step(checkpoint.about.step)).collect()
}

/// Records the parrot until the index has some checkpoints, and returns moments that the recorder saw.
fn record(folder: &Folder) -> Vec<(Step, String)> {
    let mut session = live(parrot::MEMORY_MIB, Settings::default());
    session.begin_record(&folder.path("run.rr")).unwrap();
    let mut moments = vec![(session.position(), session.hash())];
    while indexed_steps(folder).len() < 3 {
        live_on(&mut session, 40_000_003);
        moments.push((session.position(), session.hash()));
    }
    session.end_record().unwrap();
    moments
}

/// Visits both ends and some moments between, in no order.
fn check_moments(mut session: Session, moments: &[(Step, String)]) {
    for sixth in [6, 0, 4, 3, 5, 1] {
        let (step, hash) = &moments[(moments.len() - 1) * sixth / 6];
        session.reach(*step).unwrap();
        assert_eq!((session.position(), &session.hash()), (*step, hash));
    }
}

/// From random positions, a machine that knows only a cut of `run.rr` arrives where the whole replay does.
pub fn check_random_restarts(folder: &Folder, count: u64) {
    let mut whole = replay(folder, "run.rr", Settings::default());
    let last = *whole.history().unwrap().end();
    for round in 1..=count {
        let from = Step(round.wrapping_mul(0x9e37_79b9_7f4a_7c15) % last.0);
        whole.cut(from, last.min(from + 3_000_000), &folder.path("piece.rr")).unwrap();
        folder.run("verify piece.rr").success();
    }
}

#[test]
fn seeks_find_the_recorders_states_whatever_the_index() {
    let folder = Folder::new();
    let moments = record(&folder);
    let visit = |settings| check_moments(replay(&folder, "run.rr", settings), &moments);
    let intact = folder.read("run.rr.index");
    visit(Settings::default());
    visit(Settings { memory_budget: 0, ..Settings::default() });
    assert!(folder.read("run.rr.index").starts_with(&intact));

    let mut damaged = intact.clone();
    damaged.iter_mut().skip(1000).step_by(100_003).for_each(|byte| *byte ^= 1);
    let stale = Store::open(&folder.path("stale"), b"another recording").map(|_| folder.read("stale")).unwrap();
    for index in [damaged, stale] {
        folder.write("run.rr.index", index);
        visit(Settings::default());
        assert!(!indexed_steps(&folder).is_empty(), "the index was not rebuilt");
    }
}

#[test]
fn the_end_is_reached_from_the_last_checkpoint_however_far_it_is_from_the_start() {
    let folder = Folder::new();
    let last = record(&folder).last().unwrap().0;
    let checkpoint = indexed_steps(&folder).into_iter().max().unwrap();
    // With other keys before that checkpoint, a replay of any of them diverges.
    forge(&folder, |step, event| match event {
        Logged::Input(input) if step < checkpoint.0 && input.ends_with(b"x") => *input.last_mut().unwrap() = b'y',
        _ => {}
    });
    fs::copy(folder.path("run.rr.index"), folder.path("forged.rr.index")).unwrap();
    replay(&folder, "forged.rr", Settings::default()).reach(last).unwrap();
    let unindexed = replay(&folder, "forged.rr", Settings { index_budget: 0, ..Settings::default() }).reach(last);
    assert!(matches!(unindexed, Err(Error::Diverged(_))));
}

#[test]
fn budgets_win() {
    let folder = Folder::new();
    let moments = record(&folder);
    fs::remove_file(folder.path("run.rr.index")).unwrap();
    let last = moments.last().unwrap().0;
    replay(&folder, "run.rr", Settings { index_budget: 0, ..Settings::default() }).reach(last).unwrap();
    assert!(!folder.path("run.rr.index").exists());
    let tight = Settings { index_budget: 6 << 20, memory_budget: 9 << 20, ..Settings::default() };
    check_moments(replay(&folder, "run.rr", tight), &moments);
    assert!((1..=6 << 20).contains(&folder.read("run.rr.index").len()));
}

#[test]
fn a_large_guest_gets_room_in_the_index() {
    let is_indexed = |index_grows_with_memory| {
        let folder = Folder::new();
        let mut session = live(1100, Settings { index_budget: 1, index_grows_with_memory, ..Settings::default() });
        session.begin_record(&folder.path("run.rr")).unwrap();
        while !folder.path("run.rr.index").exists() {
            live_on(&mut session, 100_000);
        }
        session.end_record().unwrap();
        folder.read("run.rr.index").len() > 1000
    };
    assert!(is_indexed(true) && !is_indexed(false));
}

fn short_recording(folder: &Folder) -> Session {
    let mut session = live(parrot::MEMORY_MIB, Settings::default());
    session.begin_record(&folder.path("run.rr")).unwrap();
    (0..50).for_each(|_| live_on(&mut session, 100_000));
    session.end_record().unwrap();
    replay(folder, "run.rr", Settings::default())
}

#[test]
fn steps_back_retrace_steps_forward_across_an_input() {
    let mut session = short_recording(&Folder::new());
    session.reach(Step(1_000_000)).unwrap();
    let mut path = Vec::new();
    for _ in 0..30 {
        path.push((session.position(), session.hash()));
        session.advance(session.position() + 1, &mut |_, _| false).unwrap();
    }
    for (step, hash) in path.into_iter().rev() {
        session.reach(step).unwrap();
        assert_eq!(session.hash(), hash, "{step}");
    }
}

#[test]
fn hits_found_backwards_mirror_those_found_forwards() {
    let mut session = short_recording(&Folder::new());
    let last = *session.history().unwrap().end();
    let start = parrot::SCRIBBLES as u64;
    let watch = Watch { kind: AddressKind::Physical, start, length: 200, reads: false, writes: true };
    session.machine_mut().set_watches(&[watch]);
    let mut forwards = Vec::new();
    while session.advance(last, &mut |_, _| true).unwrap() == Arrival::Trapped(Stop::Event) {
        forwards.push(Step(session.position().0 - 1));
    }
    let mut backwards = Vec::new();
    while session.search_back(Step(0), |_, _| (), |machine, _| Some((Step(machine.position().0 - 1), ()))).unwrap()
        != Search::Start
    {
        backwards.insert(0, session.position());
    }
    assert!(forwards.len() > 10);
    assert_eq!(forwards, backwards);
}

#[test]
fn a_new_process_goes_on_from_fifty_positions() {
    let folder = Folder::new();
    short_recording(&folder);
    check_random_restarts(&folder, 50);
}

#[test]
fn a_flipped_bit_of_ram_is_named_with_its_interval() {
    let folder = Folder::new();
    let mut session = short_recording(&folder);
    let last = *session.history().unwrap().end();
    session.advance(Step(1000), &mut |_, _| false).unwrap();
    let number = parrot::SCRIBBLES / PAGE_SIZE;
    let mut page = *session.machine().page(number);
    page[9] ^= 1;
    session.machine_mut().restore_page(number, &page).unwrap();
    let Err(Error::Diverged(found)) = session.advance(last, &mut |_, _| false) else { panic!("it went unnoticed") };
    assert!(found.last_good == Step(0) && found.first_bad <= last && found.parts == ["ram"], "{found}");
}

#[test]
fn a_parallel_verify_names_the_first_bad_interval() {
    let folder = Folder::new();
    record(&folder);
    let mut log = LogReader::new(Arc::new(Recording::open(&folder.path("run.rr")).unwrap()), 0);
    let entries = std::iter::from_fn(|| log.take().unwrap());
    let hashed: Vec<_> = entries.filter(|entry| matches!(entry.event, Logged::Hashes(_))).map(|e| e.step).collect();
    // Every stretch but the first gets other keys.
    forge(&folder, |step, event| match event {
        Logged::Input(input) if step >= hashed[1] && input.ends_with(b"x") => *input.last_mut().unwrap() = b'y',
        _ => {}
    });
    fs::copy(folder.path("run.rr.index"), folder.path("forged.rr.index")).unwrap();
    let serial = folder.run("verify forged.rr --index-budget 0");
    assert!(serial.status == 3 && serial.errors.contains("ram") && !serial.errors.contains("steps 0 "), "{serial:?}");
    folder.run("verify forged.rr").fails(3, &serial.errors);
}

#[test]
fn long_moves_can_be_cancelled_and_bad_ones_change_nothing() {
    let mut session = short_recording(&Folder::new());
    let last = *session.history().unwrap().end();
    session.reach(Step(3_000_000)).unwrap();
    let before = session.hash();
    assert!(matches!(session.go_to(last + 1), Err(Error::OutOfRange { .. })));
    assert!(matches!(session.set_break(Some(Step(5))), Err(Error::InThePast { .. })));
    assert!(matches!(session.apply(&Input::Reset), Err(Error::ReadOnly(_))));
    assert_eq!(session.hash(), before);
    assert_eq!(session.search_back(Step(0), |_, _| (), |_, _| None::<(Step, ())>).unwrap(), Search::Start);
    assert_eq!(session.position(), Step(0));

    session.reach(Step(4_000_000)).unwrap();
    session.handle().interrupt();
    assert_eq!(
        session.search_back(Step(0), |_, _| (), |_, _| None::<(Step, ())>).unwrap(),
        Search::Cancelled { clear_from: Step(4_000_000) }
    );
    assert_eq!(session.go_to(last).unwrap(), Arrival::Cancelled);
    // The position is a valid one: the replay goes on from it, past the final hashes.
    session.handle().post(Session::resume);
    assert_eq!(session.run().unwrap(), Exit::EndOfRecording);
}

#[test]
fn another_thread_seeks_and_breaks() {
    let mut session = short_recording(&Folder::new());
    let (handle, (sender, events)) = (session.handle(), mpsc::channel());
    session.subscribe(move |event| sender.send(event.clone()).is_ok());
    let client = std::thread::spawn(move || {
        let arrives = |step| {
            assert_eq!(events.iter().take(2).collect::<Vec<_>>(), [Event::Resumed, Event::Paused(Pause::Arrived)]);
            assert_eq!(handle.call(|session| session.position()), Ok(step));
        };
        for step in [4_000_000, 17, 2_000_000].map(Step) {
            handle.post(move |session| session.seek(step).unwrap());
            arrives(step);
        }
        handle.post(|session| session.set_break(Some(Step(2_500_000))).map(|()| session.resume()).unwrap());
        arrives(Step(2_500_000));
        handle.quit();
    });
    assert_eq!(session.run().unwrap(), Exit::Quit);
    client.join().unwrap();
}
