//! The program and its libraries as a recording keeps them, for a debugger's symbols.

use std::fs;
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result};
use retake_timeline::Attachments;
use serde_json::{Value, json};

use super::elf::Elf;
use super::files::Files;

/// JSON: the path of the `executable`, and the attachment that each of the `paths` in the guest leads to.
const LISTING: &str = "program";

pub const ROOT: &str = "root";
pub const EXECUTABLE: &str = "program";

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

/// Lays the files out in `folder`: under [`ROOT`] as they were in the guest, and the [`EXECUTABLE`] beside that.
pub fn unpack(attachments: &Attachments, folder: &Path) -> Result<()> {
    let root = &folder.join(ROOT);
    const DAMAGED: &str = "the recording's list of program files is damaged";
    let listing: Value = serde_json::from_slice(attachments.get(LISTING).context(DAMAGED)?).context(DAMAGED)?;
    // The recording can be anyone's, and no path in it may lead out.
    let within = |path: &str| {
        let parts = Path::new(path).components().filter(|part| matches!(part, Component::Normal(_)));
        root.join(parts.collect::<PathBuf>())
    };
    let mut written = std::collections::BTreeMap::<_, PathBuf>::new();
    for (path, real) in listing["paths"].as_object().context(DAMAGED)? {
        let Some(contents) = real.as_str().and_then(|real| attachments.get(real)) else { continue };
        let place = within(path);
        let done =
            fs::create_dir_all(place.parent().unwrap_or(root)).and_then(|()| match written.get(&real.as_str()) {
                Some(first) => fs::hard_link(first, &place),
                None => fs::write(&place, &**contents),
            });
        done.with_context(|| format!("cannot write {}", place.display()))?;
        written.insert(real.as_str(), place);
    }
    // Its name goes into a debugger's commands, so it is ours.
    let executable = listing["executable"].as_str().and_then(|path| attachments.get(path)).context(DAMAGED)?;
    fs::write(folder.join(EXECUTABLE), &**executable).with_context(|| format!("cannot write to {}", folder.display()))
}
