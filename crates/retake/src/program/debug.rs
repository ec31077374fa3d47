//! Sets a debugger up for the program that a recording holds.

use std::path::Path;

use anyhow::Result;
use retake_introspect::linux::Focus;
use retake_timeline::{Session, Source};

use super::stored;

/// Goes to the entry point of the recording's program, if it starts with a 64-bit one, and unpacks its files into
/// `folder`. Returns the process, and the commands that give gdb its symbols.
pub fn prepare(source: &Source, session: &mut Session, folder: &Path) -> Result<(Option<&'static Focus>, Vec<String>)> {
    let focus = if stored::is_attached(source.attachments()) { Focus::find(session)? } else { None };
    // gdb takes no 32-bit program for a 64-bit machine.
    let Some(focus) = focus.filter(|focus| focus.program.pointer_size == 8) else { return Ok((None, Vec::new())) };
    stored::unpack(source.attachments(), folder)?;
    let commands = vec![
        format!("set sysroot {}", folder.join(stored::ROOT).display()),
        // The guest has in memory only the pages that it has used so far.
        "set trust-readonly-sections on".into(),
        format!("file \"{}\"", folder.join(stored::EXECUTABLE).display()),
    ];
    // The servers' threads share it until the process ends.
    Ok((Some(Box::leak(Box::new(focus))), commands))
}
