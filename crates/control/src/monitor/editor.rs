//! Line editing over any byte stream whose other end is a terminal: Emacs keys, history and completion.

use retake_host::{BYTE_ORDER_MARK, stand_in};

use crate::client::Framer;

const MAX_LINE: usize = 4096;
const MAX_HISTORY: usize = 200;
const ESCAPE: u8 = 0x1b;
/// No key sends a longer sequence.
const MAX_SEQUENCE: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Key {
    Text(char),
    Enter,
    Tab,
    Backspace,
    Delete,
    Left,
    Right,
    Home,
    End,
    Older,
    Newer,
    EraseToEnd,
    EraseToStart,
    EraseWord,
    Abandon,
}

/// Turns bytes into keys.
#[derive(Default)]
pub(super) struct Keys {
    /// The start of an escape sequence or of a character.
    pending: Vec<u8>,
    after_return: bool,
}

impl Framer for Keys {
    type Request = Vec<Key>;

    fn feed(&mut self, bytes: &[u8]) -> Vec<Vec<Key>> {
        let mut keys = Vec::new();
        for &byte in bytes {
            if !(0x80..0xc0).contains(&byte) {
                keys.extend(self.stray_bytes());
            }
            keys.extend(self.key(byte));
        }
        vec![keys]
    }
}

impl Keys {
    /// Bytes that have made no character may be part of a file's name all the same.
    fn stray_bytes(&mut self) -> Vec<Key> {
        let is_stray = self.pending.first().is_some_and(|byte| !byte.is_ascii());
        self.pending.extract_if(.., |_| is_stray).map(|byte| Key::Text(stand_in(byte))).collect()
    }

    fn key(&mut self, byte: u8) -> Option<Key> {
        if std::mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n' {
            return None;
        }
        if byte.is_ascii_control() {
            self.pending.clear();
        }
        self.pending.push(byte);
        let key = match self.pending[..] {
            [ESCAPE] | [ESCAPE, b'[' | b'O'] => return None,
            [ESCAPE, .., b'0'..=b'9' | b';'] if self.pending.len() < MAX_SEQUENCE => return None,
            [ESCAPE, _, b'A'] | [0x10] => Some(Key::Older),
            [ESCAPE, _, b'B'] | [0x0e] => Some(Key::Newer),
            [ESCAPE, _, b'C'] | [0x06] => Some(Key::Right),
            [ESCAPE, _, b'D'] | [0x02] => Some(Key::Left),
            [ESCAPE, _, b'H'] | [ESCAPE, _, b'1' | b'7', b'~'] | [0x01] => Some(Key::Home),
            [ESCAPE, _, b'F'] | [ESCAPE, _, b'4' | b'8', b'~'] | [0x05] => Some(Key::End),
            [ESCAPE, _, b'3', b'~'] | [0x04] => Some(Key::Delete),
            [b'\r' | b'\n'] => Some(Key::Enter),
            [b'\t'] => Some(Key::Tab),
            [0x08 | 0x7f] => Some(Key::Backspace),
            [0x0b] => Some(Key::EraseToEnd),
            [0x15] => Some(Key::EraseToStart),
            [0x17] => Some(Key::EraseWord),
            [0x03] => Some(Key::Abandon),
            _ => match str::from_utf8(&self.pending) {
                Err(_) if !self.pending[0].is_ascii() && self.pending.len() < MAX_LINE => return None,
                Ok(BYTE_ORDER_MARK) => None,
                text => text.ok().and_then(|text| text.chars().next()).filter(|c| !c.is_control()).map(Key::Text),
            },
        };
        self.pending.clear();
        key
    }
}

/// A line that is neither shown nor remembered.
#[derive(Default)]
pub(super) struct HiddenLine(String);

impl HiddenLine {
    pub fn press(&mut self, key: Key) -> Option<String> {
        match key {
            Key::Text(character) if self.0.len() < MAX_LINE => self.0.push(character),
            Key::Backspace => drop(self.0.pop()),
            Key::EraseToStart | Key::Abandon => self.0.clear(),
            _ => {}
        }
        matches!(key, Key::Enter | Key::Abandon).then(|| std::mem::take(&mut self.0))
    }
}

pub(super) struct Editor {
    prompt: String,
    /// Gives the words that may follow the start of a line.
    completions: fn(&str) -> Vec<&'static str>,
    line: Vec<char>,
    cursor: usize,
    /// Characters have been dropped, so the line must not run.
    overlong: bool,
    history: Vec<Vec<char>>,
    /// How many lines back the one being edited came from.
    recalled: usize,
    echo: String,
}

impl Editor {
    pub fn new(prompt: String, completions: fn(&str) -> Vec<&'static str>) -> Self {
        let (line, history, echo) = Default::default();
        Self { prompt, completions, line, cursor: 0, overlong: false, history, recalled: 0, echo }
    }

    pub fn is_empty(&self) -> bool {
        self.line.is_empty()
    }

    pub fn prompt(&self) -> &str {
        &self.prompt
    }

    /// What the terminal has to be sent for the keys so far.
    pub fn take_echo(&mut self) -> String {
        std::mem::take(&mut self.echo)
    }

    /// Returns the line once it is entered.
    pub fn press(&mut self, key: Key) -> Option<String> {
        let (cursor, end) = (self.cursor, self.line.len());
        match key {
            Key::Text(character) => self.replace(cursor..cursor, &[character]),
            Key::Enter | Key::Abandon => return self.end_line(key == Key::Enter),
            Key::Tab => self.complete(),
            Key::Backspace => self.replace(cursor.saturating_sub(1)..cursor, &[]),
            Key::Delete => self.replace(cursor..end.min(cursor + 1), &[]),
            Key::Left => self.move_to(cursor.saturating_sub(1)),
            Key::Right => self.move_to(end.min(cursor + 1)),
            Key::Home => self.move_to(0),
            Key::End => self.move_to(end),
            Key::Older => self.recall((self.recalled + 1).min(self.history.len())),
            Key::Newer => self.recall(self.recalled.saturating_sub(1)),
            Key::EraseToEnd => self.replace(cursor..end, &[]),
            Key::EraseToStart => self.replace(0..cursor, &[]),
            Key::EraseWord => {
                let word_end = self.line[..cursor].iter().rposition(|&c| c != ' ').unwrap_or(0);
                self.replace(self.word_start(word_end)..cursor, &[]);
            }
        }
        None
    }

    fn end_line(&mut self, entered: bool) -> Option<String> {
        let (line, overlong) = (std::mem::take(&mut self.line), std::mem::take(&mut self.overlong));
        (self.cursor, self.recalled) = (0, 0);
        self.echo += "\r\n";
        if entered && overlong {
            self.echo += &format!("Error: a line has at most {MAX_LINE} characters\r\n");
        }
        if !entered || overlong {
            self.echo += &self.prompt;
            return None;
        }
        if !line.is_empty() && self.history.last() != Some(&line) {
            self.history.drain(..self.history.len().saturating_sub(MAX_HISTORY - 1));
            self.history.push(line.clone());
        }
        Some(line.into_iter().collect())
    }

    fn move_to(&mut self, place: usize) {
        self.echo.extend(std::iter::repeat_n('\x08', self.cursor.saturating_sub(place)));
        self.echo.extend(self.line.get(self.cursor..place).unwrap_or_default());
        self.cursor = place;
    }

    /// Leaves the cursor after the new text. Typing at the end of the line echoes nothing but the text.
    fn replace(&mut self, range: std::ops::Range<usize>, text: &[char]) {
        if self.line.len() - range.len() + text.len() > MAX_LINE {
            self.overlong = true;
            return;
        }
        self.move_to(range.start);
        self.line.splice(range.clone(), text.iter().copied());
        self.move_to(self.line.len());
        if range.len() > text.len() {
            self.echo += "\x1b[K";
        }
        self.move_to(range.start + text.len());
    }

    fn recall(&mut self, back: usize) {
        if std::mem::replace(&mut self.recalled, back) != back {
            let line = self.history.get(self.history.len() - back).cloned().unwrap_or_default();
            self.replace(0..self.line.len(), &line);
        }
    }

    fn word_start(&self, end: usize) -> usize {
        self.line[..end].iter().rposition(|&c| c == ' ').map_or(0, |space| space + 1)
    }

    fn complete(&mut self) {
        let start = self.word_start(self.cursor);
        let [before, typed] = [&self.line[..start], &self.line[start..self.cursor]].map(String::from_iter);
        let mut words = (self.completions)(&before);
        words.retain(|word| word.starts_with(&typed));
        let Some(first) = words.first() else { return };
        let is_shared = |&length: &usize| words.iter().all(|word| word.starts_with(&first[..length]));
        let shared = &first[..(0..=first.len()).rfind(is_shared).unwrap_or(0)];
        if words.len() == 1 || shared.len() > typed.len() {
            let text: Vec<_> = shared.chars().chain((words.len() == 1).then_some(' ')).collect();
            return self.replace(start..self.cursor, &text);
        }
        self.echo += &format!("\r\n{}\r\n{}", words.join("  "), self.prompt);
        let cursor = std::mem::take(&mut self.cursor);
        self.move_to(self.line.len());
        self.move_to(cursor);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The lines entered, and the echo.
    fn type_in(bytes: &[u8]) -> (Vec<String>, String) {
        let (mut keys, mut editor) = (Keys::default(), Editor::new("> ".into(), |_| vec!["savevm", "stop", "status"]));
        let lines = bytes.iter().filter_map(|&byte| editor.press(keys.key(byte)?)).collect();
        (lines, editor.take_echo())
    }

    #[test]
    fn keys_edit_the_line() {
        for (typed, line) in [
            ("ac\x1b[Db\r\n", "abc"),
            ("bé\x7f\x01a\x05c\n", "abc"),
            ("one two  \x17three\r", "one three"),
            ("abcd\x02\x02\x0b\x1b[H\x1b[3~\r", "b"),
            ("junk\x03ab\x1b[1;5Dc\x02\x15\r", "c"),
            ("sa\tx\r", "savevm x"),
            ("st\to\t\r", "stop "),
        ] {
            assert_eq!(type_in(typed.as_bytes()).0, [line], "{typed:?}");
        }
    }

    #[test]
    fn history_goes_both_ways() {
        assert_eq!(type_in(b"a\rb\r\x1b[A\x1b[A\x1b[A\r\x10\x10\x0ec\r").0, ["a", "b", "a", "ac"]);
    }

    #[test]
    fn plain_typing_is_echoed_plainly() {
        assert_eq!(type_in(b"info\xff\x00 x\r").1, "info x\r\n");
    }

    #[test]
    fn an_overlong_line_does_not_run() {
        let (lines, echo) = type_in(&[&[b'x'; MAX_LINE + 1][..], b"\rok\r"].concat());
        assert!(lines == ["ok"] && echo.contains("at most"));
    }
}
