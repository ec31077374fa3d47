//! Auto-records: tasks that arm a machine's recorder, follow it, and keep what it saves.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use rusqlite::Connection;
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::{Live, Machine, Session};
use crate::App;
use crate::database::Queries;
use crate::error::{Code, Result};
use crate::files::{Disc, File};
use crate::http::{self, Body, Id, MAX_BODY_BYTES, Routes, Text};
use crate::records::{RECORDING, Record};
use crate::scenarios::Scenario;
use crate::tasks::{Outcome, RecorderStatus, Started, TaskStatus, TaskType, Work};

const POLL: Duration = Duration::from_millis(25);
const MAX_TIMEOUT_SECONDS: f64 = 1e9;

pub fn routes() -> Routes {
    Routes::new().routes(routes!(auto_record_binary)).routes(routes!(auto_record_asm_stub))
}

/// A file's id, or text.
#[derive(Deserialize, ToSchema)]
#[serde(untagged, expecting = "it must be a file's id, or a string of up to 64 KiB without a NUL")]
enum Program {
    File(i64),
    Named(Text),
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct AutoRecord {
    /// The end of the path of the program to record. Only `binary` takes it, and needs it.
    binary_name: Option<Program>,
    /// Its input files go on the CD. It must have no record, and gets none until one is committed.
    scenario_id: Option<i64>,
    /// What the CD starts: a file, a program in the guest, or a command.
    autorun_binary: Option<Program>,
    /// Command-line text, which carries its own quotes.
    autorun_args: Option<Vec<Text>>,
    autorun_files: Option<Vec<i64>>,
    /// Wall seconds to wait for the record to start: 300 by default, and 0 for ever.
    timeout_start: Option<f64>,
    /// Wall seconds after which it is stopped and saved: 60 by default, and 0 for never.
    timeout_record: Option<f64>,
}

/// What the recorder is to do.
struct Plan {
    /// Those of `retake-auto-record`, but for the file.
    arguments: Value,
    has_disc: bool,
}

impl AutoRecord {
    fn plan(&self, app: &App, database: &Connection) -> Result<Plan> {
        let (mut disc, mut arguments) = (Disc::default(), json!({}));
        if let Some(id) = self.scenario_id {
            let scenario = Scenario::get(app, database, "scenario_id", id)?;
            scenario.refuse_if_recorded("scenario_id")?;
            scenario.input_files().iter().try_for_each(|&file| disc.add(database, "scenario_id", file).map(drop))?;
        }
        disc.add_all(database, "autorun_files", self.autorun_files.as_deref().unwrap_or_default())?;
        for (field, program) in [("binary_name", &self.binary_name), ("autorun_binary", &self.autorun_binary)] {
            arguments[field.replace('_', "-")] = match program {
                Some(Program::File(id)) => disc.add(database, field, *id).map(|File { name, .. }| name)?.into(),
                Some(Program::Named(text)) if text.trim().is_empty() => {
                    return Err(Code::Invalid.at(field, "it is blank"));
                }
                Some(Program::Named(text)) => (**text).into(),
                None => continue,
            };
        }
        let last_part = arguments["binary-name"].as_str().and_then(|name| name.rsplit(['/', '\\']).next());
        if matches!(last_part, Some("" | "." | "..")) {
            return Err(Code::Invalid.at("binary_name", "it must end in the name of a file"));
        }
        let words: Vec<&str> = self.autorun_args.iter().flatten().map(|word| &**word).collect();
        if !words.is_empty() && self.autorun_binary.is_none() {
            return Err(Code::Invalid.at("autorun_args", "there is no autorun_binary to take them"));
        }
        for (field, span) in [("timeout_start", self.timeout_start), ("timeout_record", self.timeout_record)] {
            if let Some(span) = span {
                arguments[field.replace('_', "-")] =
                    http::seconds(field, span, MAX_TIMEOUT_SECONDS)?.as_secs_f64().into();
            }
        }
        (arguments["autorun-args"], arguments["autorun-files"]) = (words.into(), disc.for_child());
        // A QMP request has the same limit as ours, and needs room for the rest.
        if arguments.to_string().len() as u64 > MAX_BODY_BYTES - 1024 {
            return Err(Code::TooLarge.at("autorun_args", "with the names of the files, they take over 1 MiB"));
        }
        Ok(Plan { arguments, has_disc: self.autorun_binary.is_some() || !disc.is_empty() })
    }
}

/// Records a program from its entry point to its end.
#[utoipa::path(
    post, path = "/api/sessions/{id}/auto-record/binary", request_body = AutoRecord,
    responses((status = OK, body = Started)),
)]
async fn auto_record_binary(State(app): State<App>, Id(id): Id, Body(wish): Body<AutoRecord>) -> Result<Json<Started>> {
    match wish.binary_name {
        Some(_) => start(app, id, TaskType::AutoRecordBinary, &wish),
        None => Err(Code::Invalid.at("binary_name", "it is missing")),
    }
}

/// Records what the guest marks with assembly stubs.
#[utoipa::path(
    post, path = "/api/sessions/{id}/auto-record/asm-stub", request_body = AutoRecord,
    responses((status = OK, body = Started)),
)]
async fn auto_record_asm_stub(
    State(app): State<App>,
    Id(id): Id,
    Body(wish): Body<AutoRecord>,
) -> Result<Json<Started>> {
    match wish.binary_name {
        Some(_) => Err(Code::Invalid.at("binary_name", "stubs need none")),
        None => start(app, id, TaskType::AutoRecordAsmStub, &wish),
    }
}

fn start(app: App, id: i64, kind: TaskType, wish: &AutoRecord) -> Result<Json<Started>> {
    let session = super::live(&app, id)?;
    let ((task, work), plan) = app.store.change(|database| {
        let (plan, row) = (wish.plan(&app, database)?, database.get::<Session>("id", id)?);
        row.refuse_if_recording()?;
        let name = match ["binary-name", "autorun-binary"].map(|key| plan.arguments[key].as_str()) {
            [Some(binary), _] => format!("Record {binary}"),
            [None, Some(program)] => format!("Record the stubs of {program}"),
            [None, None] => "Record stubs".into(),
        };
        Ok((Work::create(&app, database, (kind, &name), Some(id), wish.scenario_id)?, plan))
    })?;
    tokio::spawn(Recorder { app, session, work }.run(plan));
    Ok(Json(Started { task }))
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Report {
    status: RecorderStatus,
    finished: bool,
    fail_reason: Option<String>,
}

struct Recorder {
    app: App,
    session: Arc<Live>,
    work: Work,
}

impl Recorder {
    async fn run(self, plan: Plan) {
        let session = self.session.clone();
        let ready = async { (session.machine().await, session.turn.lock().await) };
        let (machine, _turn) = tokio::select! {
            biased;
            outcome = self.interruption() => return self.work.finish(Ok(outcome)),
            ready = ready => ready,
        };
        let outcome = match machine {
            Some(machine) => self.record(&machine, plan).await,
            None => Ok(self.machine_ended().await),
        };
        self.work.finish(outcome);
    }

    async fn interruption(&self) -> Outcome {
        tokio::select! {
            outcome = self.work.cancelled() => outcome,
            () = self.session.stop.cancelled() => match self.app.stopping.is_cancelled() {
                true => self.work.cancelled().await,
                false => Outcome::aborted("the session was stopped"),
            },
        }
    }

    async fn machine_ended(&self) -> Outcome {
        Outcome::failure(self.session.ended().await.as_deref().unwrap_or("the guest switched its machine off"))
    }

    async fn record(&self, machine: &Machine, Plan { mut arguments, has_disc }: Plan) -> Result<Outcome> {
        let (draft, file) = machine.place.draft(RECORDING)?;
        arguments["file"] = file.into();
        let followed = tokio::select! {
            report = self.follow(machine, arguments) => report.map(Ok),
            outcome = self.interruption() => Ok(Err(outcome)),
        };
        // Whatever has happened, the next task must find no recorder, and the guest must see the next disc come.
        if !matches!(followed, Ok(Ok(_))) {
            let _ = machine.order("retake-auto-record-cancel", json!({})).await;
        }
        if has_disc {
            let _ = machine.order("retake-insert-files", json!({})).await;
        }
        let report = match followed {
            Ok(Ok(report)) => report,
            Ok(Err(interrupted)) => return Ok(interrupted),
            Err(error) if error.code != Code::Conflict => return Err(error),
            Err(_) => match self.machine_ended().await {
                // The recorder gives the file this name only when it is whole.
                _ if draft.path().join(RECORDING).exists() => {
                    Report { status: RecorderStatus::RecordCompleted, finished: true, fail_reason: None }
                }
                outcome => return Ok(outcome),
            },
        };
        let status = match report.status {
            RecorderStatus::RecordCompleted | RecorderStatus::RecordTimeout => TaskStatus::Success,
            RecorderStatus::Aborted => TaskStatus::Aborted,
            _ => TaskStatus::Failure,
        };
        let outcome =
            Outcome { status, recorder_status: Some(report.status), fail_reason: report.fail_reason, record_id: None };
        if status != TaskStatus::Success {
            return Ok(outcome);
        }
        // In one transaction, so that no crash leaves a record whose task has failed.
        let finish = |database: &Connection, record: Record| {
            let outcome = Outcome { record_id: Some(record.id), ..outcome };
            outcome.store(database, Some(self.work.id)).map(|()| outcome)
        };
        Record::keep(&self.app, draft.path(), Some(self.session.id), finish).await
    }

    async fn follow(&self, machine: &Machine, arguments: Value) -> Result<Report> {
        let mut status = RecorderStatus::NotReady;
        self.work.report(Some(status), None)?;
        machine.qmp.call("retake-auto-record", arguments).await?;
        loop {
            let report: Report =
                serde_json::from_value(machine.qmp.call("query-retake-auto-record", json!({})).await?)?;
            if report.finished {
                return Ok(report);
            }
            if std::mem::replace(&mut status, report.status) != status {
                self.work.report(Some(status), None)?;
            }
            tokio::time::sleep(POLL).await;
        }
    }
}
