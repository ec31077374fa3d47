//! Our own commands for the recorder that starts and stops by itself.

use std::path::PathBuf;
use std::time::Duration;

use retake_introspect::auto::{Autorun, BinaryName, Disc, Plan, Recorder, Trigger};
use retake_timeline::Session;
use serde_json::{Value, json};

use super::arguments::Arguments;
use super::commands::Action;
use crate::error::{Refusal, Result, refuse};

const FILES: &str = "a list of objects with a name and a path";

pub(super) fn arm(arguments: &mut Arguments) -> Result<Action> {
    let trigger = match optional_text(arguments, "binary-name")? {
        Some(name) => Trigger::Binary(BinaryName::new(name).map_err(Refusal::new)?),
        None => Trigger::Stubs,
    };
    let mut plan = Plan::new(trigger, arguments.text("file")?.into());
    for (name, timeout) in [("timeout-start", &mut plan.timeout_start), ("timeout-record", &mut plan.timeout_record)] {
        if arguments.has(name) {
            let span = arguments
                .take(name, "a number of seconds", |value| Duration::try_from_secs_f64(value.as_f64()?).ok())?;
            *timeout = Some(span).filter(|span| !span.is_zero());
        }
    }
    let autorun = Autorun {
        binary: optional_text(arguments, "autorun-binary")?,
        arguments: list(arguments, "autorun-args", "a list of strings", |text| text.as_str().map(String::from))?,
        files: list(arguments, "autorun-files", FILES, file)?,
    };
    Ok(Box::new(move |handle| {
        // The machine runs on while the disc is written.
        plan.disc = (autorun != Autorun::default()).then(|| autorun.burn(&plan.file)).transpose()?;
        handle.call(move |session| Recorder::arm(session, plan, |_, _| ()))??;
        Ok(json!({}))
    }))
}

/// Without files, it empties the CD drive.
pub(super) fn insert_files(arguments: &mut Arguments) -> Result<Action> {
    let autorun = Autorun { files: list(arguments, "files", FILES, file)?, ..Autorun::default() };
    Ok(Box::new(move |handle| {
        let disc = (!autorun.files.is_empty()).then(|| autorun.burn(&std::env::temp_dir().join("disc"))).transpose()?;
        handle.call(move |session| -> Result {
            let Some(drive) = Disc::drive(session) else { return refuse("the machine has no CD drive") };
            Ok(match disc {
                Some(disc) => disc.insert(session),
                None => session.change_medium(&drive, None, true),
            }?)
        })??;
        Ok(json!({}))
    }))
}

pub(super) fn query(session: &mut Session) -> Result<Value> {
    let Some(report) = Recorder::report(session) else { return refuse("no recorder has been armed") };
    Ok(
        json!({"status": report.status.to_string(), "finished": report.status.is_final(), "fail-reason": report.fail_reason}),
    )
}

pub(super) fn cancel(session: &mut Session) -> Result {
    if Recorder::cancel(session) { Ok(()) } else { refuse("no recorder is at work") }
}

fn optional_text(arguments: &mut Arguments, name: &str) -> Result<Option<String>> {
    arguments.has(name).then(|| arguments.text(name)).transpose()
}

fn list<T>(arguments: &mut Arguments, name: &str, kind: &str, item: fn(&Value) -> Option<T>) -> Result<Vec<T>> {
    if !arguments.has(name) {
        return Ok(Vec::new());
    }
    arguments.take(name, kind, |value| value.as_array()?.iter().map(item).collect())
}

fn file(value: &Value) -> Option<(String, PathBuf)> {
    let members = value.as_object().filter(|members| members.len() == 2)?;
    Some((members.get("name")?.as_str()?.into(), members.get("path")?.as_str()?.into()))
}
