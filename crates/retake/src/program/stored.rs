//! The program and its libraries as a recording keeps them, for a debugger's symbols.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result};
use retake_introspect::linux::StoredFile;
use retake_timeline::Attachments;
use serde_json::{Value, json};

use super::elf::Elf;
use super::files::Files;

/// JSON: the path of the `executable`, and the attachment that each of the `paths` in the guest leads to.
const LISTING: &str = "program";

pub fn attach(files: &Files, executable: &Path) -> Attachments {
    let mut attachments = Attachments::default();
    let kept: Vec<_> = files.regular.iter().filter(|(_, file)| Elf::is_one(&file.contents)).collect();
    kept.iter().for_each(|(path, file)| attachments.insert(&path.to_string_lossy(), file.contents.clone()));
    let paths = kept.iter().map(|(path, _)| (*path, *path)).chain(&files.links);
    let paths = paths.map(|(path, real)| (path.to_string_lossy().into(), real.to_string_lossy().into()));
    let listing = json!({"executable": executable.to_string_lossy(), "paths": Value::Object(paths.collect())});
    attachments.insert(LISTING, listing.to_string().into_bytes().into());
    attachments
}

pub fn is_attached(attachments: &Attachments) -> bool {
    attachments.get(LISTING).is_some()
}

pub fn files(attachments: &Attachments) -> Result<Vec<StoredFile>> {
    const DAMAGED: &str = "the recording's list of program files is damaged";
    let listing: Value = serde_json::from_slice(attachments.get(LISTING).context(DAMAGED)?).context(DAMAGED)?;
    let mut paths = BTreeMap::<_, Vec<_>>::new();
    for (path, real) in listing["paths"].as_object().context(DAMAGED)? {
        paths.entry(real.as_str().context(DAMAGED)?).or_default().push(path.clone());
    }
    let stored = |(real, paths)| Some(StoredFile { paths, contents: attachments.get(real)?.clone() });
    Ok(paths.into_iter().filter_map(stored).collect())
}

/// Lays the files out under `root` as they were in the guest.
pub fn unpack<'a>(files: impl Iterator<Item = &'a StoredFile>, root: &Path) -> Result<()> {
    for StoredFile { paths, contents } in files {
        let mut first = None;
        for path in paths {
            // The recording can be anyone's, and no path in it may lead out.
            let parts = Path::new(path).components().filter(|part| matches!(part, Component::Normal(_)));
            let place = root.join(parts.collect::<PathBuf>());
            let done = fs::create_dir_all(place.parent().unwrap_or(root)).and_then(|()| match &first {
                Some(first) => fs::hard_link(first, &place),
                None => fs::write(&place, &**contents),
            });
            done.with_context(|| format!("cannot write {}", place.display()))?;
            first = Some(place);
        }
    }
    Ok(())
}
