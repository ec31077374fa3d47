//! The routes as a whole, and what they have in common.

mod answer;
mod listener;
mod page;
mod pages;
mod request;

use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::{Json, Router};
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::{OpenApi, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

pub use self::answer::{Message, PNG, download, png};
pub use self::listener::Listener;
pub use self::page::{Filter, Listing, Page, Paging, Search};
pub use self::request::{Body, Id, MAX_BODY_BYTES, Name, Params, Segment, Text, next_piece, refuse_if_longer, seconds};
use crate::error::{Code, Failure, Result};
use crate::{App, access, files, live_snapshots, records, scenarios, sessions, tasks, views, vms};

pub type Routes = OpenApiRouter<App>;

#[derive(OpenApi)]
#[openapi(info(title = "retake's Project Manager"), components(schemas(Failure)))]
struct Description;

pub fn router(app: &App) -> Router {
    // These change things in several steps, and must not stop halfway because the client has left.
    let lasting = [files::routes, vms::routes, live_snapshots::routes, sessions::routes, records::routes]
        .into_iter()
        .chain([tasks::routes, scenarios::routes, access::routes] as [fn() -> Routes; 3])
        .fold(Routes::new(), |all, routes| all.merge(routes()))
        .layer(middleware::from_fn(run_to_the_end));
    let (api, description) = Routes::with_openapi(Description::openapi())
        .merge(lasting)
        .merge(sessions::console_routes())
        .merge(views::routes())
        .routes(routes!(get_server))
        .split_for_parts();
    let description = Json(complete(json!(description)));
    api.route("/api/openapi.json", axum::routing::get(async move || description))
        .fallback(pages::serve)
        .method_not_allowed_fallback(async || Code::Method.because("this route does not take that method"))
        .layer(middleware::from_fn_with_state(app.clone(), access::guard))
        .layer(middleware::map_request(request::drain_when_dropped))
        .with_state(app.clone())
}

async fn run_to_the_end(request: Request, next: Next) -> Result<Response> {
    if request.method().is_safe() { Ok(next.run(request).await) } else { Ok(tokio::spawn(next.run(request)).await?) }
}

/// Adds to the OpenAPI description what holds for every route.
fn complete(mut description: Value) -> Value {
    let failure = json!({"application/json": {"schema": {"$ref": "#/components/schemas/Failure"}}});
    let id = json!({"name": "id", "in": "path", "required": true, "schema": {"type": "integer", "format": "int64"}});
    for (path, item) in description["paths"].as_object_mut().into_iter().flatten() {
        for operation in item.as_object_mut().into_iter().flat_map(|methods| methods.values_mut()) {
            for response in operation["responses"].as_object_mut().into_iter().flat_map(|all| all.values_mut()) {
                response["description"] = "A success".into();
            }
            operation["responses"]["default"] = json!({"description": "A refusal or a failure", "content": failure});
            operation["tags"] = json!([path.split('/').nth(2)]);
        }
        if path.contains("{id}") {
            item["parameters"] = json!([id]);
        }
    }
    description["components"]["securitySchemes"] = json!({"basic": {"type": "http", "scheme": "basic"}});
    description["security"] = json!([{"basic": []}]);
    description
}

#[derive(Serialize, ToSchema)]
struct About {
    version: &'static str,
    machines_running: usize,
    machines_queued: usize,
    limits: StatedLimits,
}

#[derive(Serialize, ToSchema)]
struct StatedLimits {
    machines: usize,
    views: usize,
    upload_bytes: u64,
    body_bytes: u64,
    name_bytes: usize,
    page_items: u32,
}

/// The server's version, load and limits.
#[utoipa::path(get, path = "/api/server", responses((status = OK, body = About)))]
async fn get_server(State(app): State<App>) -> Json<About> {
    let (machines_running, machines_queued) = app.sessions.running_and_queued();
    let limits = StatedLimits {
        machines: app.limits.machines,
        views: app.limits.views,
        upload_bytes: app.limits.upload_bytes,
        body_bytes: MAX_BODY_BYTES,
        name_bytes: Name::MAX_BYTES,
        page_items: Paging::MAX_ITEMS,
    };
    Json(About { version: env!("CARGO_PKG_VERSION"), machines_running, machines_queued, limits })
}
