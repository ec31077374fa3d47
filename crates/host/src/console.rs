//! Standard input and output as a guest's console, shared with the monitor through QEMU's Ctrl-a keys.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::thread;

use crate::inbox::read_each;
use crate::terminal::RawMode;
use crate::{CharDevice, Inbox, Outbox};

const CTRL_A: u8 = 0x01;
const CTRL_C: u8 = 0x03;
const HELP: &str = "
Ctrl-a h       show these keys
Ctrl-a x       quit
Ctrl-a b       send a break
Ctrl-a c       switch between the guest and the monitor
Ctrl-a Ctrl-a  send Ctrl-a itself
";

#[derive(Clone, Copy, Debug)]
pub struct ConsoleMode {
    /// Standard input goes to the guest. Otherwise only a terminal is read, for its keys.
    pub input: bool,
    /// Ctrl-a starts a command.
    pub escapes: bool,
    /// Ctrl-C and Ctrl-Z signal this process instead of reaching the guest.
    pub signals: bool,
}

impl ConsoleMode {
    /// Every key reaches the guest and Ctrl-a starts a command, if a person is typing. Piped input passes unchanged.
    pub fn interactive() -> Self {
        Self { input: true, escapes: io::stdin().is_terminal(), signals: false }
    }

    /// For a guest that takes no input. The terminal is still raw, or its answers to the guest's queries would show.
    pub fn watching() -> Self {
        Self { input: false, escapes: true, signals: true }
    }
}

/// While it lives, a terminal on standard input is raw.
pub struct Console {
    pub guest: CharDevice,
    /// What is typed after Ctrl-a c, starting with a Ctrl-C so that a prompt appears.
    pub monitor: CharDevice,
    _raw: Option<RawMode>,
}

impl Console {
    /// `quit` is called for Ctrl-a x.
    pub fn open(mode: ConsoleMode, quit: impl Fn() + Send + 'static) -> io::Result<Self> {
        let output = CharDevice::standard_output()?.output;
        let input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        let console = Self {
            guest: CharDevice { input: Inbox::default(), output: output.clone() },
            monitor: CharDevice { input: Inbox::default(), output: output.clone() },
            _raw: RawMode::enter(mode.signals),
        };
        if !mode.input && !input.is_terminal() {
            return Ok(console);
        }
        let guest = if mode.input { console.guest.input.clone() } else { Inbox::default() };
        let ends = [guest, console.monitor.input.clone()];
        let mut keys = Keys { ends, focus: 0, escaped: false, output, quit };
        thread::Builder::new().name("console".into()).spawn(move || {
            read_each(input, |bytes| if mode.escapes { keys.press(bytes) } else { keys.ends[0].push(bytes) });
            keys.ends.iter().for_each(Inbox::end);
        })?;
        Ok(console)
    }
}

struct Keys<Quit> {
    /// The guest, then the monitor.
    ends: [Inbox; 2],
    focus: usize,
    escaped: bool,
    output: Outbox,
    quit: Quit,
}

impl<Quit: Fn()> Keys<Quit> {
    fn press(&mut self, mut bytes: &[u8]) {
        while let Some(&key) = bytes.first() {
            let mut used = 1;
            if std::mem::take(&mut self.escaped) {
                self.command(key);
            } else if key == CTRL_A {
                self.escaped = true;
            } else {
                used = bytes.iter().position(|&byte| byte == CTRL_A).unwrap_or(bytes.len());
                self.ends[self.focus].push(&bytes[..used]);
            }
            bytes = &bytes[used..];
        }
    }

    fn command(&mut self, key: u8) {
        match key {
            b'x' => (self.quit)(),
            b'h' | b'?' => self.output.send(HELP.replace('\n', "\r\n").as_bytes()),
            b'b' => self.ends[0].push_break(),
            b'c' => {
                self.focus ^= 1;
                match self.focus {
                    0 => self.output.send(b"\r\n"),
                    _ => self.ends[1].push(&[CTRL_C]),
                }
            }
            CTRL_A => self.ends[self.focus].push(&[CTRL_A]),
            other => self.ends[self.focus].push(&[CTRL_A, other]),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;
    use crate::Received::{Break, Bytes};

    #[test]
    fn escapes_work_wherever_a_read_splits_them() {
        let typed = b"a\x01\x01b\x01q\x01b\x01cinfo\x01cz\x01x";
        for split in 0..typed.len() {
            let quits = Cell::new(0);
            let (ends, output) = (Default::default(), Outbox::new(io::sink()));
            let mut keys = Keys { ends, focus: 0, escaped: false, output, quit: || quits.set(quits.get() + 1) };
            keys.press(&typed[..split]);
            keys.press(&typed[split..]);
            let guest: Vec<_> = std::iter::from_fn(|| keys.ends[0].pop(99)).collect();
            assert_eq!(guest, [Bytes(b"a\x01b\x01q".to_vec()), Break, Bytes(b"z".to_vec())]);
            assert_eq!(keys.ends[1].pop(99), Some(Bytes(b"\x03info".to_vec())));
            assert_eq!(quits.get(), 1);
        }
    }
}
