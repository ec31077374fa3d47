//! Cuts a stream into JSON values, which need no line ends between them. Bad JSON is dropped to the end of its line.

use retake_host::BYTE_ORDER_MARK;
use serde_json::{Deserializer, Value};

use crate::client::Framer;
use crate::error::{Result, refuse};

const MAX_REQUEST_BYTES: usize = 1 << 20;
/// No JSON holds this byte. Clients send it to abandon what they have begun.
const RESET: u8 = 0xff;

#[derive(Default)]
pub(super) struct JsonStream {
    pending: Vec<u8>,
    skipping_line: bool,
}

impl Framer for JsonStream {
    type Request = Result<Value>;

    fn feed(&mut self, bytes: &[u8]) -> Vec<Result<Value>> {
        let mut requests = Vec::new();
        for mut piece in bytes.split_inclusive(|&byte| byte == RESET) {
            if self.skipping_line {
                self.skip_line(&mut piece);
            }
            let mut pending = std::mem::take(&mut self.pending);
            pending.extend(piece);
            let was_reset = piece.ends_with(&[RESET]);
            // A string would take the reset in, and wait for more. It cannot hold a line end.
            pending.extend(was_reset.then_some(b'\n'));
            let rest = self.parse(&pending, &mut requests).len();
            if rest > MAX_REQUEST_BYTES {
                requests.push(refuse(format!("a request has at most {MAX_REQUEST_BYTES} bytes")));
                self.skipping_line = !pending.ends_with(b"\n");
            } else {
                pending.drain(..pending.len() - rest);
                self.pending = pending;
            }
        }
        requests
    }
}

impl JsonStream {
    /// Returns what is incomplete. It is called once a read, since once a line would take quadratic time.
    fn parse<'a>(&mut self, mut text: &'a [u8], requests: &mut Vec<Result<Value>>) -> &'a [u8] {
        loop {
            let mark = BYTE_ORDER_MARK.as_bytes();
            text = text.trim_ascii_start();
            text = text.strip_prefix(mark).unwrap_or(text).trim_ascii_start();
            if mark.starts_with(text) {
                return text;
            }
            let mut values = Deserializer::from_slice(text).into_iter();
            match values.next() {
                Some(Ok(value)) => {
                    requests.push(Ok(value));
                    text = &text[values.byte_offset()..];
                }
                Some(Err(error)) if !error.is_eof() => {
                    requests.push(refuse(format!("JSON parse error: {error}")));
                    let lines = text.split_inclusive(|&byte| byte == b'\n').take(error.line() - 1);
                    let past_fault = lines.map(<[u8]>::len).sum::<usize>() + error.column();
                    text = text.get(past_fault.saturating_sub(1)..).unwrap_or_default();
                    self.skip_line(&mut text);
                }
                _ => return text,
            }
        }
    }

    fn skip_line(&mut self, text: &mut &[u8]) {
        let end = text.iter().position(|&byte| byte == b'\n' || byte == RESET);
        (*text, self.skipping_line) = (end.map_or(&[][..], |end| &text[end + 1..]), end.is_none());
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn values_and_errors_come_wherever_a_read_splits_them() {
        let text = b"{\"a\":\n1}{\"b\":\"}\"}\n{oops}\n{\"c\": \"open\xff {\"d\":[]}\r\n";
        for split in 0..text.len() {
            let mut stream = JsonStream::default();
            let requests = [stream.feed(&text[..split]), stream.feed(&text[split..])].concat();
            let values: Vec<_> = requests.into_iter().map(Result::ok).collect();
            assert_eq!(values, [Some(json!({"a": 1})), Some(json!({"b": "}"})), None, None, Some(json!({"d": []}))]);
        }
    }

    #[test]
    fn a_line_end_in_a_string_spoils_only_its_own_line() {
        let requests = JsonStream::default().feed(b"{\"a\n{}\n[1,\n2,,3]\n[]");
        let values: Vec<_> = requests.into_iter().map(Result::ok).collect();
        assert_eq!(values, [None, Some(json!({})), None, Some(json!([]))]);
    }

    #[test]
    fn an_endless_request_is_refused_once() {
        let mut stream = JsonStream::default();
        let mut requests = stream.feed(b"{\"a\":\"");
        (0..40).for_each(|_| requests.extend(stream.feed(&[b'x'; 1 << 16])));
        requests.extend(stream.feed(b"\"}\n{}"));
        assert!(matches!(&requests[..], [Err(refusal), Ok(_)] if refusal.0.contains("at most")));
    }
}
