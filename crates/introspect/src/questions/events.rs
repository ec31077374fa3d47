//! The inputs, as the log has them.

use std::borrow::Cow;
use std::fmt;

use ciborium::Value as Cbor;
use retake_machine::{Input, Step};
use serde::Serialize;

use super::{Flow, Questions, Result, proceed};
use crate::decode::Value;
use crate::text::as_object;
use crate::{Hex, HexBytes, Text};

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct InputEvent {
    pub step: Step,
    /// The name that the recording's format has for this kind, such as `serial` or `key`.
    pub kind: String,
    #[serde(flatten, serialize_with = "as_object")]
    pub details: Vec<(Cow<'static, str>, Value)>,
    #[serde(skip)]
    pub input: Input,
}

impl Questions<'_> {
    /// Nothing is replayed for it.
    pub fn events(&mut self, mut take: impl FnMut(InputEvent) -> Flow) -> Result {
        let (from, to) = (self.survey.from(), self.survey.to());
        for entry in self.survey.source().inputs(from) {
            let (step, input) = entry?;
            if step >= to {
                break;
            }
            proceed(take(InputEvent::new(step, input)))?;
            proceed((self.progress)(step - from, to - from))?;
        }
        Ok(())
    }
}

impl InputEvent {
    fn new(step: Step, input: Input) -> Self {
        let (kind, stored) = match Cbor::serialized(&input).map(|stored| value(&stored)) {
            Ok(Value::Fields(mut variant)) if variant.len() == 1 => variant.remove(0),
            Ok(Value::Symbolic(kind)) => (kind, Value::fields([])),
            _ => ("unknown".into(), Value::fields([])),
        };
        let number = |number: u64| Value::Number(number as i64);
        let details = match &input {
            Input::Serial { port, bytes } => {
                Value::fields([("port", number((*port).into())), ("text", Value::Text(Text(bytes.clone()), false))])
            }
            Input::Wake { after } => Value::fields([("after_nanoseconds", number(after.as_nanos()))]),
            Input::StepCost { cost } => Value::fields([("picoseconds", number(cost.times(1000).as_nanos()))]),
            Input::WriteRegister { processor, name, value } => Value::fields([
                ("processor", number((*processor).into())),
                ("name", Value::Text(Text(name.clone().into()), false)),
                ("value", Value::symbolic(Hex(*value).to_string())),
            ]),
            _ => stored,
        };
        let details = if let Value::Fields(fields) = details { fields } else { vec![("value".into(), details)] };
        Self { step, kind: kind.into(), details, input }
    }
}

fn value(stored: &Cbor) -> Value {
    match stored {
        Cbor::Integer(number) => {
            let number = i128::from(*number);
            i64::try_from(number).map_or(Value::hex(number as u64), Value::Number)
        }
        Cbor::Bool(flag) => Value::Flag(*flag),
        Cbor::Bytes(bytes) => Value::symbolic(HexBytes(bytes.clone()).to_string()),
        Cbor::Text(name) if name.bytes().all(|byte| byte.is_ascii_graphic()) => Value::symbolic(name.clone()),
        Cbor::Text(text) => Value::Text(Text(text.clone().into()), false),
        Cbor::Array(items) => Value::List(items.iter().map(value).collect()),
        Cbor::Map(members) => {
            let member = |(name, stored): &(Cbor, Cbor)| Some((name.as_text()?.to_owned().into(), value(stored)));
            Value::Fields(members.iter().filter_map(member).collect())
        }
        _ => Value::Address(0),
    }
}

/// The details alone, with frames and sound cut short.
impl fmt::Display for InputEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const DIGITS: usize = 64;
        crate::decode::write_list(f, ["", ""], &self.details, |(name, value), f| match value {
            Value::Symbolic(digits) if digits.len() > DIGITS => write!(f, "{name}={digits:.DIGITS$}..."),
            _ => write!(f, "{name}={value}"),
        })
    }
}
