//! Recordings: whole, cut off, damaged and forged.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use retake_recording::{BlobInfo, Blobs, Ending, Entry, Error, Event, Layer, LogReader, Manifest, Recording, Writer};
use xxhash_rust::xxh3::xxh3_64;

use crate::{batch, page};

struct Kernel;

impl Blobs for Kernel {
    fn contents(&self) -> Vec<&[u8]> {
        vec![b"", b"a kernel"]
    }
}

fn manifest() -> Manifest {
    let blobs = [("empty", 0), ("kernel", 8)].map(|(name, bytes)| BlobInfo { name: name.into(), bytes }).into();
    Manifest { id: [7; 16], writer: "test".into(), created: 1, machine: vec![1], blobs, parts: vec!["ram".into()] }
}

fn ending() -> Ending {
    Ending { final_hash: "abc".into(), guest_nanoseconds: 5 }
}

fn events() -> Vec<Entry> {
    let events = [
        (10, Event::Hashes(vec![1])),
        (10, Event::Input(vec![2; 300])),
        (500, Event::Bookmark("here".into())),
        (1 << 40, Event::Hashes(vec![3])),
    ];
    events.map(|(step, event)| Entry { step, event }).into()
}

fn write_sample(path: &Path) -> Vec<u8> {
    let mut writer = Writer::create(path, &manifest()).unwrap();
    writer.blobs(Kernel).unwrap();
    writer.pages(Layer::Base, batch(&[(3, 1)])).unwrap();
    writer.pages(Layer::Changed, batch(&[(4, 2)])).unwrap();
    writer.start(10, Some(b"state".to_vec())).unwrap();
    for Entry { step, event } in events() {
        writer.flush(step).unwrap();
        writer.event(step, &event).unwrap();
    }
    writer.finish(1 << 40, ending()).unwrap();
    fs::read(path).unwrap()
}

fn log(recording: &Arc<Recording>, from: u64) -> Result<Vec<Entry>, Error> {
    let mut reader = LogReader::new(recording.clone(), from);
    std::iter::from_fn(|| reader.take().transpose()).collect()
}

fn read_all(path: &Path) -> Result<Vec<Entry>, Error> {
    let recording = Arc::new(Recording::open(path)?);
    recording.blobs()?;
    recording.start_state()?;
    recording.pages(Layer::Base).chain(recording.pages(Layer::Changed)).try_for_each(|pages| pages.map(drop))?;
    log(&recording, 0)
}

/// The extent of each chunk, by the documented layout.
fn chunks(file: &[u8]) -> Vec<std::ops::Range<usize>> {
    let extent =
        |at: usize| Some(at..at + 40 + u32::from_le_bytes(file.get(at + 4..at + 8)?.try_into().ok()?) as usize);
    std::iter::successors(extent(16), |chunk| extent(chunk.end)).collect()
}

/// Makes a chunk's checksums fit whatever it now holds.
fn seal(chunk: &mut [u8]) {
    let payload = xxh3_64(&chunk[40..]);
    chunk[28..36].copy_from_slice(&payload.to_le_bytes());
    let header = xxh3_64(&chunk[..36]) as u32;
    chunk[36..40].copy_from_slice(&header.to_le_bytes());
}

#[test]
fn what_is_written_is_read() {
    let file = tempfile::NamedTempFile::new().unwrap();
    write_sample(file.path());
    let recording = Arc::new(Recording::open(file.path()).unwrap());
    assert_eq!((recording.manifest(), recording.ending()), (&manifest(), Some(&ending())));
    assert_eq!((recording.first_step(), recording.last_step()), (10, 1 << 40));
    assert_eq!(recording.blobs().unwrap(), Kernel.contents());
    assert_eq!(recording.start_state().unwrap().unwrap(), b"state");
    assert!(recording.pages(Layer::Changed).next().unwrap().unwrap().iter().eq([(4, &page(2))]));
    for (from, skipped) in [(0, 0), (10, 0), (11, 2), (500, 2), (1 << 40, 3)] {
        assert_eq!(log(&recording, from).unwrap(), events()[skipped..]);
    }
}

#[test]
fn a_derived_recording_takes_the_blobs_and_the_base_layer() {
    let file = tempfile::NamedTempFile::new().unwrap();
    write_sample(file.path());
    let source = Arc::new(Recording::open(file.path()).unwrap());
    let mut writer = Writer::create(file.path(), &manifest()).unwrap();
    writer.copy_base(source).unwrap();
    writer.start(20, None).unwrap();
    writer.finish(20, ending()).unwrap();
    let derived = Recording::open(file.path()).unwrap();
    assert_eq!(derived.blobs().unwrap(), Kernel.contents());
    assert!(derived.has_layer(Layer::Base) && !derived.has_layer(Layer::Changed));
}

#[test]
fn every_flipped_bit_is_damage_at_its_chunk() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let whole = write_sample(file.path());
    for at in 0..whole.len() {
        let mut bytes = whole.clone();
        bytes[at] ^= 1 << (at % 8);
        fs::write(file.path(), bytes).unwrap();
        let start = chunks(&whole).iter().find(|chunk| chunk.contains(&at)).map_or(0, |chunk| chunk.start as u64);
        let error = Recording::open(file.path()).err();
        assert!(matches!(error, Some(Error::Damaged { offset, .. }) if offset == start), "{at}: {error:?}");
    }
}

#[test]
fn every_cut_is_a_cut_and_keeps_what_precedes_it() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let whole = write_sample(file.path());
    let start = chunks(&whole)[4].end;
    for length in 16..whole.len() {
        fs::write(file.path(), &whole[..length]).unwrap();
        match read_all(file.path()) {
            Ok(kept) => assert!(length >= start && events().starts_with(&kept)),
            Err(error) => assert!(length < start && matches!(error, Error::NoStart(_)), "{length}: {error}"),
        }
        assert!(length < start || Recording::open(file.path()).unwrap().ending().is_none());
    }
    fs::write(file.path(), [&whole[..start], &[0; 9000]].concat()).unwrap();
    assert_eq!(read_all(file.path()).unwrap(), []);
}

#[test]
fn a_lost_stretch_of_the_log_or_a_tail_is_damage() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let whole = write_sample(file.path());
    let lost = chunks(&whole)[6].clone();
    for bytes in [[&whole[..lost.start], &whole[lost.end..]].concat(), [&whole[..], b"x"].concat()] {
        fs::write(file.path(), bytes).unwrap();
        assert!(matches!(read_all(file.path()), Err(Error::Damaged { .. })));
    }
}

#[test]
fn forged_chunks_with_valid_checksums_are_read_or_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let whole = write_sample(file.path());
    let mut refused = 0;
    for chunk in chunks(&whole) {
        for (at, value) in chunk.clone().flat_map(|at| [0, 1, 0x1b, 0x5b, 0x9b, 0xff].map(|value| (at, value))) {
            let mut bytes = whole.clone();
            bytes[at] = value;
            seal(&mut bytes[chunk.clone()]);
            fs::write(file.path(), bytes).unwrap();
            match read_all(file.path()) {
                Ok(entries) => assert!(entries.is_sorted_by_key(|entry| entry.step)),
                Err(_) => refused += 1,
            }
        }
    }
    assert!(refused > 1000, "{refused}");
}

#[test]
fn a_start_that_is_never_completed_leaves_the_older_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("run.rr");
    let older = write_sample(&path);
    let mut writer = Writer::create(&path, &manifest()).unwrap();
    writer.blobs(Kernel).unwrap();
    drop(writer);
    assert_eq!(fs::read(&path).unwrap(), older);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}
