//! `retake info`: what a recording says of itself.

use std::path::Path;

use anyhow::Result;
use indicatif::{HumanBytes, HumanCount};
use retake_machine::Description;
use retake_timeline::Summary;
use serde_json::json;

use crate::report::{answer, printable};

pub fn show(path: &Path, as_json: bool) -> Result<()> {
    let Summary { recording, description } = Summary::open(path)?;
    let (manifest, ending) = (recording.manifest(), recording.ending());
    let (first, last) = (recording.first_step(), recording.last_step());
    let guest_seconds = ending.map(|ending| ending.guest_nanoseconds as f64 / 1e9);
    let blobs = || manifest.blobs.iter().filter(|blob| blob.bytes > 0);
    if as_json {
        let object = json!({
            "file": path.to_string_lossy(),
            "format": recording.format(),
            "writer": manifest.writer,
            "created": manifest.created,
            "machine": description,
            "boot_bytes": blobs().map(|blob| (blob.name.clone(), json!(blob.bytes))).collect::<serde_json::Map<_, _>>(),
            "first_step": first,
            "last_step": last,
            "steps": last - first,
            "guest_seconds": guest_seconds,
            "complete": ending.is_some(),
            "final_hash": ending.map(|ending| &ending.final_hash),
            "file_bytes": recording.file_bytes(),
            "disk_bytes": recording.disk_bytes(),
            "log_bytes": recording.log_bytes(),
        });
        return answer(&object.to_string());
    }
    let machine = format!(
        "{} {}, {} x {}, {} MiB, revision {}",
        json!(description.architecture).as_str().unwrap_or_default(),
        json!(description.board).as_str().unwrap_or_default(),
        description.processors,
        description.cpu,
        description.memory_mib,
        description.revision
    );
    let boot: Vec<_> = blobs().map(|blob| format!("{} {}", blob.name, HumanBytes(blob.bytes))).collect();
    let unknown = || "unknown".to_owned();
    let rows = [
        ("file", path.display().to_string()),
        ("written by", format!("{}, format {}", manifest.writer, recording.format())),
        ("machine", machine),
        ("boots from", boot.join(", ")),
        ("disks", disks(&description, recording.disk_bytes())),
        ("steps", format!("{} (from {first} to {last})", HumanCount(last - first))),
        ("guest time", guest_seconds.map_or_else(unknown, |seconds| format!("{seconds:.3} s"))),
        ("complete", if ending.is_some() { "yes" } else { "no: it is cut short, and replays up to there" }.into()),
        ("final hash", ending.map_or_else(unknown, |ending| ending.final_hash.clone())),
        (
            "size",
            format!(
                "{}, of which inputs and hashes {}",
                HumanBytes(recording.file_bytes()),
                HumanBytes(recording.log_bytes())
            ),
        ),
    ];
    answer(&rows.map(|(name, value)| format!("{name:<12}{}", printable(&value))).join("\n"))
}

fn disks(description: &Description, stored_bytes: u64) -> String {
    let drives = description.drives.iter();
    let media = drives.filter_map(|drive| Some(format!("{} {}, ", drive.name, HumanBytes(drive.medium?.bytes()))));
    match media.collect::<String>() {
        media if media.is_empty() && stored_bytes == 0 => "none".into(),
        media => format!("{media}the blocks that were read take {}", HumanBytes(stored_bytes)),
    }
}
