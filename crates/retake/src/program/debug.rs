//! Sets a debugger up for the program that a recording holds.

use std::path::Path;

use anyhow::{Context, Result};
use retake_introspect::linux::Focus;
use retake_timeline::{Session, Source};

use super::stored;

/// Goes to the entry point of the recording's program, if it has one, and returns the process.
pub fn find(source: &Source, session: &mut Session) -> Result<Option<&'static Focus>> {
    if !stored::is_attached(source.attachments()) {
        return Ok(None);
    }
    // The servers' threads share it until the process ends.
    Ok(Focus::find(session, stored::files(source.attachments())?)?.map(|focus| &*Box::leak(Box::new(focus))))
}

/// Unpacks the process's files into `folder`, and returns the commands that give gdb their symbols.
pub fn symbols(focus: &Focus, folder: &Path) -> Result<Vec<String>> {
    let root = folder.join("root");
    stored::unpack(focus.files(), &root)?;
    // An answer about threads may need a long replay, and gdb would give up after seconds.
    let mut commands = vec!["set remotetimeout 86400".into(), format!("set sysroot {}", root.display())];
    if let Some(executable) = focus.executable() {
        // Its name goes into a debugger's commands, so it is ours.
        let path = folder.join("program");
        std::fs::write(&path, &*executable.contents).with_context(|| format!("cannot write {}", path.display()))?;
        commands.push(format!("file \"{}\"", path.display()));
    }
    Ok(commands)
}
