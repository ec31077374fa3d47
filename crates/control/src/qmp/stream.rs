//! Cuts a stream into JSON values, which need no line ends between them. Bad JSON is dropped to the end of its line.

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
        for piece in bytes.split_inclusive(|&byte| byte == b'\n' || byte == RESET) {
            if !self.skipping_line {
                self.pending.extend(piece);
                // Only these can end a request, and parsing at every blank line would take quadratic time.
                if self.pending.len() <= piece.len() || piece.iter().any(|byte| !byte.is_ascii_whitespace()) {
                    self.parse(&mut requests);
                }
                if self.pending.len() > MAX_REQUEST_BYTES {
                    requests.push(self.give_up(format!("a request has at most {MAX_REQUEST_BYTES} bytes")));
                }
            }
            if piece.ends_with(b"\n") || piece.ends_with(&[RESET]) {
                self.skipping_line = false;
            }
        }
        requests
    }
}

impl JsonStream {
    fn parse(&mut self, requests: &mut Vec<Result<Value>>) {
        if self.pending.ends_with(&[RESET]) {
            // A string would take it in, and wait for more.
            self.pending.push(0);
        }
        let mut values = Deserializer::from_slice(&self.pending).into_iter();
        let failure = values.by_ref().try_for_each(|value| value.map(|value| requests.push(Ok(value)))).err();
        let used = values.byte_offset();
        match failure {
            Some(error) if !error.is_eof() => requests.push(self.give_up(format!("JSON parse error: {error}"))),
            _ => drop(self.pending.drain(..used)),
        }
    }

    fn give_up(&mut self, reason: String) -> Result<Value> {
        (self.pending, self.skipping_line) = (Vec::new(), true);
        refuse(reason)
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
    fn an_endless_request_is_refused_once() {
        let mut stream = JsonStream::default();
        let mut requests = stream.feed(b"{\"a\":\"");
        (0..40).for_each(|_| requests.extend(stream.feed(&[b'x'; 1 << 16])));
        requests.extend(stream.feed(b"\"}\n{}"));
        assert!(matches!(&requests[..], [Err(refusal), Ok(_)] if refusal.0.contains("at most")));
    }
}
