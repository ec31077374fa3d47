//! The checkpoint store.

use std::fs;
use std::path::Path;

use retake_recording::{Error, NewCheckpoint, Store};

use crate::{batch, page};

const NO_LIMIT: u64 = u64::MAX;

fn add(store: &Store, name: &str, parent: Option<usize>, pages: &[(u32, u8)]) -> Result<usize, Error> {
    let about = NewCheckpoint { name: Some(name.into()), parent, ..NewCheckpoint::default() };
    store.commit(&about, &store.put_pages(&batch(pages), NO_LIMIT)?, name.as_bytes(), NO_LIMIT)
}

/// How each of four pages is filled.
fn ram(store: &Store, id: usize) -> Result<Vec<u8>, Error> {
    let read = |slot: Option<_>| {
        let mut data = page(0);
        slot.map_or(Ok(()), |slot| store.read_page(slot, &mut data))?;
        assert_eq!(data, page(data[0]));
        Ok(data[0])
    };
    let layout = store.layout(&store.checkpoints()[id], 2)?;
    (0..4).map(|number| read(layout.get(number))).collect()
}

fn family(path: &Path) -> Store {
    let store = Store::open(path, b"owner").unwrap();
    add(&store, "root", None, &[(0, 1), (1, 2)]).unwrap();
    add(&store, "left", Some(0), &[(1, 0), (2, 3)]).unwrap();
    add(&store, "right", Some(0), &[(3, 4)]).unwrap();
    store
}

#[test]
fn checkpoints_inherit_pages_and_outlive_their_writer() {
    let file = tempfile::NamedTempFile::new().unwrap();
    family(file.path()).forget("root", 0).unwrap();
    let store = Store::open(file.path(), b"owner").unwrap();
    assert_eq!([0, 1, 2].map(|id| ram(&store, id).unwrap()), [[1, 2, 0, 0], [1, 0, 3, 0], [1, 2, 0, 4]]);
    let states: Vec<_> = store.named().iter().map(|named| store.state(named).unwrap()).collect();
    assert_eq!(states, [&b"left"[..], b"right"]);
}

#[test]
fn a_checkpoint_cannot_list_more_pages_than_there_are() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let store = family(file.path());
    add(&store, "stutter", None, &[(1, 1); 3]).unwrap();
    assert!(ram(&store, 3).unwrap_err().to_string().contains("twice"));
}

#[test]
fn a_page_is_stored_once() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let store = family(file.path());
    add(&store, "moved", None, &[(0, 4), (1, 9), (3, 1)]).unwrap();
    assert_eq!(ram(&store, 3).unwrap(), [4, 9, 0, 1]);
    let slot = |number, fill| store.put_pages(&batch(&[(number, fill)]), NO_LIMIT).unwrap()[0].1;
    assert_eq!(slot(0, 1), slot(2, 1));
    assert_ne!(slot(0, 1), slot(0, 2));
}

#[test]
fn there_is_one_writer_and_a_limit() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let (writer, reader) = (family(file.path()), Store::open(file.path(), b"owner").unwrap());
    assert!(matches!(add(&reader, "more", None, &[]), Err(Error::Busy)));
    assert_eq!(ram(&reader, 2).unwrap(), [1, 2, 0, 4]);
    assert!(matches!(writer.put_pages(&batch(&[(0, 9)]), writer.file_bytes() + 41), Err(Error::TooLarge { .. })));
}

#[test]
fn an_unfinished_checkpoint_is_dropped() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let length = family(file.path()).file_bytes();
    file.as_file().set_len(length - 1).unwrap();
    let store = Store::open(file.path(), b"owner").unwrap();
    assert_eq!(add(&store, "again", Some(1), &[(0, 5)]).unwrap(), 2);
    assert_eq!(ram(&store, 2).unwrap(), [5, 0, 3, 0]);
}

#[test]
fn damage_never_gives_a_wrong_page() {
    let file = tempfile::NamedTempFile::new().unwrap();
    drop(family(file.path()));
    let whole = fs::read(file.path()).unwrap();
    for at in 0..whole.len() {
        fs::write(file.path(), [&whole[..at], &[whole[at] ^ 4], &whole[at + 1..]].concat()).unwrap();
        if let Ok(pages) = Store::open(file.path(), b"owner").and_then(|store| ram(&store, 1)) {
            assert_eq!(pages, [1, 0, 3, 0], "{at}");
        }
    }
}

#[test]
fn a_cache_replaces_a_strangers_file_but_follows_no_link() {
    let folder = tempfile::tempdir().unwrap();
    let [index, link] = ["index", "link"].map(|name| folder.path().join(name));
    let length = family(&index).file_bytes();
    std::os::unix::fs::symlink(&index, &link).unwrap();
    assert!(Store::open_cache(&link, b"owner").unwrap().checkpoints().is_empty());
    assert_eq!(fs::metadata(&index).unwrap().len(), length);
    assert!(Store::open_cache(&index, b"another").unwrap().checkpoints().is_empty());
}
