//! The web pages, which are built into the program.

use std::borrow::Cow;

use axum::http::header::CONTENT_TYPE;
use axum::http::{Method, Uri};
use axum::response::{IntoResponse, Response};

use crate::error::{Code, Result};

static FILES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/pages.rs"));

pub async fn serve(method: Method, uri: Uri) -> Result<Response> {
    let name = Some(uri.path().trim_start_matches('/')).filter(|name| !name.is_empty()).unwrap_or("index.html");
    let contents = contents(name).filter(|_| method.is_safe());
    let contents = contents.ok_or_else(|| Code::NotFound.because("there is no such route"))?;
    let kind = match name.rsplit('.').next().unwrap_or_default() {
        "html" => "text/html; charset=utf-8",
        "js" => "text/javascript; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "txt" => "text/plain; charset=utf-8",
        "svg" => "image/svg+xml",
        "png" => super::PNG,
        "woff2" => "font/woff2",
        _ => "application/octet-stream",
    };
    Ok(([(CONTENT_TYPE, kind)], contents).into_response())
}

/// A debug build can serve a folder instead, for work on the pages.
fn contents(name: &str) -> Option<Cow<'static, [u8]>> {
    match std::env::var_os("RETAKE_WEB_DIR").filter(|_| cfg!(debug_assertions)) {
        Some(_) if name.contains("..") => None,
        Some(folder) => std::fs::read(std::path::Path::new(&folder).join(name)).ok().map(Cow::Owned),
        None => FILES.iter().find(|(known, _)| *known == name).map(|(_, contents)| Cow::Borrowed(*contents)),
    }
}
