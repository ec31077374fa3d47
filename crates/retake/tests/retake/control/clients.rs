//! The other ends: gdb at its prompt, a QMP client, and a bare socket.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::{Folder, Running, wait_until};

pub struct Wire(BufReader<UnixStream>);

impl Wire {
    pub fn connect(folder: &Folder, name: &str) -> Self {
        let mut stream = None;
        wait_until(
            || format!("the socket {name}"),
            || UnixStream::connect(folder.path(name)).map(|s| stream = Some(s)).is_ok(),
        );
        let stream = stream.unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// What comes up to and with `end`, or up to the end of the stream.
    pub fn read_until(&mut self, end: u8) -> String {
        let mut bytes = Vec::new();
        self.0.read_until(end, &mut bytes).unwrap();
        String::from_utf8(bytes).unwrap()
    }

    pub fn send_packet(&mut self, body: &str) {
        self.send(format!("${body}#{:02x}", body.bytes().fold(0, u8::wrapping_add)));
    }

    pub fn packet(&mut self, body: &str) -> String {
        self.send_packet(body);
        self.read_until(b'$');
        self.read_until(b'#').trim_end_matches('#').into()
    }
}

pub struct Qmp {
    pub wire: Wire,
    events: Vec<Value>,
}

impl Qmp {
    pub fn greeted(folder: &Folder) -> Self {
        let mut qmp = Self { wire: Wire::connect(folder, "qmp"), events: Vec::new() };
        assert_eq!(qmp.message()["QMP"]["capabilities"], json!([]));
        qmp
    }

    pub fn connect(folder: &Folder) -> Self {
        let mut qmp = Self::greeted(folder);
        qmp.call("qmp_capabilities", json!({}));
        qmp
    }

    fn message(&mut self) -> Value {
        serde_json::from_str(&self.wire.read_until(b'\n')).unwrap()
    }

    pub fn answer(&mut self) -> Value {
        loop {
            match self.message() {
                event if event.get("event").is_some() => self.events.push(event),
                answer => return answer,
            }
        }
    }

    pub fn request(&mut self, command: &str, arguments: Value) -> Value {
        self.wire.send(json!({"execute": command, "arguments": arguments}).to_string());
        self.answer()
    }

    #[track_caller]
    pub fn call(&mut self, command: &str, arguments: Value) -> Value {
        let answer = self.request(command, arguments);
        answer.get("return").unwrap_or_else(|| panic!("{command}: {answer}")).clone()
    }

    /// Passes over other events.
    pub fn event(&mut self, name: &str) -> Value {
        loop {
            let event = if self.events.is_empty() { self.message() } else { self.events.remove(0) };
            if event["event"] == name {
                return event;
            }
        }
    }

    pub fn monitor(&mut self, line: &str) -> String {
        self.call("human-monitor-command", json!({"command-line": line})).as_str().unwrap().trim_end().into()
    }

    pub fn position(&mut self) -> u64 {
        self.call("query-replay", json!({}))["icount"].as_u64().unwrap()
    }

    pub fn seek(&mut self, step: u64) {
        self.call("replay-seek", json!({"icount": step}));
        wait_until(|| format!("step {step}"), || self.call("query-status", json!({}))["running"] == false);
        assert_eq!(self.position(), step);
    }
}

pub struct Gdb(pub Running);

impl Gdb {
    pub fn connect(folder: &Folder, symbols: &str) -> Self {
        Self::start("gdb", folder, symbols)
    }

    pub fn start(program: &str, folder: &Folder, symbols: &str) -> Self {
        drop(Wire::connect(folder, "gdb"));
        let mut gdb =
            Self(Running::start(folder.program("sh").args(["-c", &format!("exec {program} -q -nx {symbols} 2>&1")])));
        gdb.run("set prompt\nset confirm off\nset width 0\nset height 0\nset remotetimeout 120");
        let greeting = gdb.run("target remote ./gdb");
        assert!(greeting.contains("Remote debugging using") && !greeting.contains("escription"), "{greeting}");
        gdb
    }

    /// What the commands print.
    pub fn run(&mut self, commands: &str) -> String {
        self.0.send(format!("{commands}\n"));
        self.output()
    }

    pub fn output(&mut self) -> String {
        self.0.send("echo <done>\\n\n");
        self.0.expect("<done>\n").trim().into()
    }

    #[track_caller]
    pub fn expect(&mut self, commands: &str, text: &str) {
        let output = self.run(commands);
        assert!(output.contains(text), "{commands:?} printed {output:?}, without {text:?}");
    }

    #[track_caller]
    pub fn value(&mut self, expression: &str) -> u64 {
        let output = self.run(&format!("output/u (unsigned long) ({expression})"));
        output.parse().unwrap_or_else(|_| panic!("{expression}: {output}"))
    }

    #[track_caller]
    pub fn assert(&mut self, condition: &str) {
        assert!(self.value(condition) == 1, "not {condition}:\n{}", self.run("monitor info registers"));
    }

    pub fn position(&mut self) -> u64 {
        positions(&self.run("monitor info replay"))[0]
    }

    pub fn seek(&mut self, step: u64) {
        self.run(&format!("monitor replay_seek {step}\nmaintenance flush register-cache\nmaintenance flush dcache"));
    }

    /// The positions after each of `count` moves.
    pub fn trail(&mut self, command: &str, count: usize) -> Vec<u64> {
        positions(&self.run(format!("{command}\nmonitor info replay\n").repeat(count).trim_end()))
    }
}

fn positions(output: &str) -> Vec<u64> {
    output.lines().filter_map(|line| line.split_once("instruction count = ")?.1.parse().ok()).collect()
}
