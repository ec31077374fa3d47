//! A client of a child's QMP server.

use std::sync::Arc;

use serde_json::{Value, json};
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::sync::Mutex;

use crate::child::{Workplace, read_line};
use crate::error::{Code, Error, Result};

#[derive(Clone)]
pub struct Qmp(Arc<Mutex<BufReader<UnixStream>>>);

impl Qmp {
    pub async fn greet(stream: UnixStream) -> Result<Self> {
        let qmp = Self(Arc::new(Mutex::new(BufReader::new(stream))));
        qmp.call("qmp_capabilities", json!({})).await?;
        Ok(qmp)
    }

    /// A refusal is [`Code::Invalid`], and a machine that is gone [`Code::Conflict`].
    pub async fn call(&self, command: &str, arguments: Value) -> Result<Value> {
        let request = format!("{}\n", json!({"execute": command, "arguments": arguments}));
        let mut stream = self.0.clone().lock_owned().await;
        // A caller that gives up must not leave its answer to the next.
        tokio::spawn(async move { exchange(&mut stream, &request).await }).await?
    }

    pub async fn screenshot(&self, place: &Workplace) -> Result<Vec<u8>> {
        const FILE: &str = "screen.png";
        let (draft, name) = place.draft(FILE)?;
        self.call("screendump", json!({"filename": name, "format": "png"})).await.map_err(as_conflict)?;
        Ok(tokio::fs::read(draft.path().join(FILE)).await?)
    }
}

/// A machine says this itself of a request that it can no longer serve.
const ENDED: &str = "the machine has ended";

/// For commands whose arguments are the server's own, so that a refusal is about the machine's state.
pub fn as_conflict(error: Error) -> Error {
    if error.code == Code::Invalid { Code::Conflict.because(error.message) } else { error }
}

async fn exchange(stream: &mut BufReader<UnixStream>, request: &str) -> Result<Value> {
    let gone = || Code::Conflict.because(ENDED);
    stream.write_all(request.as_bytes()).await.map_err(|_| gone())?;
    loop {
        let line = read_line(stream).await.ok().flatten().ok_or_else(gone)?;
        let mut message: Value = serde_json::from_slice(&line)?;
        if let Some(answer) = message.get_mut("return") {
            return Ok(answer.take());
        }
        if let Some(text) = message["error"]["desc"].as_str() {
            return Err(refusal(text));
        }
    }
}

/// A refusal that is about one argument starts with its name in quotes.
fn refusal(text: &str) -> Error {
    match text.strip_prefix('"').and_then(|rest| rest.split_once("\" ")) {
        Some((field, reason)) => Code::Invalid.at(field, reason),
        None if text == "interrupted" => Code::Conflict.because("it was cancelled"),
        None if text == ENDED => Code::Conflict.because(text),
        None => Code::Invalid.because(text),
    }
}
