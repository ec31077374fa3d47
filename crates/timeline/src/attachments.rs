//! Files that travel with a recording for the tools' sake, such as a program with its symbols.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use retake_recording::{BlobInfo, Blobs};

/// Sets them apart from the blobs that a machine boots from.
const PREFIX: &str = "attachment:";

/// Named byte strings. They never reach the machine, and cuts and branches keep them.
#[derive(Clone, Default)]
pub struct Attachments(BTreeMap<String, Arc<Vec<u8>>>);

impl Attachments {
    pub fn insert(&mut self, name: &str, contents: Arc<Vec<u8>>) {
        self.0.insert(name.into(), contents);
    }

    pub fn get(&self, name: &str) -> Option<&Arc<Vec<u8>>> {
        self.0.get(name)
    }

    pub(crate) fn claims(blob_name: &str) -> bool {
        blob_name.starts_with(PREFIX)
    }

    pub(crate) fn insert_blob(&mut self, blob_name: &str, contents: Vec<u8>) {
        self.insert(&blob_name[PREFIX.len()..], Arc::new(contents));
    }

    pub(crate) fn listing(&self) -> impl Iterator<Item = BlobInfo> {
        self.0.iter().map(|(name, contents)| BlobInfo { name: format!("{PREFIX}{name}"), bytes: contents.len() as u64 })
    }
}

impl Blobs for Attachments {
    fn contents(&self) -> Vec<&[u8]> {
        self.0.values().map(|contents| &contents[..]).collect()
    }
}

impl fmt::Debug for Attachments {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.keys()).finish()
    }
}
