//! The commands for drives, where QMP and the monitor both have them.

use std::path::Path;

use retake_host::disk::{Format, Writes};
use retake_timeline::{DriveInfo, Session};
use serde_json::{Value, json};

use crate::error::{Refusal, Result, refuse};

/// An image to put into a drive, as the user wrote it.
pub(crate) struct Insertion {
    pub file: String,
    pub format: Option<String>,
    pub read_only_mode: Option<String>,
}

/// Without an insertion, it ejects.
pub(crate) fn change(session: &mut Session, drive: &str, insertion: Option<Insertion>, force: bool) -> Result {
    let Some(Insertion { file, format, read_only_mode }) = insertion else {
        return Ok(session.change_medium(drive, None, force)?);
    };
    let mut spec = session.disk_spec(retake_host::path_of(&file));
    let refusal = |name: String| Refusal(Format::refusal(&name, Path::new(&file)));
    spec.format = format.map(|name| name.parse().map_err(refusal)).transpose()?;
    let is_protected =
        |info: &DriveInfo| info.description.is_called(drive) && info.status.medium.is_some_and(|old| old.read_only);
    match read_only_mode.as_deref() {
        None | Some("retain") if session.drive_infos().iter().any(is_protected) => spec.writes = Writes::Refused,
        Some("read-only") => spec.writes = Writes::Refused,
        None | Some("retain" | "read-write") => {}
        Some(_) => return refuse("the mode is retain, read-only or read-write"),
    }
    Ok(session.change_medium(drive, Some(spec), force)?)
}

fn file_and_format(info: &DriveInfo) -> (String, &'static str) {
    match &info.image {
        Some((path, format)) => (path.display().to_string(), if *format == Format::Raw { "raw" } else { "qcow2" }),
        None => ("[in the recording]".into(), "raw"),
    }
}

pub(crate) fn describe(info: &DriveInfo) -> String {
    let (status, (file, format)) = (info.status, file_and_format(info));
    let medium = status.medium.map_or("[not inserted]".into(), |medium| {
        format!("{file} ({format}{})", if medium.read_only { ", read-only" } else { "" })
    });
    let mut text = format!("{}: {medium}\n", info.description.name);
    if info.description.attachment.is_removable() {
        let (lock, tray) =
            (if status.locked { "locked" } else { "not locked" }, if status.tray_open { "open" } else { "closed" });
        text += &format!("    Removable device: {lock}, tray {tray}\n");
    }
    if status.overlay_bytes > 0 || info.kept_overlay.is_some() {
        let place =
            info.kept_overlay.as_ref().map_or("until the machine ends".into(), |path| format!("in {}", path.display()));
        text += &format!("    Uncommitted:      {} KiB, kept {place}\n", status.overlay_bytes >> 10);
    }
    text
}

pub(crate) fn to_json(info: &DriveInfo) -> Value {
    let (status, (file, format)) = (info.status, file_and_format(info));
    let removable = info.description.attachment.is_removable();
    let mut block =
        json!({"device": info.description.name, "type": "unknown", "removable": removable, "locked": status.locked});
    if removable {
        block["tray_open"] = status.tray_open.into();
    }
    if let Some(medium) = status.medium {
        let image = json!({"filename": file, "format": format, "virtual-size": medium.bytes()});
        block["inserted"] = json!({"file": file, "drv": format, "ro": medium.read_only, "image": image});
    }
    block
}
