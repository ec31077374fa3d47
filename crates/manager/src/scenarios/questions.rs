//! Streams the answers of `retake events`, `trace` and the like, at the pace at which the client reads them.

use std::convert::Infallible;
use std::time::Duration;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::io::BufReader;
use tokio::process::ChildStdout;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::recorded;
use crate::child::{Child, Launch, read_line};
use crate::error::{Code, Error, Failure, Result};
use crate::http::{Id, Params, Routes, Segment};
use crate::records::Record;
use crate::{App, QUESTIONS_AT_ONCE};

/// Each with the options that it takes besides `from`, `to` and `count`.
const QUESTIONS: [(&str, &[&str]); 7] = [
    ("events", &[]),
    ("processes", &[]),
    ("syscalls", &["name", "pid", "bytes"]),
    ("accesses", &["address", "length", "physical", "address_space", "reads", "writes"]),
    ("trace", &[]),
    ("console", &["port"]),
    ("pcap", &[]),
];
const PATIENCE: Duration = Duration::from_secs(30);

pub fn routes() -> Routes {
    Routes::new().routes(routes!(ask_question))
}

/// These are the options of the commands.
#[derive(Deserialize, Serialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Options {
    from: Option<u64>,
    to: Option<u64>,
    /// Stops after so many rows.
    count: Option<u64>,
    name: Option<String>,
    pid: Option<u32>,
    bytes: Option<u32>,
    /// A number, or a symbol of the guest's kernel.
    address: Option<String>,
    length: Option<String>,
    physical: Option<bool>,
    address_space: Option<String>,
    reads: Option<bool>,
    writes: Option<bool>,
    /// Serial ports, with commas between them.
    port: Option<String>,
}

impl Options {
    fn words(&self, question: &str, record: &Record) -> Result<Vec<String>> {
        let known = QUESTIONS.iter().find(|(name, _)| *name == question);
        let (_, own) =
            known.ok_or_else(|| Code::NotFound.at("question", format!("there is none called {question:?}")))?;
        let steps = record.first_step as u64..=record.last_step as u64;
        for (field, step) in [("from", self.from), ("to", self.to)] {
            if step.is_some_and(|step| !steps.contains(&step) || Some(step) < self.from) {
                let (first, last) = (self.from.filter(|_| field == "to").unwrap_or(*steps.start()), steps.end());
                return Err(Code::Invalid.at(field, format!("it must be from {first} to {last}")));
            }
        }
        if question == "accesses" && self.address.is_none() {
            return Err(Code::Invalid.at("address", "it is missing"));
        }
        let mut words = vec!["--json".into()];
        for (field, value) in json!(self).as_object().into_iter().flatten() {
            let option = format!("--{}", field.replace('_', "-"));
            words.push(match value {
                Value::Null | Value::Bool(false) => continue,
                _ if field == "count" && question != "trace" => continue,
                _ if !["from", "to", "count"].iter().chain(*own).any(|taken| taken == field) => {
                    return Err(Code::Invalid.at(field, format!("{question} does not take it")));
                }
                Value::String(text) if text.contains('\0') => return Err(Code::Invalid.at(field, "it holds a NUL")),
                Value::String(text) => format!("{option}={text}"),
                Value::Bool(true) => option,
                number => format!("{option}={number}"),
            });
        }
        Ok(words)
    }
}

/// A command's refusal names the option that is at fault.
fn blame(error: Error) -> Error {
    let name = error.message.split("--").nth(1).and_then(|rest| rest.split([' ', ':', '\'']).next());
    let field = name.unwrap_or_default().replace('-', "_");
    let is_option = QUESTIONS.iter().any(|(_, own)| own.contains(&field.as_str()));
    let reason = error.message.trim_end_matches(" (see --help)").trim_start_matches(&format!("--{field}: "));
    if is_option { Code::Invalid.at(&field, reason) } else { error }
}

struct Answer {
    child: Child,
    rows: BufReader<ChildStdout>,
    rows_left: u64,
    _slot: OwnedSemaphorePermit,
}

impl Answer {
    /// The rows that are at hand, or none at the end.
    async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        let mut piece = Vec::new();
        while self.rows_left > 0 && (piece.is_empty() || self.rows.buffer().contains(&b'\n')) {
            let Some(line) = read_line(&mut self.rows).await? else {
                return self.child.finish().await.map(|()| None).map_err(blame);
            };
            piece.extend(line);
            self.rows_left -= 1;
        }
        Ok(Some(piece).filter(|piece| !piece.is_empty()))
    }
}

/// The rows of `retake QUESTION --json`, one a line. After a failure on the way, the last line is that of an error.
#[utoipa::path(
    get, path = "/api/scenarios/{id}/questions/{question}",
    params(Options, ("question" = String, Path, description =
        "events, processes, syscalls, accesses, trace, console or pcap")),
    responses((status = OK, content_type = "application/x-ndjson")),
)]
async fn ask_question(
    State(app): State<App>,
    Id(id): Id,
    Segment(question): Segment,
    Params(options): Params<Options>,
) -> Result<Response> {
    let (_, record) = recorded(&app, id)?;
    let launch = Launch { is_heard: true, ..record.command(&question, options.words(&question, &record)?) };
    let slot = timeout(PATIENCE, app.question_slots.clone().acquire_owned()).await;
    let slot = slot.map_err(|_| Code::Busy.because(format!("{QUESTIONS_AT_ONCE} questions are being answered")))?;
    let mut child = Child::start(&app, launch).await?;
    let (rows, rows_left) = (child.take_output()?, options.count.unwrap_or(u64::MAX));
    let mut answer = Answer { child, rows, rows_left, _slot: slot.map_err(Error::internal)? };
    let first = answer.next().await?;
    let rest = stream::unfold(first.is_some().then_some(answer), async |answer| {
        let mut answer = answer?;
        match answer.next().await {
            Ok(piece) => Some((piece?, Some(answer))),
            Err(error) => Some((format!("{}\n", json!(Failure { error })).into(), None)),
        }
    });
    let pieces = stream::iter(first).chain(rest).map(Ok::<_, Infallible>);
    Ok(([(CONTENT_TYPE, "application/x-ndjson")], axum::body::Body::from_stream(pieces)).into_response())
}
