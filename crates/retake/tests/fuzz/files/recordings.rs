//! Recordings, indexes and snapshots with valid checksums over bad content.

use std::fs;
use std::io;
use std::ops::ControlFlow::Continue;
use std::path::Path;

use retake_introspect::questions::Questions;
use retake_machine::{Epoch, Step};
use retake_recording::{NewCheckpoint, PageBatch, Recording, Store};
use retake_timeline::{Error, Session, Source, Survey};

use super::container::Container;
use super::samples::{self, Sample};
use super::state::look_at;
use crate::guests::{cbor, run_to};
use crate::{Random, mutate};

/// A recording may be as long and its machine as large as it likes, and costs in proportion.
const MAX_STEPS: u64 = 20_000;
const MAX_MEMORY_MIB: u32 = 512;

fn spoil(mut container: Container, path: &str, random: &mut Random) {
    mutate::few(random, |random| container.mutate(random));
    let mut file = container.seal();
    if random.one_in(20) {
        mutate::bytes(&mut file, random);
    }
    fs::write(path, file).unwrap();
}

pub fn recording(random: &mut Random) -> bool {
    let mut container = Container::new(&Sample::any(random).recordings[random.index(2)]);
    if !random.one_in(4) {
        container.drop_hashes();
    }
    spoil(container, "run.rr", random);
    explore(random).is_ok()
}

fn explore(random: &mut Random) -> Result<(), Error> {
    let source = Source::open(Path::new("run.rr"))?;
    if source.description().memory_mib > MAX_MEMORY_MIB {
        return Ok(());
    }
    let (first, last) = source.history().into_inner();
    let end = last.min(first + MAX_STEPS);
    let middle = first + random.below(end - first + 1);
    let mut session = Session::replay(source.clone(), samples::settings())?;
    let outcome = session.reach(end);
    look_at(session.machine(), random);
    session.snapshots()?;
    let survey = Survey::new(source, &samples::settings(), None, Some(end))?;
    let mut questions = Questions::new(survey, |_, _| Continue(()));
    let _ = match random.below(5) {
        0 => questions.events(|event| {
            let _ = serde_json::to_string(&event);
            Continue(())
        }),
        1 => questions.packets(|packet| {
            packet.write_pcap(&mut io::sink()).unwrap();
            Continue(())
        }),
        2 => session.cut(middle, end, Path::new("cut.rr")),
        _ => session.reach(middle),
    };
    outcome
}

/// Whatever an index holds, the replay must arrive at the same state.
pub fn index(random: &mut Random) -> bool {
    let recording = &Sample::any(random).recordings[random.index(2)];
    let mut session = samples::replay(recording);
    let (first, last) = session.history().unwrap().into_inner();
    let hashes = write_index(&mut session, [first, last]);
    spoil(Container::new(&fs::read("run.rr.index").unwrap()), "run.rr.index", random);
    let has_checkpoints = open_index().is_ok_and(|store| !store.checkpoints().is_empty());
    let mut session = samples::replay(recording);
    for (step, hash) in [(last, &hashes[1]), (first, &hashes[0]), (last, &hashes[1])] {
        session.reach(step).unwrap();
        assert_eq!(session.hash(), *hash);
    }
    has_checkpoints
}

fn open_index() -> Result<Store, retake_recording::Error> {
    Store::open(Path::new("run.rr.index"), &Recording::open(Path::new("run.rr"))?.manifest().id)
}

/// The samples are over before their recorder takes a checkpoint. Gives the hash at each step.
fn write_index(session: &mut Session, steps: [Step; 2]) -> [String; 2] {
    let (store, mut anchor) = (open_index().unwrap(), (None, Epoch::START));
    steps.map(|step| {
        session.reach(step).unwrap();
        let (machine, mut pages) = (session.machine_mut(), Vec::new());
        for numbers in machine.pages_written_since(anchor.1).chunks(PageBatch::CAPACITY) {
            let mut batch = PageBatch::default();
            numbers.iter().for_each(|&number| batch.push(number as u32, &machine.read_page(number).unwrap()));
            pages.extend(store.put_pages(&batch, u64::MAX).unwrap());
        }
        let about = NewCheckpoint { step: step.0, parent: anchor.0, ..NewCheckpoint::default() };
        anchor = (Some(store.commit(&about, &pages, &cbor(&machine.save()), u64::MAX).unwrap()), machine.new_epoch());
        session.hash()
    })
}

pub fn snapshots(random: &mut Random) -> bool {
    let sample = Sample::any(random);
    spoil(Container::new(&sample.snapshots), "snapshots", random);
    let mut session = samples::live(&sample.description);
    let loaded = session.snapshots().and_then(|_| session.load_snapshot(random.pick(&["early", "late"])));
    let machine = session.machine_mut();
    look_at(machine, random);
    run_to(machine, machine.position() + 1000);
    let _ = session.save_snapshot("later").and_then(|()| session.delete_snapshot("early"));
    loaded.is_ok()
}
