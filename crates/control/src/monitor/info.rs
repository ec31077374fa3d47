//! The subjects of `info`.

use retake_devices::calendar::{Date, SECONDS_PER_DAY};
use retake_timeline::{Mode, Snapshot};

use super::commands::{Command, Handler};
use super::{Call, desk};
use crate::error::Result;
use crate::{actions, disks};

pub(super) const SUBJECTS: &[Command<Handler>] = &[
    Command::new("block", "", "the drives", |call| {
        Ok(call.session.drive_infos().iter().map(disks::describe).collect())
    }),
    Command::new("cpus", "", "the processors, with * at the chosen one", processors),
    Command::new("hash", "", "the hash of the whole machine", |call| Ok(call.session.hash())),
    Command::new("jit", "", "how often the engine took each of its slow paths", engine),
    Command::new("mice", "", "the pointing devices, with * at the one in use", desk::mice),
    Command::new("name", "", "the machine's name", |call| Ok(call.session.settings().name.clone().unwrap_or_default())),
    Command::new("registers|r", "[-a]", "the registers of the chosen processor, or of all", registers),
    Command::new("replay", "", "the recording, and the position in it", replay),
    Command::new("snapshots", "", "the snapshots", snapshots),
    Command::new("status", "", "whether the machine runs", status),
    Command::new("version", "", "retake's version", |_| Ok(env!("CARGO_PKG_VERSION").into())),
    Command::new("vnc", "", "where VNC is served", desk::vnc),
];

fn status(call: &mut Call) -> Result<String> {
    Ok(match actions::status(call.session) {
        status @ ("running" | "paused") => format!("VM status: {status}"),
        reason => format!("VM status: paused ({reason})"),
    })
}

fn engine(call: &mut Call) -> Result<String> {
    let counts = call.session.machine().statistics();
    let rows = [
        ("blocks decoded", counts.blocks_decoded),
        ("blocks dropped", counts.blocks_invalidated),
        ("blocks interpreted", counts.blocks_interpreted),
        ("traces compiled", counts.traces_compiled),
        ("detours compiled", counts.detours_compiled),
        ("bytes of traces", counts.code_bytes),
        ("cache resets", counts.cache_resets),
        ("entries to traces", counts.entries),
        ("bail-outs", counts.bailouts),
        ("TLB misses", counts.tlb_misses),
        ("jumps through Rust", counts.jump_misses),
        ("routine calls", counts.calls),
    ];
    Ok(rows.map(|(name, count)| format!("{name:20}{count:>14}\n")).concat())
}

fn processors(call: &mut Call) -> Result<String> {
    let machine = call.session.machine();
    let line = |index| {
        let mark = if index == call.monitor.processor { '*' } else { ' ' };
        let halted = if machine.is_halted(index) { " (halted)" } else { "" };
        format!("{mark} CPU #{index}: pc={:#x}{halted}\n", machine.place(index).pc)
    };
    Ok((0..machine.processor_count()).map(line).collect())
}

fn registers(call: &mut Call) -> Result<String> {
    let (all, machine) = (call.words.flag("-a"), call.session.machine());
    let chosen = (0..machine.processor_count()).filter(|&index| all || index == call.monitor.processor);
    Ok(chosen.map(|index| format!("CPU#{index}\n{}\n", machine.describe_processor(index))).collect())
}

fn replay(call: &mut Call) -> Result<String> {
    let session = &call.session;
    let (position, file) = (session.position(), session.file().unwrap_or("".as_ref()).display());
    let mut text = match session.mode() {
        Mode::Live => format!("Record/replay is not active: instruction count = {position}"),
        Mode::Recording => format!("Recording execution '{file}': instruction count = {position}"),
        Mode::Replaying => format!("Replaying execution '{file}': instruction count = {position}"),
    };
    text.extend(session.history().map(|all| format!("\nIt runs from step {} to step {}", all.start(), all.end())));
    Ok(text)
}

fn snapshots(call: &mut Call) -> Result<String> {
    let snapshots = call.session.snapshots()?;
    if snapshots.is_empty() {
        return Ok("There are no snapshots".into());
    }
    let row = |tag: &str, date: &str, clock: &str, step: &str| format!("{tag:<24} {date:>19} {clock:>14} {step:>14}\n");
    let line = |Snapshot { name, step, taken }: &Snapshot| {
        let (date, clock) = taken.map_or(("-".into(), "-".into()), |(seconds, guest)| {
            let millis = guest.as_nanos() / 1_000_000;
            (date(seconds), format!("{}.{:03}", hours(millis / 1000), millis % 1000))
        });
        row(name, &date, &clock, &step.to_string())
    };
    Ok(row("TAG", "DATE (UTC)", "VM CLOCK", "ICOUNT") + &snapshots.iter().map(line).collect::<String>())
}

fn hours(seconds: u64) -> String {
    format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

fn date(unix_seconds: u64) -> String {
    let Date { year, month, day } = Date::from_days((unix_seconds / SECONDS_PER_DAY as u64) as i64);
    format!("{year}-{month:02}-{day:02} {}", hours(unix_seconds % SECONDS_PER_DAY as u64))
}
