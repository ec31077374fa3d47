//! Integer expressions, with C's operators and their precedence, and registers after a `$`. Arithmetic wraps at 64 bits.

use crate::error::{Refusal, Result, refuse};

pub(super) type Registers<'a> = &'a dyn Fn(&str) -> Option<u64>;
type Operator = (&'static str, fn(u64, u64) -> Option<u64>);

const MAX_DEPTH: usize = 64;
/// From the loosest to the tightest.
const LEVELS: [&[Operator]; 6] = [
    &[("|", |a, b| Some(a | b))],
    &[("^", |a, b| Some(a ^ b))],
    &[("&", |a, b| Some(a & b))],
    &[("<<", |a, b| Some(a.unbounded_shl(b.min(64) as u32))), (">>", |a, b| Some(a.unbounded_shr(b.min(64) as u32)))],
    &[("+", |a, b| Some(a.wrapping_add(b))), ("-", |a, b| Some(a.wrapping_sub(b)))],
    &[("*", |a, b| Some(a.wrapping_mul(b))), ("/", u64::checked_div), ("%", u64::checked_rem)],
];

/// The value of the expression that `text` starts with, and what follows it.
pub(super) fn evaluate<'a>(text: &'a str, registers: Registers) -> Result<(u64, &'a str)> {
    let mut parser = Parser { text, registers };
    Ok((parser.binary(0, 0)?, parser.text))
}

struct Parser<'a, 'r> {
    text: &'a str,
    registers: Registers<'r>,
}

impl<'a> Parser<'a, '_> {
    fn eat(&mut self, token: &str) -> bool {
        self.text.strip_prefix(token).map(|rest| self.text = rest.trim_start()).is_some()
    }

    fn word(&mut self) -> &'a str {
        let rest = self.text.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || c == '_' || c == '.');
        let word = &self.text[..self.text.len() - rest.len()];
        self.text = rest.trim_start();
        word
    }

    fn binary(&mut self, level: usize, depth: usize) -> Result<u64> {
        let Some(operators) = LEVELS.get(level) else { return self.operand(depth + 1) };
        let mut value = self.binary(level + 1, depth)?;
        while let Some((_, operate)) = operators.iter().find(|(token, _)| self.eat(token)) {
            value = operate(value, self.binary(level + 1, depth)?).ok_or_else(|| Refusal::new("division by zero"))?;
        }
        Ok(value)
    }

    fn operand(&mut self, depth: usize) -> Result<u64> {
        if depth > MAX_DEPTH {
            refuse(format!("an expression nests at most {MAX_DEPTH} deep"))
        } else if self.eat("+") {
            self.operand(depth + 1)
        } else if self.eat("-") {
            self.operand(depth + 1).map(u64::wrapping_neg)
        } else if self.eat("~") {
            self.operand(depth + 1).map(|value| !value)
        } else if self.eat("(") {
            let value = self.binary(0, depth)?;
            if self.eat(")") { Ok(value) } else { refuse("a closing parenthesis is missing") }
        } else if self.eat("$") {
            let name = self.word();
            (self.registers)(&name.to_lowercase()).ok_or_else(|| Refusal(format!("there is no register {name:?}")))
        } else if let [b'\'', character, b'\'', ..] = *self.text.as_bytes() {
            self.text = self.text[3..].trim_start();
            Ok(character.into())
        } else {
            self.number()
        }
    }

    fn number(&mut self) -> Result<u64> {
        let (rest, word) = (self.text, self.word());
        let (digits, radix) = match word.as_bytes() {
            [b'0', b'x' | b'X', ..] => (&word[2..], 16),
            [b'0', _, ..] => (word, 8),
            _ => (word, 10),
        };
        u64::from_str_radix(digits, radix).map_err(|_| Refusal(format!("expected a 64-bit number at {rest:?}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn value(text: &str) -> Result<(u64, &str)> {
        evaluate(text, &|name| (name == "cs").then_some(0xf000))
    }

    #[test]
    fn operators_bind_as_in_c() {
        assert_eq!(value("$CS*16 + 0xfff0 rest"), Ok((0xffff0, "rest")));
        assert_eq!(value("1 | 2 << 1 + 1 & ~(010 - 8)"), Ok((9, "")));
        assert_eq!(value("-1 >> 60 % 'a' 7"), Ok((15, "7")));
    }

    #[test]
    fn nonsense_is_refused() {
        let deep = "(".repeat(100_000);
        for text in ["1/0", "$xyz", "(1", "1+", "0x", "09", "99999999999999999999", "'é'", &deep] {
            assert!(value(text).is_err(), "{text}");
        }
    }
}
