//! Views: each page and each script that explores a record has a position of its own in it.

mod pool;

use axum::Json;
use axum::extract::State;
use axum::response::Response;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

pub use self::pool::Views;
use crate::error::{Code, Result};
use crate::http::{self, Body, Id, Message, Params, Routes, Segment};
use crate::qmp::Qmp;
use crate::{App, scenarios};

/// The QMP commands that clients may give, without their `retake-`. None of them takes a path.
const COMMANDS: [&str; 10] =
    ["position", "seek", "step", "registers", "read", "search", "find-access", "disassemble", "console", "symbol"];

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(open_view))
        .routes(routes!(close_view))
        .routes(routes!(cancel_view))
        .routes(routes!(get_moment))
        .routes(routes!(get_view_screen))
        .routes(routes!(ask_view))
}

#[derive(Deserialize, IntoParams, ToSchema)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct At {
    /// Goes there first.
    step: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct OpenView {
    id: i64,
    scenario_id: i64,
    /// As the command `position` answers.
    #[schema(value_type = Object)]
    position: Value,
}

async fn ask(qmp: &Qmp, command: &str, arguments: Value) -> Result<Value> {
    qmp.call(&format!("retake-{command}"), arguments).await
}

fn without_nulls(mut arguments: Map<String, Value>) -> Value {
    arguments.retain(|_, value| !value.is_null());
    arguments.into()
}

#[utoipa::path(post, path = "/api/scenarios/{id}/views", request_body = At, responses((status = OK, body = OpenView)))]
async fn open_view(State(app): State<App>, Id(scenario_id): Id, Body(at): Body<At>) -> Result<Json<OpenView>> {
    let (id, view) = app.views.open(scenario_id, scenarios::recorded(&app, scenario_id)?.1);
    let position = view.with(app.clone(), at.step, async |qmp, _| ask(&qmp, "position", json!({})).await).await;
    if position.is_err() {
        app.views.close(id).await;
    }
    Ok(Json(OpenView { id, scenario_id, position: position? }))
}

#[utoipa::path(delete, path = "/api/views/{id}", responses((status = OK, body = Message)))]
async fn close_view(State(app): State<App>, Id(id): Id) -> Result<Json<Message>> {
    app.views.get(id)?;
    app.views.close(id).await;
    Ok(Message::of("the view is closed"))
}

/// Interrupts the seek or the search that is at work. The view stays at a valid position on the way.
#[utoipa::path(post, path = "/api/views/{id}/cancel", responses((status = OK, body = Message)))]
async fn cancel_view(State(app): State<App>, Id(id): Id) -> Result<Json<Message>> {
    app.views.get(id)?.cancel().await;
    Ok(Message::of("the view is idle"))
}

/// The body and the answer are the arguments and the result of the QMP command `retake-COMMAND`.
#[utoipa::path(
    post, path = "/api/views/{id}/{command}", request_body = Object, responses((status = OK, body = Value)),
    params(At, ("command" = String, Path, description =
        "position, seek, step, registers, read, search, find-access, disassemble, console or symbol")),
)]
async fn ask_view(
    State(app): State<App>,
    Id(id): Id,
    Segment(command): Segment,
    Params(at): Params<At>,
    Body(arguments): Body<Map<String, Value>>,
) -> Result<Json<Value>> {
    if !COMMANDS.contains(&command.as_str()) {
        return Err(Code::NotFound.at("command", format!("{command:?} is none of {}", COMMANDS.join(", "))));
    }
    // A sleeping view then wakes at its target, and not first where it was.
    let target = arguments.get("step").and_then(Value::as_u64).filter(|_| command == "seek" && arguments.len() == 1);
    let work = async move |qmp, _| ask(&qmp, &command, without_nulls(arguments)).await;
    app.views.get(id)?.with(app, target.or(at.step), work).await.map(Json)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct MomentWish {
    /// Goes there first.
    step: Option<u64>,
    /// How many to disassemble from the pc: 32 by default.
    instructions: Option<u64>,
    /// How much of the end of the console: 16 KiB by default. 0 leaves it out, which spares a replay of all before.
    console_bytes: Option<u64>,
    /// The arguments of the command `read`.
    #[schema(value_type = Option<Object>)]
    memory: Option<Map<String, Value>>,
    /// Whether to give the registers of the step before too.
    previous_registers: Option<bool>,
}

/// Each part is as the command of its name answers.
#[derive(Serialize, ToSchema)]
struct Moment {
    position: Value,
    registers: Value,
    previous_registers: Option<Value>,
    disassembly: Value,
    console: Option<Value>,
    memory: Option<Value>,
}

impl MomentWish {
    /// With `is_one_short`, the replay is a step before the moment.
    async fn fulfil(self, qmp: &Qmp, is_one_short: bool) -> Result<Moment> {
        let mut previous_registers = None;
        if is_one_short {
            previous_registers = Some(ask(qmp, "registers", json!({})).await?);
            ask(qmp, "step", json!({})).await?;
        }
        let part = async |field: &str, command, arguments| {
            let answer = ask(qmp, command, arguments).await;
            answer.map_err(|error| if error.code == Code::Invalid { error.code.at(field, error) } else { error })
        };
        Ok(Moment {
            position: ask(qmp, "position", json!({})).await?,
            registers: ask(qmp, "registers", json!({})).await?,
            previous_registers,
            disassembly: part("instructions", "disassemble", json!({"count": self.instructions.unwrap_or(32)})).await?,
            console: match self.console_bytes.unwrap_or(16 << 10) {
                0 => None,
                size => Some(part("console_bytes", "console", json!({"size": size})).await?),
            },
            memory: match self.memory {
                Some(range) => Some(part("memory", "read", without_nulls(range)).await?),
                None => None,
            },
        })
    }
}

/// A seek, and all that a page shows of a position but for the screen, in one answer.
#[utoipa::path(
    post, path = "/api/views/{id}/moment", params(At), request_body = MomentWish,
    responses((status = OK, body = Moment)),
)]
async fn get_moment(
    State(app): State<App>,
    Id(id): Id,
    Params(at): Params<At>,
    Body(wish): Body<MomentWish>,
) -> Result<Json<Moment>> {
    let (view, step) = (app.views.get(id)?, wish.step.or(at.step));
    let (first, last) = (view.record.first_step as u64, view.record.last_step as u64);
    let has_previous = move |step: &u64| wish.previous_registers == Some(true) && (first + 1..=last).contains(step);
    // Going to the step before, and then on, takes one seek and not two.
    let before = step.filter(has_previous).map(|step| step - 1);
    let work = async move |qmp: Qmp, _| {
        let mut is_one_short = before.is_some();
        if step.is_none() && ask(&qmp, "position", json!({})).await?["step"].as_u64().filter(has_previous).is_some() {
            is_one_short = ask(&qmp, "step", json!({"count": -1})).await.map(|_| true)?;
        }
        wish.fulfil(&qmp, is_one_short).await
    };
    view.with(app, before.or(step), work).await.map(Json)
}

#[utoipa::path(get, path = "/api/views/{id}/screen.png", params(At), responses((status = OK, content_type = "image/png")))]
async fn get_view_screen(State(app): State<App>, Id(id): Id, Params(at): Params<At>) -> Result<Response> {
    let view = app.views.get(id)?;
    if !view.record.has_screen {
        return Err(Code::Conflict.at("id", "the recorded machine has no screen"));
    }
    view.with(app, at.step, async |qmp: Qmp, place| qmp.screenshot(&place).await).await.map(http::png)
}
